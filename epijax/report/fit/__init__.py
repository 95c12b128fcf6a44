"""The charts, tables and page of a fit."""
