"""One language for what is measured of a run: `deaths`, `infected_share`, `max(infected)`.

Policies are judged in it, and sweeps keep their outcomes in it.
"""

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from epijax.model.axes import Shape, as_key, describe, find_index, shape_of, split_element
from epijax.model.base import Model
from epijax.model.calendar import DAYS_IN
from epijax.model.flows.model import has_flows
from epijax.model.formulas import Formula, formula_of
from epijax.model.forward import ForwardLooking
from epijax.model.lookup import at_rest, triggers
from epijax.model.parameters import declarations, field_name, unset_value
from epijax.model.trajectory import EPIDEMIC, Trajectory
from epijax.model.types import Scalar
from epijax.runtime.errors import InputError, unknown

Tally = tuple[Scalar, ...]
"""What is remembered of the days so far: nothing, a running value, or that and its day.

The first value is kept with whether there has been one.
"""

KINDS = ("max", "min", "first", "final", "mean", "sum", "day_of_max", "day_of_min")
Measure: TypeAlias = str | Callable[[Trajectory], ArrayLike]
"""A ready-made cost, an output, `reduction(output)`, or any function of a trajectory."""

_DEATHS = "final(deceased_share)"
_WRAPPERS = ("each", "total", "during", "on")


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A summary of one output that can be kept up day by day, with no trajectory in memory."""

    kind: str
    output: str

    def start(self) -> Tally:
        if self.kind == "final":
            return ()
        value = jnp.asarray({"max": -jnp.inf, "min": jnp.inf}.get(self._running, 0.0), float)
        return (value, jnp.zeros(())) if self._is_day or self.kind == "first" else (value,)

    def update(self, tally: Tally, day: Scalar, value: Scalar) -> Tally:
        if not tally:
            return tally
        if self.kind == "first":
            kept, seen = tally
            return jnp.where(seen, kept, value), jnp.ones_like(seen)
        now = tally[0] + value
        if passes := {"max": jnp.greater, "min": jnp.less}.get(self._running):
            # Half the instructions of `maximum`, and a value that is not finite still spoils it.
            now = jnp.where(passes(value, tally[0]), value, tally[0]) + 0 * value
        return (now, jnp.where(now == tally[0], tally[1], day)) if self._is_day else (now,)

    def finish(self, tally: Tally, last: Scalar, days: int) -> Scalar:
        if self._is_day:
            return jnp.where(jnp.isfinite(tally[0]), tally[1], jnp.nan)
        return last if not tally else tally[0] / days if self.kind == "mean" else tally[0]

    def of(self, path: Float[Array, "day ..."], first_day: int, *, smooth: bool = False) -> Scalar:
        """With `smooth`, the day of an extreme is the vertex of a parabola around it."""
        if self.kind in ("first", "final"):
            return path[0 if self.kind == "first" else -1]
        value = getattr(path, self._running)()
        if not self._is_day:
            return value
        path = getattr(path.reshape(len(path), -1), self._running)(axis=1)
        index = jnp.argmax(path == value)
        day = first_day + index + (_vertex(path, index) if smooth else 0)
        return jnp.where(jnp.isfinite(value), day, jnp.nan)

    @property
    def _is_day(self) -> bool:
        return self.kind.startswith("day_of_")

    @property
    def _running(self) -> str:
        return self.kind.removeprefix("day_of_")


def _vertex(path: Float[Array, " day"], index: Array) -> Scalar:
    before, here, after = path[jnp.clip(index + jnp.arange(-1, 2), 0, len(path) - 1)]
    bend = before - 2 * here + after
    inside = (index > 0) & (index < len(path) - 1) & (bend != 0)
    return jnp.where(inside, (before - after) / jnp.where(inside, 2 * bend, 1), 0)


def measure(key: Measure, model: Model, run: Trajectory, *, smooth: bool = False) -> Array:
    """One number, or a path of them. With `smooth`, the day of a peak has a gradient."""
    if callable(key):
        return jnp.asarray(key(run), float)
    if key in _COSTS:
        try:
            return _COSTS[key](model, run)
        except InputError as error:
            remedy = f"For its output of that name, write final({key})." if key in run else error
            raise InputError(f"This model has no measure of '{key}'. {remedy}") from None
    formula = formula_of(key)
    summary, days = formula.summary, formula.days(model, len(run.times))
    if summary == "days":
        return _days(formula, model, run)
    path = _on(_whole_path(formula, model, run), days)
    if summary is None:
        return path
    if summary == "change":
        # Rises and falls side by side, so that a limit on them has no kink.
        steps = jnp.diff(path, axis=0)
        return jnp.concatenate([steps, -steps])
    if summary == "discounted":
        weighted = (path.T * _on(_discount_factors(formula, model, run), days)).T
        return weighted.sum(axis=0 if formula.is_by_group else None)
    if summary not in KINDS:
        raise unknown("summary", summary, [*KINDS, "discounted", "change", "days", *_WRAPPERS])
    if summary.startswith("day_of_") and formula.window == "on":
        raise InputError(f"{key} needs days that follow one another. Use during(...).")
    first_day = run.first_day + int(days[0])
    of = functools.partial(Reduction(summary, key).of, first_day=first_day, smooth=smooth)
    if not formula.is_by_group:
        return of(path)
    return jax.vmap(of, in_axes=1)(path.reshape(len(path), -1)).reshape(path.shape[1:])


def days_read(key: Measure, model: Model) -> Int[np.ndarray, " day"]:
    """Those of a run, from 0, that a measure may depend on."""
    if callable(key) or (key in _COSTS and key != "deaths"):
        return np.arange(model.days)
    formula = formula_of(_DEATHS if key == "deaths" else key)
    days = formula.days(model, model.days)
    days = {"first": days[:1], "final": days[-1:]}.get(formula.summary or "", days)
    is_share = any(split_element(x)[0].endswith("_share") for x in formula.names)
    return np.union1d(days, [0]) if is_share else days


def _whole_path(formula: Formula, model: Model, run: Trajectory) -> Array:
    paths = [path_of(x, model, run, apart=formula.groups == "each") for x in formula.names]
    if formula.groups != "total":
        return paths[0]
    return functools.reduce(jnp.add, (x.reshape(len(x), -1).sum(axis=1) for x in paths))


def _on(path: Array, days: Int[np.ndarray, " day"]) -> Array:
    is_unbroken = days[-1] - days[0] == len(days) - 1
    return path[days[0] : days[-1] + 1] if is_unbroken else path[days]


def parse_outcomes(wanted: Any) -> dict[str, Any]:
    """Each outcome by its name."""
    listed: Any = [wanted] if isinstance(wanted, str) or callable(wanted) else wanted
    if not isinstance(listed, Mapping):
        listed = {each if isinstance(each, str) else "outcome": each for each in listed}
        if isinstance(wanted, list | tuple) and not all(isinstance(each, str) for each in wanted):
            raise InputError("Outcomes that are functions need names. Give them in a dict.")
    if not listed:
        raise InputError("Name at least one outcome, such as 'max(infected)'.")
    return {
        str(name): each if callable(each) or isinstance(each, Mapping) else str(each)
        for name, each in listed.items()
    }


def outputs_read(name: str, key: Measure, model: Model, run: Trajectory) -> tuple[list[str], Shape]:
    """Those that an outcome needs, and its shape. An economy is then solved only if it matters."""
    try:
        traced = jax.make_jaxpr(functools.partial(measure, key))(model, run)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"The outcome '{name}' cannot be compiled. Write it with jax.numpy, without float() "
            f"or `if` on values: {str(error).partition(chr(10))[0]}"
        ) from error
    used = {id(each) for equation in traced.eqns for each in equation.invars}
    used |= {*map(id, traced.jaxpr.outvars)}
    paths = jax.tree.unflatten(jax.tree.structure((model, run)), traced.jaxpr.invars)[1].outputs
    return [x for x, variable in paths.items() if id(variable) in used], traced.out_avals[0].shape


def parts(key: Measure) -> tuple[str | None, str]:
    """`max(infected)` as `max` and `infected`. A bare name has no summary."""
    formula = formula_of(label(key))
    return formula.summary, str(formula.path)


def as_reduction(key: Measure) -> Reduction | None:
    """The measure in a form that can be kept up day by day, if it has one."""
    formula = formula_of(_DEATHS if key == "deaths" else label(key))
    is_whole = formula.groups != "each" and len(formula.names) == 1
    is_plain = is_whole and not formula.window and formula.summary in KINDS
    return Reduction(formula.summary, formula.names[0]) if formula.summary and is_plain else None


def check_measure(key: Any) -> None:
    if not (isinstance(key, str) or callable(key)):
        raise InputError(f"A measure is a name or a function of a trajectory, not {key!r}.")


def label(key: Measure) -> str:
    return key if isinstance(key, str) else getattr(key, "__name__", type(key).__name__)


def path_of(
    name: str,
    model: Model,
    run: Trajectory,
    first: Trajectory | None = None,
    *,
    apart: bool = False,
) -> Array:
    """A parameter in all its elements, or an output or `X_share` totalled over the groups named.

    `first` is a run that holds the first day, if `run` does not. `apart` keeps the groups, and
    a share is then of the group's own people.
    """
    stem, element = split_element(name)
    suffix, declared = name[len(stem) :], declarations(model)
    if stem in run:
        return run[name] if apart or stem in declared else run.total(name)
    if (output := stem.removesuffix("_share")) in run:
        if apart and (dims := run.dims(output + suffix)):
            whole = element or ",".join(":" * len(dims))
            return run[output + suffix] / _population(model, first or run, output, whole, apart)
        return run.total(output + suffix) / _population(model, first or run, output, element)
    if any(stem in (field, entry.symbol) for field, entry in declared.items()):
        field = field_name(model, stem)
        if field in run:
            return run[field + suffix]
        if isinstance(value := getattr(model, field), Array):
            constant = jnp.broadcast_to(value, (len(run.times), *value.shape))
            return Trajectory.of(model, {field: constant})[field + suffix]
    shares = [f"{name}_share" for name in EPIDEMIC if name in run]
    raise unknown("cost or output", stem, [*_COSTS, *run.outputs, *shares])


def _population(
    model: Model, run: Trajectory, output: str, element: str | None, apart: bool = False
) -> ArrayLike:
    """The parameter, or else the compartments on the first day: of the group, if it has its own."""
    if "population" in declarations(model):
        parts = [model.at(model.first_day).population]  # type: ignore[attr-defined]
    elif has_flows(model):
        parts = [*map(jnp.asarray, at_rest(model, model.first_day - 1).initial().values())]
    elif "susceptible" in run:
        parts = [run[name][0] for name in EPIDEMIC if name in run]
    else:
        return 1.0
    if element is None:
        return sum(part.sum() for part in parts)
    dims = run.dims(output)
    if any(part.shape != shape_of(dims) for part in parts):
        raise InputError(
            f"{output}_share[{element}] needs a population for each group, of {describe(dims)}."
        )
    people = sum(part[as_key(find_index(output, element, dims))] for part in parts)
    return people if apart else jnp.sum(people)


def _days(formula: Formula, model: Model, run: Trajectory) -> Array:
    """The days that a trigger is on, or else a parameter's distance from its default, summed."""
    if len(formula.names) > 1:
        raise InputError(f"{formula} takes one parameter. For several, use sum(total(...)).")
    stem, element = split_element(formula.names[0])
    field, axis = field_name(model, stem), 0 if formula.is_by_group else None
    days = formula.days(model, len(run.times))
    if rule := triggers(model).get(field):
        if not (rule.smooth or formula.window):
            return run.days_on(field)
        return _on((run[field] - rule.off) / (rule.on - rule.off), days).sum(axis)
    idle = unset_value(model, field)
    idle = 0.0 if idle is None else idle(model.first_day) if callable(idle) else idle
    # The sign is settled here because `abs` has the wrong slope for half of the cases at nil.
    gap = path_of(field, model, run) - idle
    downwards = (gap < 0) | (idle >= jnp.asarray(declarations(model)[field].bounds[1]))  # type: ignore[index]
    distance = Trajectory.of(model, {field: jnp.where(downwards, -gap, gap)})
    return _on(distance[field if element is None else f"{field}[{element}]"], days).sum(axis)


