"""Steady states of any model, with their eigenvalues and parameter derivatives."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from epijax.model.axes import Dims, as_key, element_names, find_index, split_element
from epijax.model.base import Model
from epijax.model.dynamics import DailyModel
from epijax.model.equilibrium import is_two_way
from epijax.model.flows.model import has_flows, outline
from epijax.model.forward import ForwardLooking
from epijax.model.lookup import with_triggers
from epijax.model.parameters import dims_of
from epijax.model.selection import Selection
from epijax.model.trajectory import in_usual_order
from epijax.model.types import Values, as_floats, is_traced
from epijax.runtime.errors import ComputationError, InputError, unknown
from epijax.runtime.programs import program
from epijax.solve.dynamics import advice_for
from epijax.solve.paths.economy import Stationary
from epijax.solve.paths.periods import equation_names
from epijax.solve.roots import Equations, Matrix, Vector, solve
from epijax.solve.simulation import deviations
from epijax.solve.steady.settling import settle, state_labels, steady_outputs

if TYPE_CHECKING:
    import pandas as pd

# Rounding blurs a repeated eigenvalue at zero by about this much.
_NEUTRAL = 1e-8
# An unknown with no lag has a root at zero, and one with no lead a root at infinity.
_STATIC = 1e-5


class _SteadyStatus(eqx.Module):
    solved: Bool[Array, ""]
    residuals: Vector
    names: tuple[str, ...] = eqx.field(static=True)
    complaint: str = eqx.field(static=True)

    def check(self) -> None:
        if not self.solved:
            worst = int(jnp.argmax(jnp.nan_to_num(jnp.abs(self.residuals), nan=jnp.inf)))
            complaint = self.complaint.format(self.names[worst], float(self.residuals[worst]))
            raise ComputationError(f"No steady state was found: {complaint}")


class SteadyState(eqx.Module):
    """A model's outputs at rest, by name: `steady["infected"]` or `steady["infected[old]"]`.

    Attributes:
        outputs: All of them. They are NaN if no steady state was found.
        derivatives: `derivatives[output][parameter]`, for the parameters that were asked for.
    """

    outputs: Values
    derivatives: dict[str, Values]
    _jacobian: Matrix
    _economy: Float[Array, "3 m m"]
    _verdicts: tuple[_SteadyStatus, ...]
    _is_daily: bool = eqx.field(static=True)
    _dims: tuple[tuple[str, Dims], ...] = eqx.field(static=True)
    _varied: tuple[str, ...] = eqx.field(static=True, default=())

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        output, element = (name, None) if name in self.outputs else split_element(name)
        if output not in self.outputs:
            raise unknown("output", output, self.outputs)
        if element is None:
            return self.outputs[name]
        return self.outputs[output][as_key(find_index(output, element, dict(self._dims)[output]))]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether a steady state was found. Under `jit` or `vmap`, failures show only here."""
        return functools.reduce(jnp.logical_and, [verdict.solved for verdict in self._verdicts])

    @property
    def eigenvalues(self) -> Complex[Array, "*batch n"]:
        """Of the vector field (rates) or the step (multipliers), dominant first."""
        values = jnp.linalg.eigvals(self._jacobian) + self._is_daily
        return jnp.take_along_axis(values, jnp.argsort(-self._growth(values)), axis=-1)

    @property
    def roots(self) -> Complex[Array, "*batch 2m"]:
        """The daily multipliers of the forward-looking economy, smallest first.

        There are two for each unknown. One that has no lag gives a 0, and one that has no lead
        gives an infinity.
        """
        lag, now, lead = jnp.moveaxis(self._economy, -3, 0)
        if not lag.size:
            return jnp.zeros(lag.shape[:-1], complex)
        # With root = 1 + 1 / z the leading matrix is that of the steady state, so it is regular.
        top = -jnp.linalg.solve(lag + now + lead, jnp.concatenate([now + 2 * lead, lead], axis=-1))
        bottom = jnp.broadcast_to(jnp.eye(*top.shape[-2:]), top.shape)
        z = jnp.linalg.eigvals(jnp.concatenate([top, bottom], axis=-2))
        infinite = jnp.abs(z) < _STATIC
        roots = jnp.where(infinite, jnp.inf, 1 + 1 / jnp.where(infinite, 1, z))
        roots = jnp.where(jnp.abs(roots) < _STATIC, 0, roots)
        return jnp.take_along_axis(roots, jnp.argsort(jnp.abs(roots)), axis=-1)

    @property
    def stable(self) -> Bool[Array, "*batch"]:
        """Whether no small disturbance grows, and just one path of the economy leads back."""
        damped = jnp.all(self._growth(self.eigenvalues) <= _NEUTRAL, axis=-1)
        determinate = jnp.sum(jnp.abs(self.roots) < 1, axis=-1) == self._economy.shape[-1]
        return self.ok & damped & determinate

    def check(self) -> None:
        """Raise a `ComputationError` that says what went wrong, if anything did."""
        for verdict in self._verdicts:
            verdict.check()

    def to_frame(self) -> "pd.DataFrame":
        """One row for each output or element: its `value`, and its derivative by each parameter."""
        import pandas as pd

        if self.ok.ndim:
            raise InputError(
                "This is a batch of steady states. Select one with jax.tree.map first."
            )
        rows: dict[str, np.ndarray] = {}
        for name in in_usual_order(self.outputs):
            columns = [self[name], *(self.derivatives[name][each] for each in self._varied)]
            labels = element_names(name, dict(self._dims)[name])
            rows |= dict(zip(labels, np.reshape(columns, (len(columns), -1)).T, strict=True))
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", *self._varied])

    def _growth(self, eigenvalues: Array) -> Array:
        return jnp.abs(eigenvalues) - 1 if self._is_daily else eigenvalues.real


