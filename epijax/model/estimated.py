"""What a fit, a posterior and a result folder have in common: each gives a model with draws."""

from typing import Any, NamedTuple, Protocol, TypeGuard


class Wanted(NamedTuple):
    """What a verb asks of an estimate.

    Attributes:
        draws: How many. With none, only the best values are wanted.
        or_fewer: Whether fewer will do, if a posterior has no more.
        days: How long the model is to run, if that may be past the data.
        drift: Whether random walks then go on.
    """

    draws: int = 0
    or_fewer: bool = False
    seed: int = 0
    days: int | None = None
    drift: bool = True


class GivesEstimate(Protocol):
    def _estimate(self, wanted: Wanted) -> Any:
        """An `Estimate`."""


def is_estimated(source: object) -> TypeGuard[GivesEstimate]:
    return hasattr(source, "_estimate") and not isinstance(source, type)
