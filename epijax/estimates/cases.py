"""One draw of an estimate, in a form that compiles: its places are run, and added up.

Counts are summed. Rates and parameters are averaged by population. A place that starts later
than another holds its first values until then.
"""

import dataclasses
import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.lookup import triggers, with_rates
from epijax.model.parameters import declarations
from epijax.model.status import StatusCode
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.model.types import Paths, stacked
from epijax.runtime.errors import InputError
from epijax.runtime.programs import program
from epijax.solve.simulation import dynamic_outputs, simulate, simulate_by_chance, simulate_from

Names = tuple[str, ...] | None
"""Of outputs. None stands for all that `simulate` gives."""


class ReportModel(Protocol):
    """A pytree that gives the reports which are expected of a run."""

    @property
    def outputs(self) -> dict[str, str]:
        """The output behind each series of reports."""

    def __call__(self, model: Model, run: Trajectory, vector: Array, names: Any) -> Paths: ...


class Member(NamedTuple):
    """One place in one draw."""

    model: Model
    reported: ReportModel | None
    vector: Float[Array | np.ndarray, " n"]
    key: PRNGKeyArray | None = None
    """If it runs by chance."""

    def run(self, days: int, names: Names) -> Trajectory:
        behind = self.reported.outputs if self.reported else {}
        own = names and [behind.get(name, name) for name in names]
        if self.key is None:
            run = simulate(self.model, days=days, outputs=own)
        else:
            run = simulate_by_chance(self.model, self.key, days=days, outputs=own)
        if not (self.reported and (wanted := [x for x in names or () if x in behind])):
            return run
        paths = self.reported(self.model, run, jnp.asarray(self.vector), wanted)
        return dataclasses.replace(run, outputs=run.outputs | paths)


class PlaceSums(NamedTuple):
    """How places add up. One place with no name needs only `days`."""

    days: int
    names: tuple[str, ...] = ()
    offsets: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    summed: frozenset[str] = frozenset()
    start_date: dt.date | None = None


class Runs(NamedTuple):
    """The run of the whole, and the same outputs with a first axis for the places, if any."""

    whole: Trajectory
    places: Trajectory | None


