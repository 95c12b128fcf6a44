"""Choosing policy: `optimise` and `frontier`."""
