"""Surveillance data, policy indices and national accounts, from publishers or your own files."""

from epijax.datasets.loading import italy, load, places
from epijax.datasets.published.contacts import load_contacts

__all__ = ["italy", "load", "load_contacts", "places"]
