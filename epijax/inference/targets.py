"""What a model is scored against: which output, in which form, under which error model."""

import dataclasses
from typing import Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from epijax.datasets.observations import Observations
from epijax.inference import likelihoods
from epijax.inference.likelihoods import ErrorModel, Points
from epijax.model.base import Model
from epijax.model.quarters import previous_quarter, quarterly_growth, quarters
from epijax.model.trajectory import Trajectory
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError, unknown

Error = Literal[
    "share", "scaled", "log", "poisson", "negative-binomial", "student-t", "autocorrelated"
]
Form = Literal["level", "daily", "weekly", "quarterly"]

_SQUARES = ("share", "scaled")


@dataclasses.dataclass(frozen=True)
class Target:
    """One output and the data that measure it.

    Attributes:
        output: The model's name for it.
        error: Squared residuals as a `share` of the population, `scaled` by the data's root mean
            square, or of the `log`; or a likelihood. `autocorrelated` suits surveillance counts.
        form: The `level` itself, its `daily` or `weekly` increase, or its `quarterly` growth.
        every: Score a level only once in this many days, counted back from the last.
        weekday: Fit a reporting factor for each day of the week, for daily increases.
        weight: Multiplies this part of the loss.
        series: The data's name for it, if that differs.
    """

    output: str
    _: dataclasses.KW_ONLY
    error: Error = "share"
    form: Form = "level"
    every: int = 1
    weekday: bool = False
    weight: float = 1.0
    series: str | None = None

    def __post_init__(self) -> None:
        for kind, value, allowed in (("error", self.error, Error), ("form", self.form, Form)):
            if value not in get_args(allowed):
                raise unknown(kind, value, get_args(allowed))
        if self.weekday and self.form != "daily":
            raise InputError(f"Weekday effects on {self.output} need form = 'daily'.")
        if self.every < 1 or (self.every > 1 and self.form != "level"):
            raise InputError(f"'every' of {self.output} must be 1 or more, with form = 'level'.")
        if self.form == "quarterly" and self.error != "scaled":
            raise InputError(f"Quarterly growth of {self.output} needs error = 'scaled'.")
        if not 0 < self.weight < np.inf:
            raise InputError(f"The weight of {self.output} must be above 0, not {self.weight}.")

    @property
    def label(self) -> str:
        return self.output if self.form == "level" else f"{self.form} {self.output}"

    def is_in(self, data: Observations) -> bool:
        name = self.series or self.output
        if self.form == "quarterly":
            return name in data.quarterly
        return name in data.series and bool(np.isfinite(data.series[name]).any())


class Term(eqx.Module):
    """A target with its data. Only days that were observed appear, so there is no NaN."""

    target: Target = eqx.field(static=True)
    error: ErrorModel
    observed: Points
    weights: Points
    index: Int[Array, " point"]
    """Each point's position in the trajectory, or among its quarters."""
    since: Int[Array, " point"]
    """For an increase, the position that it is counted from."""
    weekdays: Int[Array, " point"]
    """Monday is 0. An increase over several days has 7, and no weekday effect."""

    def dates(self, model: Model) -> np.ndarray:
        """The date of each point; for a quarter, its last day."""
        start, index = np.datetime64(model.date_of(model.first_day)), np.asarray(self.index)
        if self.target.form != "quarterly":
            return start + index
        quarter = start.astype("M8[M]").astype(int) // 3 + index
        return (3 * quarter + 3).astype("M8[M]").astype("M8[D]") - np.timedelta64(1, "D")

    def predict(self, trajectory: Trajectory, effects: Float[Array, " 6"] | None = None) -> Points:
        """`effects` are the log reporting factors of Monday to Saturday. All seven sum to 0."""
        if self.target.form == "quarterly":
            return quarterly_growth(trajectory, self.target.output)[self.index]
        path = trajectory[self.target.output]
        if self.target.form == "level":
            return path if path.shape == self.index.shape else path[self.index]
        increase = path[self.index] - path[self.since]
        if effects is None:
            return increase
        return (
            increase * jnp.exp(jnp.append(effects, jnp.array([-effects.sum(), 0])))[self.weekdays]
        )


