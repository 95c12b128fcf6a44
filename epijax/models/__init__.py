"""The published models."""

from epijax.models.giuli_maugeri.model import GiuliMaugeri
from epijax.models.kemp_benedict.model import KempBenedict

__all__ = ["GiuliMaugeri", "KempBenedict"]
