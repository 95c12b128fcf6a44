"""Equations that link each period to its neighbours, with their Jacobian."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Bool, Float, Int, PyTree

from epijax.model.forward import EFFORT
from epijax.runtime.errors import InputError
from epijax.solve.paths.tridiagonal import Factors, factorise

Rows = Float[Array, "n period"]
"""A path as a matrix: a row for each number among the unknowns, or among the residuals."""

_NEGLIGIBLE = 1e-6  # the size of an unknown that is nil all along the path


class PathProblem(eqx.Module):
    """Find x with `residual(x[t-1], x[t], x[t+1], shocks[t], shared) = 0` for every period t.

    Unknowns and residuals are pytrees with equally many numbers. Paths have time first.

    Attributes:
        residual: A plain function, with everything that it depends on in its arguments.
        before: x before the first period.
        after: x after the last period.
        shocks: What differs between periods.
        calm: Shocks under which the first guess is the solution, or at least is defined.
        shared: What is the same in all periods.
        guess: The first guess. By default it is `after`, in all periods and before them.
        settled: How many periods are past. They stay as in `guess`.
        effort: The Newton steps and passes after which the search gives up.
        is_two_way: Whether choices move the stocks that they look to, as damped passes assume.
        is_thorough: Whether a hard problem is solved by a second route too, to compare them.
        is_warm: Whether the guess is the solution of a similar problem.
    """

    residual: Callable[..., PyTree] = eqx.field(static=True)
    before: PyTree
    after: PyTree
    shocks: PyTree
    calm: PyTree
    shared: PyTree = None
    guess: PyTree = None
    settled: Int[Array, ""] | None = None
    effort: int = eqx.field(static=True, default=EFFORT)
    is_two_way: bool = eqx.field(static=True, default=False)
    is_thorough: Bool[Array, ""] | bool = False
    is_warm: Bool[Array, ""] | bool = False

    @property
    def periods(self) -> int:
        return len(jax.tree.leaves(self.shocks)[0])

    def first_guess(self) -> Rows:
        if self.guess is None:
            return jnp.tile(as_rows(jax.tree.map(lambda x: x[None], self.after)), self.periods)
        return as_rows(self.guess)

    def starting_from(self, rows: Rows | None) -> "PathProblem":
        """The problem with this first guess, if it is finite. Its last period serves any later."""
        if rows is None:
            return self
        if rows.shape[:-1] != (usual := self.first_guess()).shape[:-1]:
            raise InputError("guess must be one run of a model with the same unknowns as this one.")
        rows = rows[:, np.minimum(np.arange(self.periods), rows.shape[1] - 1)]
        is_warm = jnp.isfinite(rows).all()
        guess = self.path(jax.lax.stop_gradient(jnp.where(is_warm, rows, usual)))
        return dataclasses.replace(self, guess=guess, is_warm=is_warm)

    def path(self, rows: Rows) -> PyTree:
        """The unknowns in their own form, with the past as it was."""
        if self.settled is not None:
            rows = jnp.where(self._is_past(), as_rows(self.guess), rows)
        return _from_rows(rows, self.after)

    def residuals(self, rows: Rows) -> Rows:
        return self._residuals(*self._neighbours(rows))

    def linearised(self, rows: Rows) -> tuple[Rows, Factors]:
        """The residuals and their Jacobian."""
        residuals, pull_back = jax.vjp(self._residuals, *self._neighbours(rows))
        # Reverse mode takes n passes where forward mode would take more, and as each period
        # has its own arguments, one pass gives an equation's row in all of them.
        seeds = jnp.broadcast_to(jnp.eye(len(rows))[..., None], (len(rows), *rows.shape))
        blocks = jax.vmap(lambda seed: [*map(as_rows, pull_back(seed))])(seeds)
        if self.settled is not None:
            # The past has no residuals and so no rows. Any block that can be inverted will do.
            blocks[1] = jnp.where(self._is_past(), blocks[1][..., self.settled, None], blocks[1])
        return residuals, factorise(blocks, self._sparsity())

    def staged(self, share: Float[Array, ""]) -> "PathProblem":
        """The problem with only a share of the shocks, and of the distance from the guess."""
        whole = (self.shocks, self.before)
        none = (self.calm, self.after if self.guess is None else self.before)
        shocks, before = jax.tree.map(lambda a, b: a + (1 - share) * (b - a), whole, none)
        return dataclasses.replace(self, shocks=shocks, before=before)

    def equation_shapes(self) -> PyTree:
        """One period's residuals, as shapes."""
        return jax.eval_shape(self._one_period, self.after, self.after, self.after)

    def _one_period(self, *unknowns: PyTree) -> PyTree:
        return self.residual(*unknowns, jax.tree.map(lambda x: x[0], self.shocks), self.shared)

    def _sparsity(self) -> list[Bool[np.ndarray, "n n"]]:
        return np.hsplit(sparsity(self._one_period, self.after, self.after, self.after), 3)

    def _is_past(self) -> Bool[Array, " period"]:
        return jnp.arange(self.periods) < self.settled  # type: ignore[operator]

    def _neighbours(self, rows: Rows) -> tuple[PyTree, PyTree, PyTree]:
        path = self.path(rows)
        later = jax.tree.map(lambda x, y: jnp.concatenate([y[1:], x[None]]), self.after, path)
        return lagged(self.before, path), path, later

    def _residuals(self, *paths: PyTree) -> Rows:
        over_time: Any = jax.vmap(self.residual, in_axes=(0, 0, 0, 0, None))
        rows = as_rows(over_time(*paths, self.shocks, self.shared))
        return rows if self.settled is None else jnp.where(self._is_past(), 0, rows)


def lagged(before: PyTree, path: PyTree) -> PyTree:
    """The path as it was one period earlier."""
    return jax.tree.map(lambda x, y: jnp.concatenate([x[None], y[:-1]]), before, path)


def distance(first: Rows, second: Rows) -> Float[Array, ""]:
    """The greatest difference between two paths, as a share of each unknown's size."""
    sizes = jnp.maximum(jnp.abs(first), jnp.abs(second)).max(axis=1, keepdims=True)
    return jnp.max(jnp.abs(first - second) / (sizes + _NEGLIGIBLE))


def as_rows(path: PyTree) -> Rows:
    return jnp.concatenate([x.reshape(len(x), -1).T for x in jax.tree.leaves(path)])


def _from_rows(rows: Rows, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    parts = zip(jnp.split(rows, ends[:-1]), leaves, strict=True)
    return jax.tree.unflatten(structure, [part.T.reshape(-1, *leaf.shape) for part, leaf in parts])


def sparsity(function: Callable[..., Any], *arguments: Any) -> Bool[np.ndarray, "result argument"]:
    """The entries of the Jacobian that may differ from nil, with all leaves flattened in order.

    It errs on the safe side: an array counts as a whole, and each result of an operation depends
    on all of its operands.
    """
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    reads = {variable: {index} for index, variable in enumerate(program.invars)}

    def sources(variables: Any) -> set[int]:
        return set().union(*(reads.get(v, ()) for v in variables if not isinstance(v, Literal)))

    for equation in program.eqns:
        reads.update(dict.fromkeys(equation.outvars, sources(equation.invars)))
    leaves = np.zeros((len(program.outvars), len(program.invars)), bool)
    for row, variable in zip(leaves, program.outvars, strict=True):
        row[list(sources([variable]))] = True
    rows, columns = ([v.aval.size for v in each] for each in (program.outvars, program.invars))
    return leaves.repeat(rows, axis=0).repeat(columns, axis=1)
