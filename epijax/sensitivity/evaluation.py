"""From a vector of parameters to a run's outcomes, and how best to do that many times."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.model.axes import Shape, split_element
from epijax.model.base import Model
from epijax.model.parameters import declarations
from epijax.model.selection import Selection
from epijax.model.summaries import KINDS, Measure, as_reduction, measure, outputs_read
from epijax.runtime.errors import InputError
from epijax.runtime.parallel import map_devices
from epijax.runtime.setup import has_wide_loops
from epijax.sensitivity.options import Precision
from epijax.sensitivity.streaming import daily_outputs, reduce_run
from epijax.solve.integration import advances_as_simulated
from epijax.solve.simulation import outline, simulate
from epijax.solve.stepping import begin, is_adaptive

Points = Callable[[Array], Float[Array, " factor"]]
"""A pytree that makes the vector of a row of the design."""

_CACHED_NUMBERS = 640  # of state in a block, so that its work stays in the first-level cache
_FLOAT32_RTOL = 1e-6  # a smaller one is lost in the rounding
_LEAST_BLOCK = 64  # below which the loop costs more than the cache saves
_PART_NUMBERS = 2**22  # of parameters in a part
_ACCELERATOR_NUMBERS = 2**24  # of state in a block, over all the days that are kept


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """Hashable and free of values, so that sweeps of one shape share a compiled program.

    Attributes:
        selection: What the vector holds.
        outcomes: Measures, or the reductions that they come to if `outputs` is None.
        outputs: What they read, or None if all can be reduced inside the time loop.
        state_size: The numbers that the model hands from one day to the next.
        lengths: Of each outcome's path, or 0 for a number, if any is a path.
        derivatives: Whether each outcome comes with its derivatives.
        precision: Of the arithmetic. What `at` takes and gives is float64 in any case.
    """

    selection: Selection
    outcomes: tuple[Any, ...]
    outputs: tuple[str, ...] | None
    state_size: int
    lengths: tuple[int, ...] = ()
    derivatives: bool = False
    precision: Precision = "float64"

    def __call__(self, vector: Float[Array, " factor"], model: Model) -> Float[Array, " column"]:
        """The outcomes, then any derivatives, outcome by outcome. All NaN if the run fails."""
        in_block = self._strides(model)
        run = functools.partial(_run, self.selection, self.outcomes, self.outputs, in_block, model)
        if self.derivatives:
            slopes, (values, ok) = jax.jacfwd(run, has_aux=True)(vector)
            values = jnp.concatenate([values, slopes.ravel()])
        else:
            _, (values, ok) = run(vector)
        return jnp.where(ok & jnp.isfinite(values).all(), values, jnp.nan)

    def at(
        self, items: np.ndarray, model: Model, room: int, points: Points | None = None
    ) -> np.ndarray:
        """Many runs on every device, `room` at a time: at vectors, or at these rows of `points`."""
        function, shared = (self, []) if points is None else (_AtRow(self), [points])
        if (is_rough := self.precision == "float32") and is_adaptive(model):
            model = model.set(rtol=max(model.rtol, _FLOAT32_RTOL))
        size = {"block": self.block(model, room), "room": room}
        return map_devices(function, items, model, *shared, **size, hot=room > 1, float32=is_rough)

    def streamed(self, model: Model) -> Float[Array, " outcome"]:
        """Of a model that has its values in place, if `outputs` is None."""
        values, ok = reduce_run(model, self.selection, self.outcomes, in_block=self._strides(model))
        return jnp.where(ok & jnp.isfinite(values).all(), values, jnp.nan)

    def _strides(self, model: Model) -> bool:
        is_stepped = not (self.derivatives or is_adaptive(model))
        return is_stepped and jax.default_backend() == "cpu" and has_wide_loops()

    def block(self, model: Model, room: int) -> int:
        """How many runs a device takes in step."""
        numbers = self.state_size * (1 + self.derivatives * self.selection.size)
        if jax.default_backend() != "cpu":
            kept = numbers * (1 if self.outputs is None else model.days)
            best = min(_ACCELERATOR_NUMBERS // kept, room // jax.local_device_count())
        elif self.outputs is not None or is_adaptive(model):
            best = 1  # in step, every run would wait for the one that iterates longest
        else:
            best = max(_CACHED_NUMBERS // numbers, _LEAST_BLOCK)
            best *= 2 if self.precision == "float32" else 1
        return _power_of_two(min(best, room))

    def part_size(self, model: Model) -> int:
        """The runs in one task: enough to hide its overhead, and little to lose in a crash."""
        is_light = not (is_adaptive(model) or self.derivatives or self.state_size > 16)
        size = 2**7 if self.outputs is not None else 2**16 if is_light else 2**11
        size = min(size, _power_of_two(_PART_NUMBERS // self.selection.size))
        return size if jax.default_backend() == "cpu" else 16 * size


@dataclasses.dataclass(frozen=True)
class _AtRow:
    evaluator: Evaluator

    def __call__(self, row: Array, model: Model, points: Points) -> Float[Array, " column"]:
        return self.evaluator(points(row), model)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run(
    selection: Selection,
    outcomes: tuple[Any, ...],
    outputs: tuple[str, ...] | None,
    in_block: bool,
    model: Model,
    vector: Float[Array, " factor"],
) -> tuple[Array, tuple[Array, Array]]:
    """The outcomes, and for `jacfwd` to pass through, the same with whether the run succeeded."""
    model = selection.write(model, vector)
    if outputs is None:
        values, ok = reduce_run(model, selection, outcomes, in_block=in_block)
    else:
        run = simulate(model, outputs=outputs)
        # A function may look at the shape of an output whose values it never reads.
        whole = outline(model)
        unread = {name: jnp.zeros(path.shape) for name, path in whole.outputs.items()}
        run = dataclasses.replace(run, outputs=unread | run.outputs, _dims=whole._dims)
        values, ok = jnp.hstack([measure(each, model, run) for each in outcomes]), run.ok
    return values, (values, ok)


def make_evaluator(model: Model, selection: Selection, outcomes: dict[str, Measure]) -> Evaluator:
    """Check the outcomes against the model, and choose the quickest way to them."""
    for name in (name for name, each in outcomes.items() if isinstance(each, Mapping)):
        raise InputError(f"The outcome '{name}' has prices, which only `project` takes.")
    return _evaluator(*_form(model), selection, tuple(outcomes.items()))


def streaming_evaluator(
    model: Model, selection: Selection, outcomes: tuple[Measure, ...]
) -> Evaluator | None:
    """One that keeps the outcomes up inside the time loop, if they all allow that."""
    return _streaming(*_form(model), selection, outcomes)


def _form(model: Model) -> tuple[Any, tuple[Shape, ...]]:
    leaves, structure = jax.tree.flatten(model)
    return structure, tuple(map(np.shape, leaves))


def _abstract(structure: Any, shapes: tuple[Shape, ...]) -> tuple[Model, int]:
    """A model of this form, and the size of its state."""
    leaves = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    model = jax.tree.unflatten(structure, leaves)
    return model, sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(begin, model).state))


@functools.lru_cache(maxsize=64)
def _streaming(
    structure: Any, shapes: Any, selection: Selection, outcomes: tuple[Measure, ...]
) -> Evaluator | None:
    (model, size), reductions = _abstract(structure, shapes), tuple(map(as_reduction, outcomes))
    daily = daily_outputs(model)
    streams = all(each and _is_daily(each.output, model, daily) for each in reductions)
    is_plain = streams and advances_as_simulated(model, [x.output for x in reductions if x])
    return Evaluator(selection, reductions, None, size) if is_plain else None


@functools.lru_cache(maxsize=64)
def _evaluator(
    structure: Any, shapes: Any, selection: Selection, named: tuple[tuple[str, Measure], ...]
) -> Evaluator:
    outcomes = tuple(each for _, each in named)
    if streaming := _streaming(structure, shapes, selection, outcomes):
        return streaming
    model, size = _abstract(structure, shapes)
    run = outline(model)
    read, lengths = list[str](), list[int]()
    for name, each in named:
        outputs, shape = outputs_read(name, each, model, run)
        if shape not in ((), (model.days,)):
            raise InputError(
                f"The outcome '{name}' must give one number for a run, like 'max(infected)', or "
                f"one for each {model.time_unit}. The summaries are: {', '.join(KINDS)}."
            )
        read, lengths = read + outputs, [*lengths, sum(shape)]
    outputs = [*dict.fromkeys(read or [*daily_outputs(model)][:1])]
    return Evaluator(selection, outcomes, tuple(outputs), size, tuple(lengths))


def _is_daily(name: str, model: Model, daily: dict[str, Shape]) -> bool:
    """Whether a name comes to one number as each day passes. A parameter's array does not."""
    stem = split_element(name)[0]
    if stem in daily:
        return not (daily[stem] and stem in declarations(model))
    return stem.removesuffix("_share") in daily


def _power_of_two(at_most: int) -> int:
    return 2 ** (max(at_most, 1).bit_length() - 1)