def _discount_factors(formula: Formula, model: Model, run: Trajectory) -> Array:
    """1 over (1 + r) to the power of the time since the first day.

    The rate is a number or a parameter. It is for the model's unit of time, unless it names
    another, as in `0.04/year`.
    """
    match = re.fullmatch(r"([^,/\[\]]+?)\s*(?:/\s*(\w+))?", formula.rate or "")
    if match is None:
        raise InputError(f"{formula} needs a rate, as in discounted({formula.path}, 0.04/year).")
    written, unit = match.groups(model.time_unit)
    if unit not in DAYS_IN:
        raise unknown("unit of a discount rate", unit, DAYS_IN)
    decay = jnp.log1p(_discount_rates(written, model, run))
    decay *= DAYS_IN[model.time_unit] / DAYS_IN[unit]
    return jnp.exp(decay - jnp.cumsum(decay))


def _discount_rates(written: str, model: Model, run: Trajectory) -> Array:
    if written.isidentifier():
        rates = path_of(written, model, run)
        if rates.ndim > 1:
            raise InputError(f"The discount rate {written} must be one number, not an array.")
        return rates
    with contextlib.suppress(ValueError):
        if -1 < float(written) < math.inf:
            return jnp.full(len(run.times), float(written))
    raise InputError(f"A discount rate is a parameter or a number above -1, not '{written}'.")


