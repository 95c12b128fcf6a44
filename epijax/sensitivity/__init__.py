"""Sensitivity analysis: many runs over ranges of parameters, and what they show."""
