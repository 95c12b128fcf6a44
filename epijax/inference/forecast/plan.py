"""How a forecast follows the data: its settings, and what they fix for every origin."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from epijax.datasets.observations import RUNNING_TOTALS, Observations
from epijax.inference.forecast.drift import SHARE_MOMENTUM, STATED, STEADY, WAVES, DriftProcess
from epijax.inference.forecast.policies import built_in_lag
from epijax.inference.initial_state import SEEDS, is_share
from epijax.inference.observation.target import Estimate, Target
from epijax.inference.parameters.priors import Priors
from epijax.inference.parameters.walks import Walk
from epijax.inference.problem import Problem
from epijax.model.addresses import Address
from epijax.model.axes import split_element
from epijax.model.base import Model, is_schedule
from epijax.model.box import Box
from epijax.model.calendar import DAYS_IN
from epijax.model.dynamics import ContinuousModel, DailyModel
from epijax.model.lookup import triggers, with_triggers
from epijax.model.parameters import Parameter, declarations, field_name
from epijax.model.schedules import daily_values
from epijax.model.selection import Bounds, Selection
from epijax.model.triggers import Trigger
from epijax.runtime.errors import InputError, unknown
from epijax.solve.equations import explained
from epijax.solve.simulation import output_names, simulate

USUAL_STEP = 0.2
USUAL_REVERSION = 0.2
MAX_WEEKS = 260
MAX_DELAY = 42
ADMITTED = 0.05
"""The share of a model's cases that is first guessed to be admitted, if it has no admissions."""

_FIRST = ("deceased", "cases", "recovered")
_LEADING = ("cases", "infected", "admissions", "hospitalised", "icu")
_TRAILING = ("recovered", "deceased")
_PROBE_DAYS, _NUDGE = 28, 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecastSettings:
    """What drifts, and how the data relate to the model. docs/forecasting.md has the details.

    Attributes:
        drift: The parameters that follow random walks, with the standard deviation of a week's
            step: roughly a relative change. By default the problem's own walks, and if it has
            none, the free rate that most speeds the epidemic, with steps that are learnt.
        momentum: For a drifting parameter, the correlation of one week's step with the next.
        reversion: For a drifting parameter, the share of its distance from its usual level that
            it gives up each week.
        series: The series to follow and forecast. By default all that the model has outputs for.
        delays: By series, the mean days from an event in the model to its report. By default
            the target's, or else estimated for the series that trail the leading one.
        shares: By series, the share of the model's output that is reported, if not all.
        reporting: The series that measure the model's output only up to a drifting factor, with
            that factor's weekly step. By default all but the leading one, with learnt steps.
        lags: By parameter, the days from a change of policy to its effect, in place of the lag
            that the model has. With `auto`, each origin chooses from its own past.
        weeks: How many recent weeks are fitted.
        free: What is estimated, in place of the problem's free values.
        bounds: Narrower bounds on them.
    """

    drift: Mapping[str, float] | None = None
    momentum: Mapping[str, float] = dataclasses.field(default_factory=dict)
    reversion: Mapping[str, float] = dataclasses.field(default_factory=dict)
    series: Sequence[str] | None = None
    delays: Mapping[str, float] = dataclasses.field(default_factory=dict)
    shares: Mapping[str, float] = dataclasses.field(default_factory=dict)
    reporting: Mapping[str, float] | None = None
    lags: Mapping[str, int | Literal["auto"]] = dataclasses.field(default_factory=dict)
    weeks: int = 16
    free: Sequence[str] | None = None
    bounds: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self._require("drift", lambda x: 0 < x < math.inf, "above 0")
        self._require("reporting", lambda x: 0 <= x < math.inf, "at least 0")
        self._require("momentum", lambda x: -1 < x < 1, "between -1 and 1")
        self._require("reversion", lambda x: 0 <= x <= 1, "from 0 to 1")
        self._require("shares", lambda x: 0 < x < math.inf, "above 0")
        self._require("delays", lambda x: 0 <= x <= MAX_DELAY, f"from 0 to {MAX_DELAY} days")
        self._require("lags", lambda x: x == "auto" or x in range(366), "0 to 365 days, or auto")
        if self.weeks not in range(4, MAX_WEEKS + 1):
            raise InputError(f"weeks must be from 4 to {MAX_WEEKS}, not {self.weeks}.")

    def _require(self, key: str, allowed: Callable[[Any], bool], wanted: str) -> None:
        table = getattr(self, key) or {}
        if not isinstance(table, Mapping):
            raise InputError(f"{key} takes a number for each name, not {table!r}.")
        for name, value in table.items():
            if not allowed(value):
                raise InputError(f"'{key}.{name}' must be {wanted}, not {value}.")


