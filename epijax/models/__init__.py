"""The published models."""

from epijax.models.flaschel import Flaschel
from epijax.models.giuli_maugeri.model import GiuliMaugeri
from epijax.models.kemp_benedict.model import KempBenedict
from epijax.models.lu import Lu

__all__ = ["Flaschel", "GiuliMaugeri", "KempBenedict", "Lu"]
