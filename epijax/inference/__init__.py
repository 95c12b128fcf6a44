"""Confronting a model with data: fits, uncertainty, posteriors, forecasts and backtests."""