def _output_loss(model: Model, run: Trajectory) -> Array:
    stands_in = "output_deviation" not in run and "utilisation_deviation" in run
    return -run.total("utilisation_deviation" if stands_in else "output_deviation").mean()


def _welfare_loss(model: Model, run: Trajectory) -> Array:
    """The share of the baseline's welfare that is lost, or else the loss of log consumption."""
    if "welfare" not in run:
        return -jnp.log1p(run.total("consumption_deviation")).mean()
    calm = at_rest(model, model.first_day - 1)
    usual = calm.rest() if isinstance(calm, ForwardLooking) else {}
    if "welfare" not in usual:
        usual = calm.baseline(jnp.asarray(model.first_day, float))
    if "welfare" not in usual:
        raise InputError(
            "Its baseline() has no 'welfare' to measure a loss from. Add that, or maximise "
            'welfare itself: give "first(welfare)" a weight of -1.'
        )
    reached = run["welfare"][0]
    whole = jnp.broadcast_to(usual["welfare"], reached.shape).sum()
    return (whole - reached.sum()) / jnp.abs(whole)


_COSTS: dict[str, Callable[[Model, Trajectory], Array]] = {
    "output_loss": _output_loss,
    "deaths": lambda model, run: measure(_DEATHS, model, run),
    "welfare_loss": _welfare_loss,
    "wage_share_loss": lambda _, run: -run.total("wage_share_deviation").mean(),
}