def steady_state(
    model: Model,
    *,
    guess: Mapping[str, ArrayLike] | None = None,
    ignore: Sequence[str] = (),
    derivatives: Sequence[str] = (),
) -> SteadyState:
    """Where a model comes to rest. `jit`, `vmap`, `grad` and `jacfwd` all work through this.

    The model runs through its schedules and on until little moves. Newton's method finishes the
    job, and derivatives come from the implicit function theorem. Where rest points form a
    continuum, as after an epidemic without births, the result is the one that the run reaches.

    Args:
        model: Any model.
        guess: Skip the run, and start Newton's method from the initial state with these entries
            changed. This finds unstable steady states too.
        ignore: States that only count, such as cumulative deaths, and so never rest. Outputs
            that depend on them are left out.
        derivatives: Parameters by which to differentiate every output.

    Raises:
        ComputationError: If none is found. Under `jit` or `vmap` see `SteadyState.ok` instead.
    """
    if not isinstance(model, Model):
        raise InputError(f"steady_state takes an instance of a model, not {model!r}.")
    if is_two_way(model):
        raise InputError(
            f"Where {type(model).__name__} comes to rest depends on the choices made on the way, "
            "so it has no steady state to solve for. Simulate it and read the last period."
        )
    model = jax.tree.map(lambda x: x if is_traced(x) else as_floats(x), model)
    start = None if guess is None else {name: as_floats(value) for name, value in guess.items()}
    ignored = (ignore,) if isinstance(ignore, str) else tuple(ignore)
    if has_flows(model):
        layout, read = outline(model)
        ignored = tuple(dict.fromkeys([*ignored, *(x for x in layout.totals if x not in read)]))
    if derivatives:
        result = _with_derivatives(model, start, ignored, Selection(model, derivatives))
    else:
        result = _steady_state(model, start, ignored)
    if not is_traced(result.ok):
        jax.lax.stop_gradient(result).check()
    return result


@program(static=(2,))
def _with_derivatives(
    model: Model, guess: Values | None, ignore: tuple[str, ...], varied: Selection
) -> SteadyState:
    def outputs_at(vector: Vector) -> tuple[Values, SteadyState]:
        result = _steady_state(varied.write(model, vector), guess, ignore)
        return result.outputs, result

    rows, result = jax.jacfwd(outputs_at, has_aux=True)(varied.read(model))
    table = {
        name: dict(zip(varied.labels, jnp.moveaxis(row, -1, 0), strict=True))
        for name, row in rows.items()
    }
    return dataclasses.replace(result, derivatives=table, _varied=tuple(varied.labels))


@program(static=(2,))
def _steady_state(model: Model, guess: Values | None, ignore: tuple[str, ...]) -> SteadyState:
    settled = settle(model, guess, ignore)
    outputs = steady_outputs(model, settled, ignore)
    complaint = (
        f"the state '{{}}' keeps changing, by {{:.3g}} of its size a {model.time_unit}. If it only "
        "counts something, list it in `ignore`. Otherwise check the parameters, or give a `guess`."
    )
    labels = tuple(state_labels(model, settled.carry.state, ignore))
    stall = f"the solver stalled on the way. Check the parameters{advice_for(model)}"
    verdicts = [
        _SteadyStatus(~settled.stalled, settled.residuals, labels, stall),
        _SteadyStatus(settled.solved, settled.residuals, labels, complaint),
    ]
    blocks = jnp.zeros((3, 0, 0))
    if isinstance(model, ForwardLooking):
        present = with_triggers(model.at(settled.day), settled.carry.active)
        economy, blocks, verdict = _resting_economy(Stationary(present, outputs))
        outputs |= economy
        verdicts.append(verdict)
    outputs |= deviations(model.at(model.first_day - 1), settled.day, outputs)
    # Inside `jit` nothing can be raised, and NaN is harder to overlook than a status.
    poison = jnp.where(jnp.all(jnp.stack([v.solved for v in verdicts])), 1.0, jnp.nan)
    outputs = {name: poison * value for name, value in outputs.items()}
    is_daily = isinstance(model, DailyModel)
    dims = tuple((name, dims_of(model, name, x.shape)) for name, x in sorted(outputs.items()))
    return SteadyState(outputs, {}, settled.jacobian, blocks, tuple(verdicts), is_daily, dims)


def _resting_economy(economy: Stationary) -> tuple[Values, Float[Array, "3 m m"], _SteadyStatus]:
    """Its outputs, and its equations' derivatives by yesterday's, today's and tomorrow's values."""
    scale = jax.lax.stop_gradient(jnp.where(economy.guess == 0, 1.0, jnp.abs(economy.guess)))

    def residuals(days: Float[Array, "3 m"], given: Any) -> Vector:
        economy, scale = given
        return ravel_pytree(economy.equations(*(days * scale)))[0]

    def unchanging(x: Vector, given: Any) -> Vector:
        return residuals(jnp.stack([x] * 3), given)

    equations = Equations(unchanging, economy.guess / scale, (economy, scale))
    x = solve(equations)
    blocks = jnp.moveaxis(jax.jacfwd(residuals)(jnp.stack([x] * 3), equations.given), 1, 0)
    names = equation_names(economy.model, jax.eval_shape(lambda x: economy.equations(x, x, x), x))
    complaint = "the economy's equation '{}' is off by {:.3g}. Check the parameters."
    verdict = _SteadyStatus(equations.is_solved_by(x), equations(x), names, complaint)
    return economy.outputs(x * scale), blocks, verdict