class Realisation(eqx.Module):
    """
    Attributes:
        batches: Places of the same structure, stacked, so that they compile once.
        members: Which places each batch has.
        economy: The model of the whole, for the outputs that follow the places' dynamics.
    """

    batches: tuple[Member, ...]
    economy: Model | None
    layout: PlaceSums = eqx.field(static=True)
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        members: Sequence[Member],
        economy: Model | None,
        layout: PlaceSums,
        is_dated: bool = True,
    ) -> "Realisation":
        if not layout.names:
            return cls(tuple(members), None, layout, ())
        if economy is not None and triggers(economy):
            raise InputError("Places with triggers have no common economy. Leave its outputs out.")
        if not is_dated:
            members = [
                x._replace(model=dataclasses.replace(x.model, start_date=None)) for x in members
            ]
        positions, batches = zip(*stacked(members, jnp.stack), strict=True)
        return cls(batches, economy, layout, tuple(tuple(each.tolist()) for each in positions))

    def member(self, place: int) -> Member:
        for batch, members in zip(self.batches, self.members, strict=False):
            if place in members:
                at = members.index(place)
                return jax.tree.map(lambda x, at=at: x[at], batch)
        return self.batches[0]

    @property
    def model(self) -> Model:
        """One that stands for the whole, when its run is measured."""
        first = self.member(0).model
        if not self.layout.names:
            return first
        each = {x: [getattr(batch.model, x) for batch in self.batches] for x in declarations(first)}
        plain = {
            x: self._in_order(held) for x, held in each.items() if all(map(eqx.is_array, held))
        }
        return with_rates(first, {x: self._added(y, x == "population") for x, y in plain.items()})

    def run(self, names: Names) -> Runs:
        days = self.layout.days
        if not self.layout.names:
            return Runs(self.batches[0].run(days, names), None)
        first, own = self.member(0), names
        if self.economy is not None:
            local = [*dynamic_outputs(first.model), *declarations(first.model)]
            local += [REPRODUCTION_NUMBER, *(first.reported.outputs if first.reported else ())]
            own = tuple(x for x in names if x in local) if names else ()
            own = own or tuple(dynamic_outputs(first.model))
        runs = [jax.vmap(lambda x: x.run(days, own))(batch) for batch in self.batches]
        late = np.maximum(np.arange(days) - np.array(self.layout.offsets)[:, None], 0)
        paths = {name: self._in_order([run[name] for run in runs]) for name in runs[0].outputs}
        if late.std(axis=0).any():
            paths = {x: path[np.arange(len(late))[:, None], late] for x, path in paths.items()}
        places = dataclasses.replace(
            runs[0],
            outputs=paths,
            start_date=self.layout.start_date,
            _switched={},
            _plan=None,
            _statuses=tuple(_worst(status) for run in runs for status in run._statuses),
        )
        behind = first.reported.outputs if first.reported else {}
        summed = self.layout.summed
        totals = {x: self._added(path, behind.get(x, x) in summed) for x, path in paths.items()}
        whole = dataclasses.replace(places, outputs=totals)
        rest = names and [name for name in names if name not in paths]
        if self.economy is not None and rest != []:
            later = simulate(self.economy, days=days, outputs=rest)
            whole = dataclasses.replace(
                whole,
                outputs=later.outputs | totals,
                _statuses=whole._statuses + later._statuses,
                _dims=tuple((dict(later._dims) | dict(whole._dims)).items()),
            )
        return Runs(whole, places)

    def part(self, runs: Runs, place: int) -> tuple[Model, Trajectory]:
        """One place's model and run."""
        assert runs.places is not None
        paths = {name: path[place] for name, path in runs.places.outputs.items()}
        return self.member(place).model, dataclasses.replace(runs.places, outputs=paths)

    def checked_run(self, outputs: Sequence[str] | None) -> Trajectory:
        names = outputs and tuple(dict.fromkeys(split_element(x)[0] for x in outputs))
        (run := _whole(self, names)).check()
        return run

    def _in_order(self, by_batch: Sequence[Array]) -> Array:
        order = np.argsort(np.concatenate(self.members))
        return by_batch[0] if len(by_batch) == 1 else jnp.concatenate(by_batch)[order]

    def _added(self, by_place: Array, is_summed: bool) -> Array:
        weights = np.array(self.layout.weights)
        return by_place.sum(axis=0) if is_summed else jnp.tensordot(weights, by_place, 1)


class Sums(NamedTuple):
    """The outputs that add up over places, and those of which that had to be guessed."""

    summed: frozenset[str]
    unclear: frozenset[str]


def summed_outputs(model: Model, outputs: Sequence[str] | None) -> Sums:
    """Counts halve with the population, and rates stay as they are.

    An output that does neither is taken for a count if it ever exceeds 1, as no share can.
    """
    today, declared = model.at(model.first_day), declarations(model)
    before, _ = simulate_from(model, None, outputs=outputs)
    paths = {name: np.asarray(x) for name, x in before.outputs.items() if name not in declared}
    initial = [x for x in declared if x.startswith("initial_") and getattr(today, x) is not None]
    halved, kept = set[str](), set[str]()
    # A first state may be in shares.
    for sizes in (["population"], ["population", *initial]) if "population" in declared else ():
        smaller = model.set(**{name: getattr(today, name) / 2 for name in sizes})
        after, _ = simulate_from(smaller, None, outputs=outputs)
        halved, kept = (
            {
                x
                for x, y in paths.items()
                if np.allclose(after[x], by * y, 1e-5, 1e-9 * abs(y).max())
            }
            for by in (0.5, 1)
        )
        if halved | kept == paths.keys():
            break
    unclear = frozenset(paths.keys() - halved - kept)
    counts = halved | {name for name in unclear if np.abs(paths[name]).max() > 1}
    return Sums(frozenset(counts), unclear)


def _worst(status: Any) -> Any:
    at = jnp.argmax(status.outcome != StatusCode.OK)
    return jax.tree.map(lambda x: x[at], status)


@program(static=(1,))
def _whole(case: Realisation, names: Names) -> Trajectory:
    return case.run(names).whole
