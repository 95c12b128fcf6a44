"""What a model is scored against: which output, how it is reported, and with what error."""

import dataclasses
import math
import numbers
from typing import Annotated, Any, Literal, TypeAlias, get_args

import numpy as np
from pydantic import StringConstraints

from epijax.datasets.observations import Observations
from epijax.inference.observation.error_laws import NAMED_LAWS, LawRecipe
from epijax.inference.observation.own_law import LawFunction, in_file, name_of, recipe_of
from epijax.inference.observation.reporting import USUAL_CV
from epijax.inference.parameters.walks import Walk
from epijax.model.axes import split_element
from epijax.runtime.errors import InputError, unknown

Named: TypeAlias = Literal[*NAMED_LAWS]  # type: ignore[valid-type]
InFile = Annotated[str, StringConstraints(pattern=r"\.py:")]
Error: TypeAlias = Named | InFile | LawFunction
Form = Literal["level", "counts", "daily", "weekly", "quarterly"]
Estimate = Literal["estimate"]

UNDER_WAY = 10
"""A running total from which on an epidemic is taken to have begun before the first day."""

_LONGEST_DELAY, _WIDEST_CV = 365, 3


@dataclasses.dataclass(frozen=True)
class Target:
    """One output and the data that measure it.

    A `share`, `delay` or `weekday` is fixed by giving its value, estimated by `"estimate"`, and
    drifts if it is a `Walk`.

    Attributes:
        output: The model's name for it, or for one of its groups: `infected[old]`.
        error: Squared residuals as a `share` of the population, `scaled` by the data's root mean
            square, or of the `log`; or a likelihood. `autocorrelated` suits surveillance counts.
            Or a law of your own: a function of `mean` and `sd` that returns a NumPyro distribution,
            or `"file.py:function"`.
        form: The `level` itself; its `counts` over each report's own interval (or `daily`, which
            is the same); its `weekly` counts; or its `quarterly` growth.
        every: Score a level only once in this many days, counted back from the last.
        weekday: Reporting factors of Monday to Sunday, for counts. True estimates them.
            `weekend` estimates only the depth and the day of one dip.
        weight: Multiplies this part of the loss.
        series: The data's name for it, if that differs.
        sd: The error's standard deviation or spread, if it is known. Otherwise it is estimated.
        share: The part of the output that is reported.
        delay: The mean days from an event to its report, or the probabilities of 0, 1, 2, ...
            days. Without dates it is in the model's unit.
        delay_cv: The standard deviation of that delay over its mean. 0 is a plain shift.
    """

    output: str
    _: dataclasses.KW_ONLY
    error: Error = "share"
    form: Form = "level"
    every: int = 1
    weekday: bool | Estimate | Literal["weekend"] | tuple[float, ...] | Walk = False
    weight: float = 1.0
    series: str | None = None
    sd: float | None = None
    share: float | Estimate | Walk = 1.0
    delay: float | Estimate | tuple[float, ...] | Walk = 0.0
    delay_cv: float = USUAL_CV

    def __post_init__(self) -> None:
        if self.form not in get_args(Form):
            raise unknown("form", self.form, get_args(Form))
        for name in ("weekday", "share", "delay"):
            object.__setattr__(self, name, _plain(getattr(self, name)))
        self._check_reporting()
        if self.weekday and self.form not in ("daily", "counts"):
            raise InputError(f"Weekday effects on {self.output} need form = 'daily'.")
        if self.every < 1 or (self.every > 1 and self.form != "level"):
            raise InputError(f"'every' of {self.output} must be 1 or more, with form = 'level'.")
        suits_growth = self.has_own_law or self.error in ("scaled", "normal")
        if self.form == "quarterly" and not (suits_growth and self.is_exact):
            raise InputError(
                f"Quarterly growth of {self.output} needs error = 'scaled' or 'normal', or a law "
                "of your own, and no share or delay."
            )
        self._require("weight", _is_positive(self.weight), "above 0")
        if self.sd is not None:
            self._require("sd", _is_positive(self.sd), "above 0, or left out to be estimated")
        if not self.has_own_law:  # a user's code runs only once a problem needs it
            self.law()

    @property
    def label(self) -> str:
        return {"level": "", "counts": "new "}.get(self.form, f"{self.form} ") + self.output

    @property
    def has_own_law(self) -> bool:
        return callable(self.error) or ".py:" in str(self.error)

    @property
    def error_name(self) -> str:
        return name_of(self.error)

    def law(self) -> LawRecipe:
        if self.has_own_law:
            law = recipe_of(in_file(self.error) if isinstance(self.error, str) else self.error)
        elif isinstance(self.error, str) and self.error in NAMED_LAWS:
            law = NAMED_LAWS[self.error]
        else:
            raise unknown("error", str(self.error), [*NAMED_LAWS, "file.py:function"])
        if self.sd is not None and not law.has_sd:
            raise InputError(
                f"The {self.error_name} error of {self.output} has no sd. Leave that out, or use "
                f"one of: {', '.join(name for name, law in NAMED_LAWS.items() if law.has_sd)}."
            )
        return law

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
        cv = self.delay_cv
        valid = cv == 0 or (_is_positive(cv) and cv <= _WIDEST_CV)
        self._require("delay_cv", valid, f"from 0 to {_WIDEST_CV}")
        self._require("share", share is None or _is_positive(share), "above 0" + others)
        if isinstance(delay, tuple):
            valid = all(x == 0 or _is_positive(x) for x in delay) and 0.99 <= sum(delay) <= 1.01
            self._require("delay", valid, "a mean, or probabilities that sum to 1")
            self._require("delay_cv", cv == USUAL_CV, "left out, with a delay of probabilities")
        elif delay is not None:
            valid = delay == 0 or (_is_positive(delay) and float(delay) <= _LONGEST_DELAY)
            self._require("delay", valid, f"from 0 to {_LONGEST_DELAY}, probabilities" + others)
        if weekday not in (None, True, False, "weekend"):
            valid = isinstance(weekday, tuple) and [*map(_is_positive, weekday)] == [True] * 7
            wanted = "true, seven factors above 0 from Monday, 'weekend'"
            self._require("weekday", valid, wanted + others)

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