@dataclasses.dataclass(frozen=True, eq=False)
class ForecastPlan:
    """
    Attributes:
        model: The problem's model, with a plain number for each schedule that is estimated.
        data: The series that are forecast.
        targets: By series, with the shares and delays that the user states.
        free: The model's values that are estimated, `walks` among them.
        walks: The drifting parameters. The drift's process rescales their steps.
        reporting: The walks of those shares that the user has drift. If None, all but the leading
            series have a drifting share.
        built_in_lags: By schedule, the days by which it trails its decisions.
        restarts: Whether the model can begin afresh on any day.
    """

    model: Model
    data: Observations
    settings: ForecastSettings
    targets: Mapping[str, Target]
    free: tuple[str, ...]
    bounds: Bounds
    priors: Priors
    walks: Mapping[str, Walk]
    reporting: Mapping[str, Walk | Estimate] | None
    processes: tuple[DriftProcess, ...]
    built_in_lags: Mapping[str, int]
    restarts: bool

    @property
    def lags(self) -> dict[str, Any]:
        return {**self.built_in_lags, **by_field(self.model, self.settings.lags)}

    def holds_later(self, name: str) -> bool:
        """What is said of the first state is for the data's first day, and not for a restart."""
        return not (self.restarts and name.startswith("initial_"))

    def target_of(self, name: str, is_leading: bool) -> Target:
        """With a drifting share and an estimated delay, where the user has said nothing."""
        target = self.targets[name]
        share, delay = target.share, target.delay
        if self.reporting is not None:
            share = self.reporting.get(name, share)
        elif not (is_leading or isinstance(share, Walk)):
            share = Walk((1 - SHARE_MOMENTUM**2) ** -0.5, momentum=SHARE_MOMENTUM)
        is_open = delay == 0 and name not in self.settings.delays and STATED not in self.processes
        if is_open and not is_leading and (name in _TRAILING or name in _LEADING):
            delay = "estimate"
        return dataclasses.replace(target, share=share, delay=delay)


def plan_of(problem: Problem, settings: ForecastSettings | None) -> ForecastPlan:
    if not isinstance(problem, Problem):
        raise InputError(f"A forecast needs a Problem, not {type(problem).__name__}.")
    settings, model = settings or ForecastSettings(), problem.model
    bounds = _estimated(problem, settings)
    walks = _stated_walks(problem, settings)

    # Break dates may have been chosen on later data, so the walks take the segments' place.
    replaced = [name for name in (*bounds, *walks) if is_schedule(getattr(model, name, None))]
    first = np.array([model.first_day], float)
    levels = {x: np.asarray(daily_values(getattr(model, x), first))[0] for x in replaced}
    model = dataclasses.replace(model, **levels)
    schedules = [name for name in declarations(model) if is_schedule(getattr(model, name))]
    _check_names("policy to lag", by_field(model, settings.lags), schedules)
    targets = _targets(problem, settings)
    data = _series(problem.data, targets)
    for name, target in targets.items():
        form = "level" if data.reports(name).kind == "stock" else "counts"
        targets[name] = dataclasses.replace(target, form=form)  # type: ignore[arg-type]

    processes = (STATED,) if walks or settings.drift is not None else (WAVES, STEADY)
    if STATED not in processes:
        rates = [name for name in bounds if name in declarations(model) and can_vary(model, name)]
        walks = _transmission(model, rates, targets[leading(targets)])
    reporting: dict[str, Walk | Estimate] = {
        x: Walk(s) if s else "estimate" for x, s in (settings.reporting or {}).items()
    }
    seeds = [name for name in SEEDS if name in declarations(model)]
    restarts = bool(seeds) and not _reads_the_clock(model)
    return ForecastPlan(
        model,
        data,
        settings,
        targets,
        tuple(dict.fromkeys([*bounds, *walks, *seeds])),
        # Bounds on the initial state are meant for the data's first day, and not for a later one.
        {x: ends for x, ends in bounds.items() if not (restarts and x.startswith("initial_"))},
        problem.priors or {},
        walks,
        None if settings.reporting is None else reporting,
        processes,
        {name: built_in_lag(model, name, problem.data) for name in schedules},
        restarts,
    )