def bind(target: Target, model: Model, data: Observations) -> tuple[Term, list[str]]:
    """The term for a model on the data's calendar, and notes on points that were left out."""
    name = target.series or target.output
    if not target.is_in(data):
        raise _missing(target, data)
    if target.form == "quarterly":
        index, observed = _growth(model, data, name)
        since = index
    else:
        index, since, observed = _daily(target, model, data, name)

    notes = []
    if target.error not in _SQUARES and (negative := observed < 0).any():
        first = model.date_of(model.first_day + index[negative][0])
        notes.append(
            f"{negative.sum()} negative value(s) of {target.label}, the first on {first}, "
            f"are left out: the {target.error} error does not allow them."
        )
        index, since, observed = index[~negative], since[~negative], observed[~negative]
    if not observed.size:
        raise InputError(f"The data hold no {target.label} in this window. Widen it.")
    weekdays = np.where(
        index - since == 1, (model.date_of(model.first_day).weekday() + index) % 7, 7
    )
    weights = as_floats(np.full(observed.size, target.weight))
    population = data.population or getattr(model, "population", None)
    error = _error_model(target, index, observed, population)
    positions = (jnp.asarray(x) for x in (index, since, weekdays))
    return Term(target, error, as_floats(observed), weights, *positions), notes


def _daily(target: Target, model: Model, data: Observations, name: str) -> tuple[np.ndarray, ...]:
    """An increase runs from one observed day to the next, so a gap loses no count."""
    values = data.series[name]
    offset = model.day_of(data.start) - model.first_day
    seen = np.flatnonzero(np.isfinite(values) & (offset + np.arange(len(values)) >= 0))
    if target.form == "level":
        seen = seen[np.diff((seen - len(values)) // target.every, append=np.inf) > 0]
        return seen + offset, seen + offset, values[seen]
    if target.form == "weekly":
        week = (seen + data.start.weekday()) // 7
        complete = 7 * week + 6 - data.start.weekday() < len(values)
        seen = seen[complete & (np.diff(week, append=np.inf) > 0)]
    return seen[1:] + offset, seen[:-1] + offset, np.diff(values[seen])


def _growth(model: Model, data: Observations, name: str) -> tuple[np.ndarray, np.ndarray]:
    levels = data.quarterly[name]
    covered = quarters(model.date_of(model.first_day), model.days)
    ratios = [levels.get(q, np.nan) / levels.get(previous_quarter(q), np.nan) for q in covered]
    index = np.flatnonzero(np.isfinite(ratios))
    return index, 100 * (np.array(ratios)[index] - 1)


def _error_model(
    target: Target, days: np.ndarray, observed: np.ndarray, population: object
) -> ErrorModel:
    whole = np.array_equal(observed, observed.round())
    logs = likelihoods.LogSquares(as_floats(1 if whole else np.abs(observed).mean() / 1000))
    match target.error:
        case "share" if population is None:
            raise InputError("Residuals as a share of the population need one. Give --population.")
        case "share":
            return likelihoods.Squares(as_floats(population))
        case "scaled":
            return likelihoods.Squares(as_floats(np.sqrt(np.mean(observed**2)) or 1))
        case "log":
            return logs
        case "student-t":
            return likelihoods.StudentT(logs)
        case "autocorrelated":
            return likelihoods.Autocorrelated(logs, as_floats(np.diff(days, prepend=0)))
        case "poisson":
            return likelihoods.Poisson()
        case _:
            return likelihoods.NegativeBinomial()


def _missing(target: Target, data: Observations) -> InputError:
    name = target.series or target.output
    if target.form == "quarterly":
        return InputError(
            f"Fitting quarterly {name} needs national accounts that hold it. Give --accounts a "
            "tidy table, or Eurostat's namq_10_gdp and namq_10_a10_e as SDMX-CSV."
        )
    present = ", ".join(key for key in data.series if np.isfinite(data.series[key]).any())
    return InputError(
        f"The data have no '{name}' in this window; they have: {present or 'nothing'}. "
        "Add that column, or change the targets."
    )
