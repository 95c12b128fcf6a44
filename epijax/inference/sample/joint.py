"""The posterior of several places together."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from epijax.inference.engine.objective import Vector
from epijax.inference.fit.joint import JointFit, fit_joint
from epijax.inference.joint.blocks import Block, Common, Scale
from epijax.inference.joint.draws import draw
from epijax.inference.joint.problem import JointProblem
from epijax.inference.options import FIT
from epijax.inference.parameters.priors import Priors
from epijax.inference.parameters.sites import Site
from epijax.inference.sample.bands import credible_bands
from epijax.inference.sample.density import Mode, linearise
from epijax.inference.sample.model import numpyro_model
from epijax.inference.sample.posterior import Posterior
from epijax.inference.sample.predictive import predictive_groups
from epijax.inference.sample.storage import dataset
from epijax.model.axes import Axis
from epijax.model.base import Model
from epijax.model.places import PLACE
from epijax.model.types import Scalar
from epijax.runtime.errors import InputError
from epijax.runtime.programs import program

MEAN = " mean"
"""Ends the name of a pool's mean."""


class JointDensity(eqx.Module):
    """Of the joint point followed by the pools' log standard deviations.

    A place's difference from its pool is scaled by a power of the standard deviation: by none of it
    if the place's data determine it, and by all if they say nothing. That avoids the funnel at
    either end (Gorinova, Moore and Hoffman 2020).
    """

    groups: list[tuple[Any, Block]]
    scale: Scale
    common: Common
    positions: Any
    order: Any
    differences: Any
    undo: Any
    """From differences to local values."""
    members: Any
    powers: Any
    usual: Any
    limits: Any
    bounds: Any

    def __init__(self, fit: JointFit) -> None:
        problem, roles, optimum = fit.problem, fit.problem.roles, fit.optimum
        self.groups, (self.scale, common) = problem.stack.groups, problem.scales(exact=True)
        self.common = dataclasses.replace(problem.common, scale=common)
        self.positions, self.order = optimum.landscape.positions, roles.order
        self.differences, self.members = roles.differences, roles.members
        self.undo = np.linalg.pinv(roles.contrasts[:, roles.local])
        self.powers, self.usual = optimum.scoring.shrinkage.clip(0, 1), optimum.log_sds
        self.limits = optimum.landscape.bounds
        self.bounds = np.hstack([self.limits, optimum.landscape.sd_bounds])
        self.bounds[:, optimum.landscape.entries[:, roles.is_pooled].ravel()] = [
            [-np.inf],
            [np.inf],
        ]

    def centred(self, point: Vector) -> tuple[Vector, Vector, Scalar]:
        """The joint point, the log standard deviations, and the log Jacobian of the scaling."""
        point, log_sds = jnp.split(point, [self.limits.shape[1]])
        logs = self.powers * (self.members @ (log_sds - self.usual))
        moves = (point[self.positions] @ self.differences.T * jnp.expm1(logs)) @ self.undo.T
        return point.at[: moves.size].add(moves.ravel()), log_sds, logs.sum()

    def loss(self, point: Vector) -> Scalar:
        point, log_sds, stretch = self.centred(point)
        by_place, sums = point[self.positions], jnp.zeros(())
        logs = self.members @ log_sds
        loss = jnp.sum((by_place @ self.differences.T / jnp.exp(logs)) ** 2 / 2 + logs) - stretch
        for places, blocks in self.groups:
            each = jax.vmap(Block.evaluate, (0, 0, None))
            losses, _, parts = each(blocks, by_place[places][:, self.order], self.scale)
            loss, sums = loss + losses.sum(), sums + parts.sum(axis=0)
        loss += self.common.prior_loss(by_place[0, len(self.undo) :])
        loss += self.common.sums_loss(sums) + self.common.pools_loss(log_sds)
        inside = ((self.limits[0] <= point) & (point <= self.limits[1])).all()
        return jnp.where(inside, loss, jnp.inf)

    def linearise(self, point: Vector) -> tuple[Scalar, Vector, None]:
        """The curvature is not needed here: the fit has it, in blocks."""
        return *jax.value_and_grad(self.loss)(point), None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JointPosterior(Posterior):
    """Its values have the axis `place` after chain and draw, unless they are shared.

    A pooled `x` also has `x mean`, and the standard deviation `x between places`.
    """

    @functools.cached_property
    def problem(self) -> JointProblem:  # type: ignore[override]
        return self._pose if isinstance(self._pose, JointProblem) else self._pose()  # type: ignore[operator, return-value]

    @property
    def model(self) -> Model:
        raise InputError("A joint posterior has a model for each place. Use `models`.")

    @property
    def models(self) -> list[Model]:
        """Each place's model at the mode."""
        places = self.problem.places
        modes = np.reshape(self._draws.attrs["mode"], (len(places), -1))
        return [place.objective.model_at(mode) for place, mode in zip(places, modes, strict=True)]

    @property
    def warnings(self) -> list[str]:
        if self.method != "laplace":
            return super().warnings
        text = "This is an approximation. Use NUTS for figures to publish, if it is quick enough."
        if dropped := self._statistics.attrs["dropped"]:
            text += f" {dropped} draws strayed from the data and were replaced, which narrows it."
        return [text, *super().warnings]

    def vectors(self, count: int, *, seed: int = 0) -> Float[np.ndarray, "count place n"]:
        """Random joint draws of the model's free parameters in each place."""
        problem, parts = self.problem, []
        for name, values in self.draws(count, seed=seed).items():
            values = values.reshape(count, 1 if name in problem.shared else len(problem.places), -1)
            parts.append(np.broadcast_to(values, (count, len(problem.places), values.shape[2])))
        return np.dstack(parts)

    def bands(self, outputs: Sequence[str] | None = None, *, count: int = 400) -> pd.DataFrame:
        """As for one place, with the column `place` first."""
        total = self._draws.sizes["chain"] * self._draws.sizes["draw"]
        vectors, problem = self.vectors(min(count, total)), self.problem
        each = [credible_bands(x, vectors[:, i], outputs) for i, x in enumerate(problem.places)]  # type: ignore[arg-type]
        failed = sum(frame.attrs.pop("failed") for frame in each)
        bands = pd.concat(each, keys=problem.names, names=[PLACE, None]).reset_index(PLACE)
        bands = bands.reset_index(drop=True)
        bands.attrs["failed"] = failed
        return bands


