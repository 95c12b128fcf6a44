"""The published models."""

from epijax.models.giuli_maugeri.model import GiuliMaugeri

__all__ = ["GiuliMaugeri"]
