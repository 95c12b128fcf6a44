"""A problem's draws as an estimate for the later verbs, running on past the data if need be.

A random walk goes on by the law of its steps. Of a pooled walk, the mean's steps are common to all
places, and each place's own departures from them are added.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.estimates.estimate import Estimate, PlaceEstimate, offsets_of
from epijax.inference.initial_state import with_estimates
from epijax.inference.observation.reporting import Drifting, Reporting
from epijax.inference.observation.terms import Term
from epijax.inference.parameters.priors import Prior
from epijax.inference.parameters.sites import Site
from epijax.inference.problem import Problem
from epijax.model.addresses import Address
from epijax.model.axes import Axis, split_element
from epijax.model.base import Model
from epijax.model.estimated import Wanted
from epijax.model.schedules import Piecewise, Schedule, Series, Spline
from epijax.model.selection import Selection
from epijax.model.trajectory import REPORTED, Trajectory
from epijax.model.types import Paths, as_floats
from epijax.solve.simulation import simulate

Vectors = Float[np.ndarray, "1+draw n"]


class Sample(NamedTuple):
    """The best values, and then each draw's.

    Attributes:
        means: A place's vector with the pools' means in place of its pooled values.
        sds: Of the pools.
    """

    vectors: Float[np.ndarray, "1+draw place n"]
    means: Vectors
    sds: Float[np.ndarray, "1+draw pool"]


class Expected(eqx.Module):
    """The reports that a run leads to, without their noise, and summed over any groups.

    Attributes:
        times: When the model is read for them, if not once in each of its periods.
    """

    reporting: tuple[Reporting, ...]
    times: Float[Array, " time"] | None
    series: tuple[tuple[str, str, bool], ...] = eqx.field(static=True)
    """The name of each, the output behind it, and whether that is a running total."""
    length: int = eqx.field(static=True)
    """Of the paths that the `reporting` takes. A run may be shorter."""

    @property
    def outputs(self) -> dict[str, str]:
        return {name: split_element(output)[0] for name, output, _ in self.series}

    def __call__(self, model: Model, run: Trajectory, vector: Array, names: Any) -> Paths:
        paths, days = {}, np.asarray(run.times, float)
        if self.times is not None:
            run = simulate(model, outputs=[self.outputs[x] for x in names], times=self.times)
        for (name, output, is_total), reporting in zip(self.series, self.reporting, strict=True):
            if name in names:
                report = reporting.total if is_total else reporting.stock
                path = run.total(output)
                path = report(jnp.pad(path, (0, self.length - len(path)), "edge")[:, None], vector)[
                    :, 0
                ]
                paths[name] = (
                    path[: len(days)] if self.times is None else jnp.interp(days, self.times, path)
                )
        return paths


def estimate_at(problem: Problem, sample: Sample, wanted: Wanted, **facts: Any) -> Estimate:
    """`facts` are the estimate's `origin` and `warnings`."""
    models = [place.model for place in problem.places]
    known = int(np.max(np.add(offsets_of(models), problem.lengths)))
    days = wanted.days or known
    future = _Future(problem, sample, np.random.default_rng([wanted.seed, 2]), wanted.drift)
    places = [future.place(index, days) for index in range(len(problem.places))]
    reads_dates = all(each.model.start_date for each in problem.objectives)
    notes = [future.note] * (days > known)
    return Estimate(
        places, **facts, notes=notes, is_one_economy=problem.is_joint, reads_dates=reads_dates
    )


