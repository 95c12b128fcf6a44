"""Surveillance data, policy indices and national accounts, from publishers or your own files."""

from epijax.datasets.loading import italy, load, places

__all__ = ["italy", "load", "places"]
