"""One flow, as a user declares it."""

import dataclasses
from collections.abc import Mapping

from jaxtyping import ArrayLike

from epijax.model.axes import split_element


@dataclasses.dataclass(frozen=True, eq=False)
class Flow:
    """People who move from one compartment to another: `Flow("infected", "recovered", gamma)`.

    Attributes:
        source: A compartment, or a part of one such as `susceptible[old]`. None is the outside.
        target: The same. Or several, with shares that add up to 1: `{"ward": p, "home": 1 - p}`.
        rate: For each head in the source, in a unit of time. From outside it is a number of people.
        along: An axis on which they move to the next label, as in ageing. The last label stays.
        stages: The stay in the source has so many, which makes its length Erlang and keeps its
            mean. The source's flows without stages, such as ageing, act in all of them.
    """

    source: str | None
    target: str | Mapping[str | None, ArrayLike] | None
    rate: ArrayLike
    _: dataclasses.KW_ONLY
    along: str | None = None
    stages: int = 1

    def _branches(self, name: str) -> list[tuple[str, str | None, ArrayLike | None]]:
        """Each with the name of its running total, and its share if there are several."""
        if not isinstance(self.target, Mapping):
            return [(name, self.target, None)]
        return [(f"{name}_to_{whole(x) or 'outside'}", x, y) for x, y in self.target.items()]


def whole(part: str | None) -> str | None:
    """The compartment that `susceptible[old]` is a part of."""
    return part and split_element(part)[0]
