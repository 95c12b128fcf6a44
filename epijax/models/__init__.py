"""The built-in models, and their command-line names."""

from epijax.model.base import Model
from epijax.models.daedalus.model import Daedalus
from epijax.models.eichenbaum.households import EichenbaumEconomy
from epijax.models.eichenbaum.model import Eichenbaum
from epijax.models.flaschel import Flaschel
from epijax.models.giuli_maugeri.model import GiuliMaugeri, GiuliMaugeriEconomy
from epijax.models.influenza import Influenza
from epijax.models.kemp_benedict.model import KempBenedict
from epijax.models.lu import Lu, LuEconomy

__all__ = [
    "Daedalus",
    "Eichenbaum",
    "EichenbaumEconomy",
    "Flaschel",
    "GiuliMaugeri",
    "GiuliMaugeriEconomy",
    "Influenza",
    "KempBenedict",
    "Lu",
    "LuEconomy",
]

MODELS: dict[str, type[Model]] = {
    "giuli-maugeri": GiuliMaugeri,
    "flaschel": Flaschel,
    "lu": Lu,
    "kemp-benedict": KempBenedict,
    "eichenbaum": Eichenbaum,
    "daedalus": Daedalus,
    "influenza": Influenza,
}