def leading(names: Iterable[str]) -> str:
    """The series that follows infections most closely."""
    order = [*_LEADING, *(x for x in names if x not in _TRAILING), *_TRAILING]
    return min(names, key=order.index)


def by_field(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    return {field_name(model, name): value for name, value in values.items()}


def can_vary(model: Model, name: str) -> bool:
    """Whether a field can take a new value each day."""
    is_number = isinstance(declarations(model)[name], Parameter) and name != "population"
    is_held = isinstance(getattr(model, name), Trigger | None)
    return is_number and not is_held and not name.startswith("initial_")


def _estimated(problem: Problem, settings: ForecastSettings) -> dict[str, Any]:
    """The free names with their bounds. A schedule counts as one, without its timing."""
    model, selection = problem.model, problem.objective.selection
    limits = np.array(problem.space.bounds[:, : selection.size])
    if settings.free is not None:
        selection = Selection(model, settings.free)
        limits = selection.bounds(model)
    stated = selection.bounds(model, settings.bounds)
    for name in settings.bounds:
        limits[:, selection.places(model, name)] = stated[:, selection.places(model, name)]
    bounds = {}
    for entry in selection.entries:
        field, part = entry.address.field, entry.address.part
        ends, held = limits[:, entry.span], getattr(model, field)
        if not is_schedule(held):
            is_whole = not part and entry.address.entry is None
            bounds[field if is_whole else entry.name] = tuple(ends.reshape(2, *entry.shape))
        elif part == "values":
            bounds[field] = ends[0].min(), ends[1].max()
    return bounds


def _stated_walks(problem: Problem, settings: ForecastSettings) -> dict[str, Walk]:
    """Those of the settings, or else the problem's own."""
    model = problem.model
    momentum, reversion = by_field(model, settings.momentum), by_field(model, settings.reversion)
    if settings.drift is None and not (momentum or reversion):
        own = {x: walk for x, walk in problem.walks.items() if isinstance(walk, Walk)}
        return {Address.parse(model, name).field: walk for name, walk in own.items()}
    steps = by_field(model, settings.drift or {})
    if settings.drift is None:
        varying = [Address.parse(model, name).field for name in problem.varying]
        steps = {name: USUAL_STEP for name in varying if can_vary(model, name)}
        reversion = dict.fromkeys(steps, USUAL_REVERSION) | reversion
    for name in steps:
        if not can_vary(model, name):
            raise InputError(f"{name} is not a rate, so it cannot drift.")
    _check_names("drifting parameter", momentum | reversion, steps)
    return {
        name: Walk(step, momentum=momentum.get(name, 0), reversion=reversion.get(name, 0))
        for name, step in steps.items()
    }


def _targets(problem: Problem, settings: ForecastSettings) -> dict[str, Target]:
    """Every series that the model has an output for, with what the problem says of it."""
    outputs, data = output_names(problem.model), problem.data
    known = {name: Target(name) for name in (*_FIRST, *outputs) if name in outputs}
    if "cases" in outputs:
        known.setdefault("admissions", Target("cases", series="admissions", share=ADMITTED))
    for target in problem.targets:
        name, group = target.series_in(data)
        if target.form != "quarterly" and group is None:
            known[name] = target
    named = [*(settings.series or ()), *(settings.reporting or ())]
    _check_names("series", [*named, *settings.delays, *settings.shares], known)
    targets = {
        name: dataclasses.replace(
            known[name],
            every=1,
            weekday=False,
            share=settings.shares.get(name, known[name].share),
            delay=settings.delays.get(name, known[name].delay),
        )
        for name in settings.series or known
        if name in data.series and len(data.reports(name)) and data.reports(name).tested is None
    }
    if not targets:
        raise InputError(
            f"There is no series to forecast: the data have {', '.join(data.series)}, and the "
            f"forecast asks for {', '.join(settings.series or known)}."
        )
    return targets


def _series(data: Observations, targets: Mapping[str, Target]) -> Observations:
    """A series whose meaning the file left open is counted, if its target says so."""
    found = {}
    for name, target in targets.items():
        reports, (output, _) = data.reports(name), split_element(target.output)
        if reports.kind == "stock" and (target.form != "level" or output in RUNNING_TOTALS):
            is_total = reports.since is None
            reports = dataclasses.replace(reports, kind="total") if is_total else reports.counts()
        found[name] = reports
    details = {"population": data.population, "place": data.place}
    return Observations.from_reports(found, data.window[0], until=data.times[-1], **details)


def _transmission(model: Model, rates: list[str], target: Target) -> dict[str, Walk]:
    """The walk of the free rate that speeds the epidemic most, or failing that slows it most.

    Each is nudged from the middle of its typical range, so that no data have a say.
    """
    if not rates:
        return {}
    fixed = [x for x in declarations(model) if is_schedule(getattr(model, x))]
    plain = dataclasses.replace(model.at(model.first_day), start_date=None)
    seeds = [name for name in SEEDS if name in declarations(model)]
    selection = Selection(plain, [*rates, *fixed, *seeds])
    box, days = Box.of(plain, selection), max(round(_PROBE_DAYS / DAYS_IN[model.time_unit]), 4)
    middle = box.from_unit(np.full(selection.size, 0.5))
    for name in (x for x in seeds if not is_share(model, x)):
        middle[selection.places(plain, name)] = 1.0

    def size(name: str, sign: int) -> float:
        vector, at = middle.copy(), selection.places(plain, name)
        vector[at] = box.from_unit(np.full(selection.size, 0.5 + sign * _NUDGE))[at]
        output, _ = split_element(target.output)
        run = simulate(selection.write(plain, vector), days=days, outputs=(output,))
        path = np.asarray(run.total(output))
        path = np.abs(path if target.form == "level" else np.diff(path)) + 1e-300
        return float(np.nan_to_num(np.log(path[-1] / path[len(path) // 2])))

    effects = {x: size(x, 1) - size(x, -1) if len(rates) > 1 else 1.0 for x in rates}
    strongest = max(map(abs, effects.values()))
    name = max(rates, key=lambda x: (effects[x] > strongest / 10, abs(effects[x])))
    at = selection.places(plain, name)
    has_scale = np.isfinite(box.bounds[:, at]).any() or box.log[at].all()
    return {name: Walk(1.0 if has_scale else float(np.ptp(box.typical[:, at])) / 2)}


def _reads_the_clock(model: Model) -> bool:
    """Whether the equations use the day number, which a restart would shift."""
    if not isinstance(model, DailyModel | ContinuousModel):
        return True

    def equations(day: jax.Array) -> Any:
        plain: Any = with_triggers(model.at(0), dict.fromkeys(triggers(model), jnp.zeros(())))
        state = jax.tree.map(lambda x: jnp.asarray(x, float), plain.initial())
        move = "step" if isinstance(plain, DailyModel) else "vector_field"
        return explained(plain, move, day, state), explained(plain, "outputs", day, state)

    try:  # vmap refuses `out_axes=None` for a result that depends on its input
        jax.eval_shape(jax.vmap(equations, out_axes=None), np.zeros(2))
    except ValueError:
        return True
    return False


def _check_names(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    for name in set(names) - set(known):
        raise unknown(kind, name, known)
