"""A prior, as `[fit.priors]` and `[sample.priors]` state it."""

import math
from typing import Literal, Self

import pydantic
from pydantic import FiniteFloat

from epijax.inference.parameters.priors import Family, log_normal
from epijax.runtime.options import Section
from epijax.studies.schema.common import Positive

_KEYS = {
    "uniform": ("lower", "upper"),
    "log-uniform": ("lower", "upper"),
    "normal": ("mean", "sd"),
    "log-normal": ("median", "sigma"),
    "half-normal": ("sd",),
    "exponential": ("mean",),
    "gamma": ("mean", "sd"),
    "beta": ("mean", "sd"),
}
Kind = Literal[
    "uniform", "log-uniform", "normal", "log-normal", "half-normal", "exponential", "gamma", "beta"
]


class PriorSection(Section):
    kind: Kind
    lower: FiniteFloat | None = None
    upper: FiniteFloat | None = None
    mean: FiniteFloat | None = None
    sd: Positive | None = None
    median: Positive | None = None
    sigma: Positive | None = None

    @property
    def numbers(self) -> list[float]:
        """In the order in which the kind names them."""
        return [getattr(self, key) for key in _KEYS[self.kind]]

    def law(self) -> Family:
        first, last = self.numbers[0], self.numbers[-1]
        match self.kind:
            case "log-normal":
                return log_normal(first, last)
            case "exponential":
                return Family("Exponential", 1 / first)
            case "gamma":
                return Family("Gamma", (first / last) ** 2, first / last**2)
            case "beta":
                size = first * (1 - first) / last**2 - 1
                return Family("Beta", first * size, (1 - first) * size)
        return Family(self.kind.title().replace("-", ""), *self.numbers)

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Self:
        keys = _KEYS[self.kind]
        if self.model_dump(exclude_none=True).keys() != {"kind", *keys}:
            raise ValueError(f"a {self.kind} prior takes just {' and '.join(keys)}")
        first, last = self.numbers[0], self.numbers[-1]
        if "upper" in keys and first >= last:
            raise ValueError("lower must be below upper")
        if self.kind not in ("uniform", "normal") and first <= 0:
            raise ValueError(f"the {keys[0]} of a {self.kind} prior must be above 0")
        if self.kind == "beta" and not (first < 1 and last < math.sqrt(first * (1 - first))):
            raise ValueError("a beta prior needs mean < 1 and sd^2 < mean (1 - mean)")
        return self
