"""NumPyro's No-U-Turn sampler, with a leapfrog that bounces off the bounds.

A bounce reflects the momentum in the sampler's own metric. That is reversible and keeps volume
and energy, so the draws are exact (Afshar and Domke 2015).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
)

from epijax.inference.engine.objective import Matrix, Vector
from epijax.inference.sample.density import Density
from epijax.model.types import Scalar

SEGMENT = 50
"""The most transitions in one call, and so the most work that an interruption loses."""
MAX_DEPTH = 10
_DIVERGENCE = 1000.0  # error in the energy
_MAX_BOUNCES = 200  # in one step; only a diverging trajectory is that fast


class Chain(NamedTuple):
    point: Any
    loss: Any
    gradient: Any
    key: Any
    tuner: Any
    """The state of the step size's dual averaging: the present log step, its average, ..."""


class SegmentSettings(NamedTuple):
    """What the chains share during a segment."""

    covariance: Any
    momentum_root: Any
    """Turns standard normal numbers into momenta."""
    count: Any
    depth: Any
    tuning: Any
    acceptance: Any


class Transition(NamedTuple):
    """A draw, and its statistics under ArviZ's names."""

    point: Any
    lp: Any
    energy: Any
    diverging: Any
    failed_solve: Any
    acceptance_rate: Any
    step_size: Any
    tree_depth: Any
    n_steps: Any


class _Slope(NamedTuple):
    """NumPyro carries this as the gradient, so the tree's ends tell why it stopped."""

    gradient: Vector
    failed: Bool[Array, ""]


def run_segment(
    chain: Chain, density: Density, segment: SegmentSettings
) -> tuple[Chain, Transition]:
    """`segment.count` transitions. The rest of the `SEGMENT` rows are padding."""
    _, tune = dual_averaging()
    leapfrog = functools.partial(_leapfrog, density)

    def advance(index: Array, carry: tuple[Chain, Transition]) -> tuple[Chain, Transition]:
        chain, rows = carry
        key, first, second = jax.random.split(chain.key, 3)
        momentum = segment.momentum_root @ jax.random.normal(first, chain.point.shape)
        slope = _Slope(chain.gradient, jnp.array(False))
        state = IntegratorState(chain.point, momentum, chain.loss, slope)
        step = jnp.exp(chain.tuner[0])
        tree = build_tree(
            leapfrog,
            euclidean_kinetic_energy,
            state,
            segment.covariance,
            step,
            second,
            max_delta_energy=_DIVERGENCE,
            max_tree_depth=(segment.depth, MAX_DEPTH),
        )
        failed = tree.z_left_grad.failed | tree.z_right_grad.failed
        rate = tree.sum_accept_probs / tree.num_proposals
        tuned = tune(segment.acceptance - rate, chain.tuner)
        tuner = jax.tree.map(functools.partial(jnp.where, segment.tuning), tuned, chain.tuner)
        row = Transition(
            point=tree.z_proposal,
            lp=-tree.z_proposal_pe,
            energy=tree.z_proposal_energy,
            diverging=tree.diverging & ~failed,
            failed_solve=failed,
            acceptance_rate=rate,
            step_size=step,
            tree_depth=tree.depth,
            n_steps=tree.num_proposals,
        )
        rows = jax.tree.map(lambda column, x: column.at[index].set(x), rows, row)
        return Chain(row.point, -row.lp, tree.z_proposal_grad.gradient, key, tuner), rows

    kinds = (float, float, bool, bool, float, float, int, int)
    points = jnp.zeros((SEGMENT, len(chain.point)))
    rows = Transition(points, *(jnp.zeros(SEGMENT, kind) for kind in kinds))
    return jax.lax.fori_loop(0, segment.count, advance, (chain, rows))


def _evaluate(density: Density, point: Vector) -> tuple[Scalar, _Slope]:
    loss, gradient = jax.value_and_grad(density.loss)(point)
    failed = ~jnp.isfinite(loss + gradient.sum())
    return jnp.where(failed, jnp.inf, loss), _Slope(jnp.where(failed, 0, gradient), failed)


def _leapfrog(density: Density, step: Scalar, covariance: Matrix, state: Any) -> IntegratorState:
    point, momentum, _, slope = state
    momentum -= step / 2 * slope.gradient
    point, momentum, arrived = glide(point, momentum, step, covariance, density.bounds)
    loss, slope = _evaluate(density, point)
    # A failure that is reached at a wild speed is a divergence like any other.
    calm = euclidean_kinetic_energy(covariance, momentum) < _DIVERGENCE
    slope = slope._replace(failed=slope.failed & calm)
    momentum -= step / 2 * slope.gradient
    return IntegratorState(point, momentum, jnp.where(arrived, loss, jnp.inf), slope)


def glide(
    point: Vector, momentum: Vector, time: Scalar, covariance: Matrix, bounds: Array
) -> tuple[Vector, Vector, Bool[Array, ""]]:
    """Free motion within a box, and whether it got to the end of `time`, which may be negative."""

    def to_next_wall(flight: tuple[Array, ...]) -> tuple[Array, ...]:
        point, momentum, left, bounces = flight
        velocity = jnp.sum(covariance * momentum, axis=1)
        shift = time * velocity
        shares = jnp.where(shift > 0, bounds[1] - point, point - bounds[0]) / jnp.abs(shift)
        shares = jnp.where(shift == 0, jnp.inf, shares)
        wall = jnp.argmin(shares)
        share = jnp.minimum(shares[wall], left)
        kick = (jnp.arange(len(point)) == wall) & (share < left)
        momentum -= jnp.where(kick, 2 * velocity / jnp.diag(covariance), 0)
        return jnp.clip(point + share * shift, *bounds), momentum, left - share, bounces + 1

    def flying(flight: tuple[Array, ...]) -> Bool[Array, ""]:
        return (flight[2] > 0) & (flight[3] < _MAX_BOUNCES)

    first: tuple[Array, ...] = (point, momentum, jnp.ones(()), jnp.array(0))
    point, momentum, left, _ = jax.lax.while_loop(flying, to_next_wall, first)
    return point, momentum, left == 0
