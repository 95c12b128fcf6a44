"""What a model is scored against: which output, how it is reported, and with what error."""

import dataclasses
import math
import numbers
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from epijax.datasets.observations import Observations
from epijax.inference.observation.error_laws import NAMED_LAWS, LawRecipe
from epijax.inference.parameters.walks import Walk
from epijax.model.axes import split_element
from epijax.runtime.errors import InputError, unknown

Error: TypeAlias = Literal[*NAMED_LAWS]  # type: ignore[valid-type]
Form = Literal["level", "counts", "daily", "weekly", "quarterly"]
Estimate = Literal["estimate"]

UNDER_WAY = 10
"""A running total from which on an epidemic is taken to have begun before the first day."""

_LONGEST_DELAY = 365


@dataclasses.dataclass(frozen=True)
class Target:
    """One output and the data that measure it.

    A `share`, `delay` or `weekday` is fixed by giving its value, estimated by `"estimate"`, and
    drifts if it is a `Walk`.

    Attributes:
        output: The model's name for it, or for one of its groups: `infected[old]`.
        error: Squared residuals as a `share` of the population, `scaled` by the data's root mean
            square, or of the `log`; or a likelihood. `autocorrelated` suits surveillance counts.
        form: The `level` itself; its `counts` over each report's own interval (or `daily`, which
            is the same); its `weekly` counts; or its `quarterly` growth.
        every: Score a level only once in this many days, counted back from the last.
        weekday: Reporting factors of Monday to Sunday, for counts. True estimates them.
        weight: Multiplies this part of the loss.
        series: The data's name for it, if that differs.
        sd: The error's standard deviation or spread, if it is known. Otherwise it is estimated.
        share: The part of the output that is reported.
        delay: The mean days from an event to its report, or the probabilities of 0, 1, 2, ...
            days. Without dates it is in the model's unit.
    """

    output: str
    _: dataclasses.KW_ONLY
    error: Error = "share"
    form: Form = "level"
    every: int = 1
    weekday: bool | Estimate | tuple[float, ...] | Walk = False
    weight: float = 1.0
    series: str | None = None
    sd: float | None = None
    share: float | Estimate | Walk = 1.0
    delay: float | Estimate | tuple[float, ...] | Walk = 0.0

    def __post_init__(self) -> None:
        for kind, value, allowed in (("error", self.error, Error), ("form", self.form, Form)):
            if value not in get_args(allowed):
                raise unknown(kind, value, get_args(allowed))
        for name in ("weekday", "share", "delay"):
            object.__setattr__(self, name, _plain(getattr(self, name)))
        self._check_reporting()
        if self.weekday and self.form not in ("daily", "counts"):
            raise InputError(f"Weekday effects on {self.output} need form = 'daily'.")
        if self.every < 1 or (self.every > 1 and self.form != "level"):
            raise InputError(f"'every' of {self.output} must be 1 or more, with form = 'level'.")
        if self.form == "quarterly" and (
            self.error not in ("scaled", "normal") or not self.is_exact
        ):
            raise InputError(
                f"Quarterly growth of {self.output} needs error = 'scaled' or 'normal', and no "
                "share or delay."
            )
        self._require("weight", _is_positive(self.weight), "above 0")
        if self.sd is not None:
            self._require("sd", _is_positive(self.sd), "above 0, or left out to be estimated")
            if not self.law.has_sd:
                raise InputError(
                    f"The {self.error} error of {self.output} has no sd. Leave that out, or use "
                    f"one of: {', '.join(name for name, law in NAMED_LAWS.items() if law.has_sd)}."
                )

    @property
    def label(self) -> str:
        return {"level": "", "counts": "new "}.get(self.form, f"{self.form} ") + self.output

    @property
    def law(self) -> LawRecipe:
        return NAMED_LAWS[self.error]

    @property
    def is_exact(self) -> bool:
        """Whether the output is reported whole and at once."""
        return self.share == 1 and self.delay == 0

    def series_in(self, data: Observations) -> tuple[str, str | None]:
        """The data's name for it, and the group of that series if one is meant."""
        name = self.series or self.output
        return (name, None) if name in data.series else split_element(name)

    def is_in(self, data: Observations) -> bool:
        name, _ = self.series_in(data)
        if self.form == "quarterly":
            return name in data.quarterly
        return name in data.series and len(data.reports(name)) > 0

    def _check_reporting(self) -> None:
        share, delay, weekday = (
            None if x == "estimate" or isinstance(x, Walk) else x
            for x in (self.share, self.delay, self.weekday)
        )
        others = ", 'estimate' or a Walk"
        self._require("share", share is None or _is_positive(share), "above 0" + others)
        if isinstance(delay, tuple):
            valid = all(x == 0 or _is_positive(x) for x in delay) and 0.99 <= sum(delay) <= 1.01
            self._require("delay", valid, "a mean, or probabilities that sum to 1")
        elif delay is not None:
            valid = delay == 0 or (_is_positive(delay) and delay <= _LONGEST_DELAY)
            self._require("delay", valid, f"from 0 to {_LONGEST_DELAY}, probabilities" + others)
        if weekday not in (None, True, False):
            valid = isinstance(weekday, tuple) and [*map(_is_positive, weekday)] == [True] * 7
            self._require("weekday", valid, "true, or seven factors above 0 from Monday" + others)

    def _require(self, name: str, valid: bool, wanted: str) -> None:
        if not valid:
            given = getattr(self, name)
            raise InputError(f"The {name} of {self.output} must be {wanted}, not {given!r}.")


def _plain(value: Any) -> Any:
    """None asks for an estimate, as it does for `sd`. Arrays become tuples."""
    if value is None:
        return "estimate"
    if isinstance(value, list) or hasattr(value, "tolist"):
        value = np.asarray(value).tolist()
    return tuple(value) if isinstance(value, list) else value


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf
