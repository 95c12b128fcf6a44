"""Several chains at once: a warm-up that they share, and segments that survive an interruption."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from epijax.inference.engine.gaussian import Gaussian
from epijax.inference.sample.density import Density, linearise
from epijax.inference.sample.nuts import (
    MAX_DEPTH,
    SEGMENT,
    Chain,
    SegmentSettings,
    Transition,
    run_segment,
)
from epijax.runtime.checkpoints import Checkpoint
from epijax.runtime.cluster import current_cluster
from epijax.runtime.fingerprints import digest
from epijax.runtime.parallel import map_devices, random_keys
from epijax.runtime.progress import track

_WINDOW_ENDS = (0.15, 0.35, 0.8)  # shares of the warm-up after which the metric is renewed
_FIRST_STEP = 0.1
_FIRST_DEPTH = 7  # long trajectories are wasted on the first metric


@dataclasses.dataclass
class Chains:
    """Chains in progress. Each segment is kept in `checkpoint`, if there is one.

    Attributes:
        at_mode: The mode, with the loss and its gradient there. They stand for a user's own laws.
        fingerprint: That of the model.
    """

    density: Density
    at_mode: tuple[Any, ...]
    fingerprint: str
    checkpoint: Checkpoint | None
    state: Chain
    covariance: Float[np.ndarray, "n n"]
    acceptance: float = 0.0

    @classmethod
    def around(
        cls,
        density: Density,
        gaussian: Gaussian,
        count: int,
        seed: int,
        checkpoint: Checkpoint | None,
        fingerprint: str = "",
    ) -> "Chains":
        """Chains that start from draws of the Laplace approximation, and take its shape."""
        rng = np.random.default_rng(seed)
        draws = gaussian.truncated_draws(rng, max(count, 200, 10 * len(gaussian.mode)))
        at_mode = gaussian.mode, *linearise(density, gaussian.mode)[:2]
        keys = random_keys(rng, count)
        starts = zip(*(_plausible(density, at_mode, point) for point in draws[:count]), strict=True)
        points, losses, gradients = map(np.array, starts)
        state = Chain(points, losses, gradients, keys, _tuner(_FIRST_STEP, count))
        return cls(density, at_mode, fingerprint, checkpoint, state, _covariance(draws))

    def warm_up(self, count: int, acceptance: float) -> None:
        """Learn one metric and one step size from all chains together."""
        self.acceptance = acceptance
        edges = [0, *(round(share * count) for share in _WINDOW_ENDS), count]
        for number, (start, end) in enumerate(itertools.pairwise(edges)):
            if start == end:
                continue
            depth = MAX_DEPTH if number else _FIRST_DEPTH
            sizes = _segments(end - start, f"Warming up, stage {number + 1} of {len(edges) - 1}")
            rows = joined([self._advance(size, depth, tuning=True) for size in sizes])
            self._share_step(1)
            if number < len(_WINDOW_ENDS):
                points = rows.point.reshape(-1, len(self.covariance))
                trust = len(points) / (len(points) + len(self.covariance) + 5)
                self.covariance = trust * _covariance(points) + (1 - trust) * self.covariance

    def draw(self, count: int, *, until_divergence: bool) -> Transition:
        """The next `count` draws, with the axes chain and draw first."""
        parts = []
        for size in _segments(count, "Sampling"):
            parts.append(self._advance(size, MAX_DEPTH, tuning=False))
            if until_divergence and parts[-1].diverging.any():
                break
        return joined(parts)

    def halve_step(self) -> None:
        self._share_step(0.5)

    def _share_step(self, factor: float) -> None:
        step = factor * np.exp(self.state.tuner[1].mean())
        self.state = self.state._replace(tuner=_tuner(step, len(self.state.key)))

    def _advance(self, count: int, depth: int, *, tuning: bool) -> Transition:
        root = np.linalg.inv(np.linalg.cholesky(self.covariance)).T
        settings = map(np.asarray, (count, depth, tuning, self.acceptance))
        segment = SegmentSettings(self.covariance, root, *settings)
        # The leaves of a NumPyro distribution come in another order in each process.
        leaves = sorted(map(digest, jax.tree.leaves(self.density)))
        name = digest(self.fingerprint, leaves, self.at_mode, self.state, segment)
        like = self.state, Transition(*range(len(Transition._fields)))
        result = self.checkpoint and self.checkpoint.load(name, like)
        if result is None:
            result = _run(self.state, self.density, segment)
            if self.checkpoint:
                self.checkpoint.save(name, result)
        self.state, rows = result
        return Transition(*(column[:, :count] for column in rows))


def compile_segment(density: Density, count: int) -> None:
    """For `meanwhile`."""
    size, keys = density.bounds.shape[1], random_keys(np.random.default_rng(0), count)
    points = np.zeros((count, size))
    state = Chain(points, np.zeros(count), points, keys, _tuner(_FIRST_STEP, count))
    idle = SegmentSettings(np.eye(size), np.eye(size), *map(np.asarray, (0, 0, False, 0.0)))
    _run(state, density, idle)


def _run(state: Chain, density: Density, segment: SegmentSettings) -> tuple[Chain, Transition]:
    """A segment of every chain: on this machine's devices, or each as a task on a cluster."""
    if (workers := current_cluster()) is None:
        return _run_here(density, segment, state)
    rows = np.arange(len(state.key))[:, None]
    tasks = [jax.tree.map(operator.itemgetter(row), state) for row in rows]
    results = workers.map(functools.partial(_run_here, density, segment), tasks)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _run_here(density: Density, segment: SegmentSettings, state: Chain) -> tuple[Chain, Transition]:
    return map_devices(run_segment, state, density, segment)


def joined(parts: list[Transition]) -> Transition:
    return Transition(*(np.concatenate(columns, axis=1) for columns in zip(*parts, strict=True)))


def _segments(count: int, what: str) -> Iterator[int]:
    sizes = [min(SEGMENT, count - done) for done in range(0, count, SEGMENT)]
    return track(sizes, what, len(sizes))


def _covariance(points: Float[np.ndarray, "draw n"]) -> Float[np.ndarray, "n n"]:
    return np.atleast_2d(np.cov(points.T, bias=True))


def _tuner(step: float, chains: int) -> tuple[np.ndarray, ...]:
    """Dual averaging that starts from this step, and is drawn towards a longer one."""
    state = np.log(step), np.log(step), 0.0, 0, np.log(2 * step)
    return tuple(np.full(chains, value) for value in state)


def _plausible(density: Density, at_mode: tuple[Any, ...], point: np.ndarray) -> tuple[Any, ...]:
    """A start with its loss and gradient, pulled towards the mode until it is not far-fetched."""
    mode, lowest, _ = at_mode
    for share in 0.7 ** np.arange(15):
        loss, gradient, _ = linearise(density, nearer := mode + share * (point - mode))
        if loss < lowest + 2 * len(point) + 5 and np.isfinite(gradient).all():
            return nearer, loss, gradient
    return at_mode
