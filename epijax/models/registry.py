"""The published models by their command-line names."""

from epijax.core.model import Model
from epijax.models.giuli_maugeri.model import GiuliMaugeri
from epijax.models.kemp_benedict.model import KempBenedict

MODELS: dict[str, type[Model]] = {
    "giuli-maugeri": GiuliMaugeri,
    "kemp-benedict": KempBenedict,
}
