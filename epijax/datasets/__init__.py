"""Surveillance data, policy indices and national accounts, from publishers or your own files."""

from epijax.datasets.contacts import load_contacts
from epijax.datasets.loading import italy, load, places

__all__ = ["italy", "load", "load_contacts", "places"]