@dataclasses.dataclass(frozen=True, eq=False)
class JointSampling:
    """What the samplers need of a joint fit, and the posterior that their draws make."""

    fit: JointFit
    method: str
    seed: int

    @classmethod
    def of(
        cls, problem: JointProblem, start: Any, priors: Priors | None, method: str, seed: int
    ) -> "JointSampling":
        """`start` is reused if it is the fit of this very posterior."""
        if start is not None and not (
            isinstance(start, JointFit) and start.problem.free == problem.free
        ):
            raise InputError("start must be a fit of this problem, with the same parameters.")
        if priors or problem.places[0].priors is None:
            problem = problem.replace(priors={**(problem.priors or {}), **(priors or {})})
        if start is None or start.problem is not problem:
            start = fit_joint(problem, FIT.starts, seed, near=start)
        return cls(start, method, seed)

    @functools.cached_property
    def density(self) -> JointDensity:
        return JointDensity(self.fit)

    @functools.cached_property
    def mode(self) -> Mode:
        from scipy.linalg import block_diag

        optimum, roles = self.fit.optimum, self.fit.problem.roles
        point = np.append(optimum.point, optimum.log_sds)
        loss, gradient, _ = linearise(self.density, point)  # type: ignore[arg-type]
        scale = np.ones(len(point))
        scale[optimum.landscape.entries] = roles.scale
        curvature = optimum.arrow.times(np.eye(len(optimum.point)))
        curvature = block_diag(curvature, optimum.scoring.curvature)
        # Only on a bound does the approximation have a slope.
        gradient = gradient * np.append(optimum.held, 0 * optimum.log_sds)
        return Mode(
            point, loss, gradient, curvature, self.density.bounds, scale, self.fit.converged
        )

    def laplace(self, count: int) -> JointPosterior:
        drawn = draw(self.fit.optimum, np.random.default_rng(self.seed), count)
        statistics = dataset(
            {"failed_solve": np.zeros((1, count), bool)}, halvings=0, dropped=drawn.dropped
        )
        return self._made(drawn.points[None], drawn.log_sds[None], statistics)

    def posterior(
        self, halvings: int, draws: tuple[np.ndarray, dict[str, np.ndarray]]
    ) -> Posterior:
        points, log_sds, _ = jax.device_get(_centred(self.density, draws[0]))
        return self._made(points, log_sds, dataset(draws[1], halvings=halvings))

    def _made(
        self, points: np.ndarray, log_sds: np.ndarray, statistics: xr.Dataset
    ) -> JointPosterior:
        problem, landscape = self.fit.problem, self.fit.optimum.landscape
        values, places = problem.roles.transform.values, Axis(PLACE, tuple(problem.names))
        vectors, means = (
            values(points[..., landscape.entries]),
            values(points[..., landscape.means]),
        )
        found: list[tuple[Site, np.ndarray, list[str]]] = []
        for number, site in enumerate(problem.sites.values()):
            laws = [each.priors[number].descriptions() for each in problem.objectives]
            common = next((x for x in problem.common.priors if x.site == site), None)
            if site.name not in problem.shared:
                own = [text if common is None else "pooled" for each in laws for text in each]
                found.append((site._replace(dims=(places, *site.dims)), site.read(vectors), own))
            if common is not None:
                named = site._replace(name=site.name + MEAN * (site.name in problem.pooled))
                found.append((named, site.read(means), common.descriptions()))
        for prior in problem.common.pools:
            found.append((prior.site, prior.site.read(np.exp(log_sds)), prior.descriptions()))
        samples = dataset(
            {site.name: array for site, array, _ in found},
            [site for site, _, _ in found],
            made_by="epijax",
            method=self.method,
            free="\n".join(problem.free) + "\n",
            labels="\n".join(label for site, _, _ in found for label in site.labels),
            priors="\n".join(text for _, _, texts in found for text in texts),
            mode=self.fit.vectors.ravel(),
            found_mode=int(self.fit.converged),
        )
        predict = functools.partial(_predictive, problem, vectors, self.seed)
        return JointPosterior(samples, statistics, predict, problem)  # type: ignore[arg-type]


def _predictive(problem: JointProblem, vectors: np.ndarray, seed: int) -> dict[str, xr.Dataset]:
    """Each place's replicated data, under names like `Lazio: weekly cases`."""
    groups: dict[str, list[xr.Dataset]] = {}
    for number, (name, place) in enumerate(zip(problem.names, problem.places, strict=True)):
        own = predictive_groups(numpyro_model(place), vectors[:, :, number], seed + number)  # type: ignore[arg-type]
        for group, data in own.items():
            names = {
                x: f"{name}: {x}".replace("/", "-")
                for x in data.variables
                if x not in ("chain", "draw")
            }
            groups.setdefault(group, []).append(data.rename(names))
    return {group: xr.merge(each) for group, each in groups.items() if group != "prior"}


@program()
def _centred(density: JointDensity, points: Float[Array, "chain draw n"]) -> Any:
    return jax.vmap(jax.vmap(density.centred))(points)
