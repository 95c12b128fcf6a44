"""Quantile forecasts from a model whose rates drift, and their scores on past data."""
