"""The Runge-Kutta method of a model, as one kind of diffrax solver on a flat state."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from epijax.model.dynamics import DIFFRAX, ContinuousModel
from epijax.model.types import Scalar
from epijax.solve.adjoints import shielded
from epijax.solve.control import CONTROL, Vector
from epijax.solve.tsit5 import WrittenOut

_HIGH_ORDER = 4
_SHORTEST = 1e-30  # stands in for a step of no length


class Method(diffrax.AbstractAdaptiveSolver):
    """A solver of diffrax, made to take one term and our tolerances.

    Attributes:
        solver: The user's choice.
        reverse: Whether it will be differentiated in reverse mode.
    """

    solver: Any
    rtol: float
    atol: float
    reverse: bool

    term_structure: ClassVar = diffrax.AbstractTerm

    @classmethod
    def of(cls, model: ContinuousModel, reverse: bool = False) -> "Method":
        solver = WrittenOut() if model.solver == "adaptive" else model.solver
        solver = getattr(diffrax, DIFFRAX[solver])() if isinstance(solver, str) else solver
        if not reverse and hasattr(_core(solver), "scan_kind"):
            # As diffrax's ForwardMode would, if it could see through this class.
            solver = eqx.tree_at(lambda s: _core(s).scan_kind, solver, "lax", is_leaf=_is_none)
        return cls(solver, model.rtol, model.atol, reverse)

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @property
    def interpolates_well(self) -> bool:
        """Whether its dense output is as accurate as its error estimate."""
        return isinstance(self.solver, diffrax.Tsit5 | diffrax.Dopri5 | diffrax.Dopri8)

    @property
    def order_of_error(self) -> float:
        return self.error_order(_STILL)

    @property
    def patience(self) -> int:
        """How many times the model's `steps_a_day` it may take."""
        is_quick = not self.is_implicit and self.order_of_error > _HIGH_ORDER
        return 1 if is_quick else CONTROL.patience

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> Any:
        return self.solver.order(self._split(terms))

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(self._split(terms))

    def func(self, terms: Any, t0: Any, y0: Vector, args: Any) -> Vector:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> Any:
        return self.solver.init(self._split(terms), t0, t1, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        inputs = (terms, t0, t1, y0, args, solver_state, made_jump)
        return shielded(self._step, inputs) if self.reverse else self._step(*inputs)

    def attempt(
        self, rate: Callable[..., Vector], args: Any, t: Scalar, size: Scalar, state: Vector
    ) -> tuple[Vector, Vector]:
        """One step of `rate(t, state, args)` on its own, and its error."""
        term = diffrax.ODETerm(functools.partial(_rate_from, rate))
        # Time runs from nil, because `t + size - t` would round a very short step.
        inputs = (term, jnp.zeros(()), size, state, (t, args))
        return self._step(*inputs, self.init(*inputs), False)[:2]

    def _step(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, *memory: Any) -> Any:
        if not self.is_implicit:
            return self.solver.step(terms, t0, t1, y0, args, *memory)
        solver = self._with_tolerances(t1 - t0, y0)
        y1, error, dense, kept, result = solver.step(self._split(terms), t0, t1, y0, args, *memory)
        # Not every solver rejects a step on which Newton's method failed.
        return y1, jnp.where(diffrax.is_okay(result), error, jnp.inf), dense, kept, result

    def _split(self, terms: Any) -> Any:
        """An implicit-explicit method takes the whole equation as its implicit part."""
        tableau = getattr(_core(self.solver), "tableau", None)
        if not isinstance(tableau, diffrax.MultiButcherTableau):
            return terms
        return diffrax.MultiTerm(*(terms if each.implicit else _STILL for each in tableau.tableaus))

    def _with_tolerances(self, size: Scalar, state: Vector) -> Any:
        """Newton's method is held to what matters for the state, unless the user said otherwise.

        Its unknowns are slopes or increments. diffrax would measure them against themselves and
        `atol`, which rounding puts out of reach when a model comes to rest.
        """
        core = _core(self.solver)
        if isinstance(core.root_finder.atol, int | float):
            return self.solver
        tableau = getattr(core, "tableau", None)
        tableaus = getattr(tableau, "tableaus", [tableau])
        for_slopes = tableau is not None and all(each.fsal for each in tableaus)
        allowed = self.atol + self.rtol * jnp.abs(state)
        allowed = allowed / jnp.maximum(jnp.abs(size), _SHORTEST) if for_slopes else allowed
        return eqx.tree_at(
            lambda s: [getattr(_core(s).root_finder, name) for name in ("rtol", "atol", "norm")],
            self.solver,
            [self.rtol, jax.lax.stop_gradient(allowed), _largest],
        )


def _core(solver: Any) -> Any:
    """The solver within any wrappers, such as `HalfSolver`."""
    return _core(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver


def _rate_from(rate: Callable[..., Vector], elapsed: Scalar, state: Vector, given: Any) -> Vector:
    start, args = given
    return rate(start + elapsed, state, args)


def _largest(vector: Array) -> Scalar:
    return jnp.max(jnp.abs(vector))


def _is_none(node: Any) -> bool:
    return node is None


_STILL: Any = diffrax.ODETerm(lambda t, state, args: jnp.zeros_like(state))