@dataclasses.dataclass(eq=False)
class _Future:
    problem: Problem
    sample: Sample
    rng: np.random.Generator
    drifts: bool
    _common: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def note(self) -> str:
        walks = ", ".join(x.site.name for x in self.problem.space.priors[0] if x.steps)
        if walks and self.drifts:
            return (
                f"Past the data, the random walks in {walks} go on. All else keeps its last value."
            )
        return (
            "Past the data, every rate and input keeps its last value. The intervals do not "
            "allow for any change in them."
        )

    def place(self, index: int, days: int) -> PlaceEstimate:
        problem, own, vectors = self.problem, self.problem.places[index], self._vectors(index)
        objective = problem.objectives[index]
        dated = dataclasses.replace(objective.model, start_date=own.model.start_date)
        objective = dataclasses.replace(objective, model=dated)
        model = with_estimates(objective.model_at(vectors[0]), problem.estimated_fields)
        named = objective.selection.split(vectors)
        if objective.remainder:
            rest = Selection(model, ["initial_recovered"])
            named |= rest.split(jax.vmap(lambda x: rest.read(objective.model_at(x)))(vectors))
        walks = {x.site.name: x for x in problem.space.priors[index] if x.steps}
        for name in [x for x in named if x in walks and self.drifts]:
            held = Address.parse(model, name).holder(model)
            if more := _further_steps(held, model, model.first_day + days - 1):
                named[name] = self._walked(walks[name], index, more)
                model = model.set(**{name: _lengthened(held, named[name][0], model)})

        # Places that start later run for as long as the first, and are cut afterwards.
        run_for = max(days, model.days)
        expected, vectors = self._expected(own, index, walks, model.first_day, run_for)
        name = problem.names[index] if problem.is_joint else ""
        people, length = self._people[index], problem.lengths[index]
        place = PlaceEstimate(model, None, name, people, expected, vectors, length)
        return place.with_draws({x: y[1:] for x, y in named.items()} if len(vectors) > 1 else {})

    @functools.cached_property
    def _people(self) -> np.ndarray:
        return self.problem.populations if self.problem.is_joint else np.ones(1)

    def _vectors(self, index: int) -> Vectors:
        return self.sample.vectors[:, index]

    def _expected(
        self, own: Problem, index: int, walks: dict[str, Prior], first_day: int, days: int
    ) -> tuple[Expected, Vectors]:
        """With the place's vectors, to which any longer walks of its reporting are added."""
        vectors, terms = self._vectors(index), dict[str, Term]()
        for term in own.objective.terms:
            output, element = split_element(term.output)
            if term.measure != "quarterly":
                terms.setdefault(REPORTED + output + (f"_{element}" if element else ""), term)
        before = first_day + np.arange(own.model.days, dtype=float)
        if own.objective.times is not None:
            before = np.asarray(own.objective.times)
        step = before[-1] - before[-2]
        times = np.append(before, np.arange(before[-1] + step, first_day + days - 1 + 1e-9, step))

        def longer(source: Any) -> Any:
            nonlocal vectors
            if not isinstance(source, Drifting):
                return source
            site, knots = source.site, source.site.shape[0]
            position = (np.asarray(source.joins) @ np.arange(knots))[-1] / (before[-1] - before[0])
            position *= times - times[0]
            if self.drifts and (more := int(np.ceil(position[-1] - 1e-9)) + 1 - knots) > 0:
                values = self._walked(walks[site.name], index, more).reshape(len(vectors), -1)
                site = Site(site.name, vectors.shape[1], (Axis.plain(knots + more), *site.dims[1:]))
                vectors = np.hstack([vectors, values])
            elif not self.drifts:
                position = np.minimum(position, position[len(before) - 1])
            joins = np.maximum(1 - np.abs(position[:, None] - np.arange(site.shape[0])), 0)
            return Drifting(site, as_floats(joins))

        def lengthened(reporting: Reporting) -> Reporting:
            reporting = jax.tree.map(longer, reporting, is_leaf=lambda x: isinstance(x, Drifting))
            weekdays = reporting.weekdays
            if weekdays is not None:
                week = (int(weekdays.days[0]) + np.arange(len(times))) % 7
                weekdays = dataclasses.replace(weekdays, days=week)
            return dataclasses.replace(reporting, weekdays=weekdays, counted=None)

        reporting = tuple(lengthened(term.reporting) for term in terms.values())
        series = tuple((name, x.output, x.measure == "total") for name, x in terms.items())
        grid = None if own.objective.times is None else as_floats(times)
        return Expected(reporting, grid, series, len(times)), vectors

    def _walked(self, prior: Prior, index: int, more: int) -> Float[np.ndarray, "1+draw knot ..."]:
        """A walk's values with `more` steps. The best values take those that are expected."""
        steps, site, space = prior.steps, prior.site, self.problem.space
        assert steps is not None
        vectors = self._vectors(index)

        def knots(of: Vectors) -> np.ndarray:
            return site.read(of).reshape(len(of), -1, steps.groups)

        def onward(of: Vectors) -> np.ndarray:
            level = steps.level and steps.level.read(of).reshape(len(of), -1)
            return steps.continued(knots(of), level, self._shocks(more, steps.groups))

        if site.name not in space.common_priors:
            added = onward(vectors)
        else:
            means = self.sample.means
            if site.name not in self._common:
                self._common[site.name] = onward(means)
            points = steps.link.points
            added = points(self._common[site.name])
            added = added + (points(knots(vectors)) - points(knots(means)))[:, -1:]
            for at, pool in enumerate(space.pools):
                if pool.entry is None and pool.contrasts[:, site.span].any():
                    departures = self._shocks(more, steps.groups).cumsum(axis=1)
                    added = added + self.sample.sds[:, at, None, None] * departures
            added = steps.link.values(added)
        limits = np.asarray(prior.bounds).reshape(2, -1, steps.groups)[:, -1]
        values = np.concatenate([knots(vectors), _reflected(added, *limits)], axis=1)
        return values.reshape(len(values), -1, *site.shape[1:])

    def _shocks(self, more: int, groups: int) -> Float[np.ndarray, "1+draw step group"]:
        shocks = self.rng.standard_normal((len(self.sample.means), more, groups))
        shocks[0] = 0
        return shocks


def _spacing(held: Schedule, model: Model) -> tuple[float, float]:
    """The time between a schedule's values, and when a further one would begin to act."""
    if isinstance(held, Piecewise):
        edges = np.append(model.first_day, held.breaks)
        spacing = float(np.median(np.diff(edges))) if len(edges) > 1 else np.inf
        return spacing, max(edges[-1] + spacing, model.last_day)
    if isinstance(held, Spline):
        return float(held.end - held.start) / (len(held.values) - 3), float(held.end)
    if isinstance(held, Series):
        return 1, float(held.start + held.lag) + len(held.values) - 1
    return np.inf, np.inf


def _further_steps(held: Schedule, model: Model, last_day: int) -> int:
    spacing, first = _spacing(held, model)
    return (
        int(np.ceil((last_day - first) / spacing)) if last_day > max(first, model.last_day) else 0
    )


def _lengthened(held: Schedule, values: np.ndarray, model: Model) -> Schedule:
    (spacing, first), more = _spacing(held, model), len(values) - len(held.values)
    if isinstance(held, Piecewise):
        return Piecewise(values, np.append(held.breaks, first + spacing * np.arange(more)))
    if isinstance(held, Spline):
        return Spline(values, held.start, first + spacing * more)
    return dataclasses.replace(held, values=as_floats(values))


def _reflected(values: np.ndarray, lower: Sequence[float], upper: Sequence[float]) -> np.ndarray:
    """A walk in a value's own unit turns back at its bounds."""
    with np.errstate(invalid="ignore"):
        values = np.where(values < lower, 2 * np.asarray(lower) - values, values)
        values = np.where(values > upper, 2 * np.asarray(upper) - values, values)
    return np.clip(values, lower, upper)
