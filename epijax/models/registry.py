"""The published models by their command-line names."""

from epijax.core.model import Model
from epijax.models.giuli_maugeri.model import GiuliMaugeri

MODELS: dict[str, type[Model]] = {
    "giuli-maugeri": GiuliMaugeri,
}
