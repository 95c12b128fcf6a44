"""A problem and its forecast settings, resolved into what is the same at every origin."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.datasets.observations import Observations
from epijax.inference.forecast.settings import USUAL_REVERSION, USUAL_STEP, ForecastSettings
from epijax.inference.forecast.weeks import Signal
from epijax.inference.problem import Problem
from epijax.model.base import Model, is_schedule
from epijax.model.dynamics import DailyModel
from epijax.model.lookup import triggers, with_triggers
from epijax.model.parameters import Parameter, declarations, field_name
from epijax.model.schedules import Series
from epijax.model.triggers import Trigger
from epijax.runtime.errors import InputError, unknown
from epijax.solve.simulation import output_names

SEEDS = ("initial_exposed", "initial_infected")
_CUMULATIVE = ("deceased", "cases", "recovered")


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """
    Attributes:
        model: The problem's model, with a plain number for each schedule that is estimated.
        settings: With every default filled in, and parameters named by their fields.
        constants: What is estimated, but does not drift.
        bounds: The problem's bounds on what is estimated.
        built_in_lags: By parameter, how far its schedule trails a policy index of the data.
        restarts: Whether the model can begin afresh on any day.
    """

    model: Model
    settings: ForecastSettings
    signals: tuple[Signal, ...]
    constants: tuple[str, ...]
    bounds: Mapping[str, tuple[float, float]]
    built_in_lags: Mapping[str, int]
    restarts: bool

    @property
    def drift(self) -> Mapping[str, float]:
        return self.settings.drift or {}


def make_plan(problem: Problem, settings: ForecastSettings | None) -> Plan:
    if not isinstance(problem, Problem):
        raise InputError(f"A forecast needs a Problem, not {type(problem).__name__}.")
    settings, model = settings or ForecastSettings(), problem.model
    bounds = _estimated(problem)
    drift, reversion = by_field(model, settings.drift or {}), by_field(model, settings.reversion)
    if settings.drift is None:
        varying = [field_name(model, name) for name in problem.varying]
        varying += [name for name in bounds if is_schedule(getattr(model, name, None))]
        drift = {name: USUAL_STEP for name in varying if can_vary(model, name)}
        reversion = dict.fromkeys(drift, USUAL_REVERSION) | reversion
    for name in drift:
        if not can_vary(model, name):
            raise InputError(f"{name} is not a single rate, so it cannot drift.")
    momentum, lags = by_field(model, settings.momentum), by_field(model, settings.lags)
    _check_names("drifting parameter", momentum | reversion, drift)

    # Break dates may have been chosen on later data, so the walks take the segments' place.
    replaced = [name for name in (*bounds, *drift) if is_schedule(getattr(model, name, None))]
    model = dataclasses.replace(model, **{n: getattr(model, n)(model.first_day) for n in replaced})
    schedules = [name for name in declarations(model) if is_schedule(getattr(model, name))]
    _check_names("policy to lag", lags, schedules)
    seeds = [name for name in SEEDS if name in declarations(model)]
    constants = tuple(name for name in dict.fromkeys([*bounds, *seeds]) if name not in drift)

    signals = _signals(problem, settings)
    reporting = settings.reporting
    if reporting is None:
        targets = {target.series or target.output for target in problem.targets}
        exact = [each for each in signals if each.name in targets][:1]
        reporting = {each.name: USUAL_STEP for each in signals if each not in exact}
    settings = dataclasses.replace(
        settings,
        drift=drift,
        momentum=momentum,
        reversion=reversion,
        lags=lags,
        reporting=reporting,
    )
    built_in = {name: _built_in_lag(model, name, problem.data) for name in schedules}
    restarts = bool(seeds) and not _reads_the_clock(model)
    return Plan(model, settings, signals, constants, bounds, built_in, restarts)


def by_field(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    return {field_name(model, name): value for name, value in values.items()}


def can_vary(model: Model, name: str) -> bool:
    """Whether a field can take a new value each day."""
    held = getattr(model, name)
    if not isinstance(declarations(model)[name], Parameter) or isinstance(held, Trigger | None):
        return False
    return not name.startswith("initial_") and (is_schedule(held) or np.ndim(held) == 0)


def _estimated(problem: Problem) -> dict[str, tuple[float, float]]:
    """The free names with their bounds. A schedule counts as one, without its timing."""
    bounds = {}
    for entry in problem.objective.selection.entries:
        field, part, *_ = entry.address
        lower, upper = problem.space.bounds[:, entry.span]
        if not is_schedule(getattr(problem.model, field)):
            bounds[entry.name if part or "[" in entry.name else field] = lower.min(), upper.max()
        elif part == "values":
            bounds[field] = lower.min(), upper.max()
    return bounds


def _signals(problem: Problem, settings: ForecastSettings) -> tuple[Signal, ...]:
    outputs, data = output_names(problem.model), problem.data
    known = {name: Signal(name, name, name in _CUMULATIVE) for name in (*_CUMULATIVE, *outputs)}
    for target in problem.targets:
        if target.form != "quarterly":
            name = target.series or target.output
            cumulative = target.form != "level" or target.output in _CUMULATIVE
            known[name] = Signal(name, target.output, cumulative)
    known = {name: each for name, each in known.items() if each.output in outputs}
    _check_names("series", [*(settings.series or ()), *settings.delays], known)
    _check_names("series", [*(settings.reporting or ()), *settings.shares], known)
    signals = tuple(known[name] for name in settings.series or known if name in data.series)
    if not signals:
        raise InputError(
            f"There is no series to forecast: the data have {', '.join(data.series)}, and the "
            f"forecast asks for {', '.join(settings.series or known)}."
        )
    return signals


def _built_in_lag(model: Model, name: str, data: Observations) -> int:
    """A released way to state a lag is to start one of the data's indices late."""
    held = getattr(model, name)
    if not isinstance(held, Series):
        return 0
    dates = [x.start for x in data.policy.values() if np.array_equal(held.values, x.values)]
    return int(held.lag) + (int(held.start) - model.day_of(dates[0]) if dates else 0)


def _reads_the_clock(model: Model) -> bool:
    """Whether the equations use the day number, which a restart would shift."""

    def equations(day: jax.Array) -> Any:
        plain: Any = with_triggers(model.at(0), dict.fromkeys(triggers(model), jnp.zeros(())))
        state = jax.tree.map(lambda x: jnp.asarray(x, float), plain.initial())
        move = plain.step if isinstance(plain, DailyModel) else plain.vector_field
        return move(day, state), plain.outputs(day, state)

    try:  # vmap refuses `out_axes=None` for a result that depends on its input
        jax.eval_shape(jax.vmap(equations, out_axes=None), np.zeros(2))
    except ValueError:
        return True
    return False


def _check_names(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    for name in set(names) - set(known):
        raise unknown(kind, name, known)
