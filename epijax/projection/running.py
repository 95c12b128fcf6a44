"""Running every draw under every scenario, for its outcomes or for its paths."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.estimates.cases import Realisation, Runs
from epijax.model.axes import Dims, Shape, split_element
from epijax.model.base import Model
from epijax.model.equilibrium import is_two_way
from epijax.model.forward import ForwardLooking
from epijax.model.summaries import KINDS, Measure, measure, outputs_read, path_of
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory, in_usual_order
from epijax.projection.scenarios import Scenarios, assembled, in_place
from epijax.runtime.errors import EpijaxError, InputError
from epijax.runtime.parallel import map_devices
from epijax.runtime.progress import track
from epijax.sensitivity.evaluation import Evaluator, streaming_evaluator
from epijax.solve.chance.runs import BLOCK
from epijax.solve.next_generation import declares_infection
from epijax.solve.simulation import outline, own_outputs
from epijax.solve.stepping import is_adaptive

_PART, _ROOM = 1024, 4096  # draws in one call: with their trajectories, and without
_FEW = 1024  # runs that do not iterate, which are over sooner than a compiler's optimisations
_BLOCK = 128  # draws that a device takes in step, if no run iterates
_MOST_NUMBERS = 2**25  # of paths in memory


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioRunner:
    """`measures` are each given with an outcome to blame for it."""

    scenarios: Scenarios
    measures: Mapping[Measure, str]

    @functools.cached_property
    def outlines(self) -> dict[str, Trajectory]:
        """All that a run of each scenario can give, with shapes in place of numbers."""

        def of(model: Model) -> Trajectory:
            found = outline(model)
            more = [*(reported.outputs if reported else ())]
            more += [REPRODUCTION_NUMBER] * (not self.is_by_chance and declares_infection(model))
            shapes = dict.fromkeys(more, ()) | {x: y.shape[1:] for x, y in found.outputs.items()}
            paths: Any = {x: jax.ShapeDtypeStruct((days, *y), float) for x, y in shapes.items()}
            switched = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((days, *x.shape[1:]), x.dtype), found._switched
            )
            return dataclasses.replace(found, outputs=paths, _switched=switched)

        days, reported = self.scenarios.days, self.scenarios.estimate.places[0].reported
        return {name: of(self.scenarios.model(name)) for name in self.scenarios.each}

    @property
    def is_by_chance(self) -> bool:
        return self.scenarios.estimate.keys is not None

    def of_equations(self) -> "ScenarioRunner":
        """The same scenarios without chance."""
        estimate = dataclasses.replace(self.scenarios.estimate, keys=None)
        return ScenarioRunner(dataclasses.replace(self.scenarios, estimate=estimate), self.measures)

    @property
    def outputs(self) -> list[str]:
        return in_usual_order({x: None for each in self.outlines.values() for x in each.outputs})

    @functools.cached_property
    def read(self) -> dict[str, list[str]]:
        """The outputs that the measures need, in each scenario."""

        def of(scenario: str, key: Measure, name: str) -> list[str]:
            model = self.scenarios.model(scenario)
            outputs, shape = outputs_read(name, key, model, self.outlines[scenario])
            if shape:
                raise InputError(
                    f"The outcome '{name}' must give one number for a run, like "
                    f"'max(infected)'. The summaries are: {', '.join(KINDS)}."
                )
            return outputs

        named = [
            (key, name) for (_, key), name in zip(self._placed, self.measures.values(), strict=True)
        ]
        return {
            x: [*dict.fromkeys(y for each in named for y in of(x, *each))]
            for x in self.scenarios.each
        }

    def outcomes(self) -> Float[np.ndarray, "scenario 1+draw measure"]:
        """NaN where a run fails."""
        count = 1 + self.scenarios.estimate.size
        if evaluators := self._streaming():
            block = min(
                x.block(self.scenarios.model(name), _ROOM) for name, x in evaluators.items()
            )
            functions: Any = {name: _Streamed(each) for name, each in evaluators.items()}
            return np.array([*self._map(functions, count, _ROOM, block).values()])
        functions = {}
        for name, whole in self.outlines.items():
            shapes = tuple((output, path.shape) for output, path in whole.outputs.items())
            outputs = tuple(self.read[name]) or self._dynamic[:1]
            functions[name] = _Outcomes(outputs, self._placed, shapes, whole._dims)
        return np.array([*self._whole_runs(functions, count).values()])

    def paths(self, names: Sequence[str], most: float = math.inf) -> dict[str, Runs]:
        """At the best values, and then at as many of the draws as there is memory for."""
        estimate, functions, numbers = self.scenarios.estimate, {}, 0
        places = len(estimate.places) * estimate.has_places
        for scenario, whole in self.outlines.items():
            model = self.scenarios.model(scenario)
            # Not bare, since `deaths` would then be the measure of that name.
            read = [
                x for name in names for x in outputs_read(name, f"sum({name})", model, whole)[0]
            ]
            own = tuple(dict.fromkeys(split_element(name)[0] for name in names))
            functions[scenario] = _Paths(tuple(sorted({*read})) or self._dynamic[:1], own)
            for name in own:
                size = whole.outputs[name].size if name in whole else self.scenarios.days
                numbers += size * (1 + places * (name in self._local))
        count = int(min(estimate.size, max(_MOST_NUMBERS // numbers, 100), most))
        return self._whole_runs(functions, 1 + count)

    def failure(self, scenario: str, draw: int) -> str:
        """Why a run gave no outcomes."""
        batch = self._batches(True)[scenario]
        leaves = [x if x is None else x[1 + draw] for x in batch.varying]
        try:
            assembled(leaves, batch.fixed, batch.structure).checked_run(None)
        except EpijaxError as error:
            return str(error)
        return "An outcome is not a finite number."

    @functools.cached_property
    def _placed(self) -> tuple[tuple[int | None, Measure], ...]:
        names = [place.name for place in self.scenarios.estimate.places]
        return tuple(in_place(x, names) if isinstance(x, str) else (None, x) for x in self.measures)

    def _streaming(self) -> dict[str, Evaluator]:
        """A sweep's, which keep no trajectory, if they serve every scenario."""
        estimate, found = self.scenarios.estimate, {}
        if estimate.has_places or self.is_by_chance or not (draws := estimate.places[0].draws):
            return {}
        for name in self.scenarios.each:
            each = streaming_evaluator(
                self.scenarios.model(name), draws.selection, (*self.measures,)
            )
            if each is None:
                return {}
            found[name] = each
        return found

    @functools.cached_property
    def _local(self) -> set[str]:
        """The outputs that need no economy."""
        place = self.scenarios.estimate.places[0]
        reported = place.reported.outputs if place.reported else ()
        return {*self._dynamic, *vars(place.model), *reported, REPRODUCTION_NUMBER}

    @functools.cached_property
    def _dynamic(self) -> tuple[str, ...]:
        model = self.scenarios.estimate.places[0].model
        return tuple(own_outputs(model))

    @functools.cached_property
    def _batches(self) -> Any:
        return functools.cache(self.scenarios.batches)

    def _whole_runs(self, functions: Mapping[str, Any], count: int) -> dict[str, Any]:
        estimate, model = self.scenarios.estimate, self.scenarios.estimate.places[0].model
        has_economy = isinstance(model, ForwardLooking) and any(
            {*each.outputs} - self._local for each in functions.values()
        )
        iterates = has_economy or is_adaptive(model) or is_two_way(model) or estimate.has_places
        iterates |= declares_infection(model) and any(
            REPRODUCTION_NUMBER in each.outputs for each in functions.values()
        )
        room = min(_PART // (8 if iterates else 1), 2 ** math.ceil(math.log2(count)))
        block = None if iterates else min(_BLOCK, room)
        if self.is_by_chance:
            room, block = _PART // 4, BLOCK
        return self._map(functions, count, room, block, has_economy and estimate.has_places)

    def _map(
        self,
        functions: Mapping[str, Any],
        count: int,
        room: int,
        block: int | None,
        with_economy: bool = False,
    ) -> dict[str, Any]:
        batches = self._batches(with_economy)
        parts = [slice(first, min(first + room, count)) for first in range(0, count, room)]
        tasks = [(name, part) for name in functions for part in parts]
        is_hot = room > 1 and (block is None or self.is_by_chance or count > _FEW)

        def run(name: str, part: slice) -> Any:
            varying, fixed, structure = batches[name]
            rows = [x if x is None else x[part] for x in varying]
            function = _OfLeaves(functions[name], structure)
            return map_devices(function, rows, fixed, room=room, block=block, hot=is_hot)

        found = track(itertools.starmap(run, tasks), "Scenarios", len(tasks))
        return {
            name: jax.tree.map(lambda *x: np.concatenate(x), *(next(found) for _ in parts))
            for name in functions
        }


@dataclasses.dataclass(frozen=True)
class _OfLeaves:
    function: Any
    structure: Any

    def __call__(self, varying: list[Any], fixed: list[Any]) -> Any:
        return self.function(assembled(varying, fixed, self.structure))


@dataclasses.dataclass(frozen=True)
class _Streamed:
    evaluator: Evaluator

    def __call__(self, case: Realisation) -> Float[Array, " measure"]:
        return self.evaluator.streamed(case.model)


@dataclasses.dataclass(frozen=True)
class _Outcomes:
    """
    Attributes:
        measures: Each with the place that it is of, or None for the whole.
        shapes: Of all outputs, since a function may look at one whose values it never reads.
    """

    outputs: tuple[str, ...]
    measures: tuple[tuple[int | None, Measure], ...]
    shapes: tuple[tuple[str, Shape], ...]
    dims: tuple[tuple[str, Dims], ...]

    def __call__(self, case: Realisation) -> Float[Array, " measure"]:
        runs, unread = case.run(self.outputs), {x: jnp.zeros(shape) for x, shape in self.shapes}

        def measured(place: int | None, key: Measure) -> Array:
            model, run = (case.model, runs.whole) if place is None else case.part(runs, place)
            if missing := place is not None and {*self.outputs} - run.outputs.keys():
                own = outputs_read("", key, model, dataclasses.replace(run, outputs=unread))[0]
                for name in missing.intersection(own):
                    raise InputError(f"{name} is of the places' one economy. Name no place for it.")
            run = dataclasses.replace(run, outputs=unread | run.outputs, _dims=self.dims)
            return measure(key, model, run)

        values = jnp.stack([measured(*each) for each in self.measures])
        return jnp.where(runs.whole.ok & jnp.isfinite(values).all(), values, jnp.nan)


@dataclasses.dataclass(frozen=True)
class _Paths:
    outputs: tuple[str, ...]
    names: tuple[str, ...]

    def __call__(self, case: Realisation) -> Runs:
        whole, places = case.run(self.outputs)
        model = case.model
        derived = {x: path_of(x, model, whole) for x in self.names if x not in whole}
        dims = whole._dims + Trajectory.of(model, derived)._dims
        whole = dataclasses.replace(whole, outputs=whole.outputs | derived, _dims=dims, _plan=None)
        return Runs(whole, places)
