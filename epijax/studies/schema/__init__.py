"""The keys of a study file: one module for each group of sections."""
