"""`fit` for several places together."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from epijax.inference.initial_state import with_estimates
from epijax.inference.joint.draws import draw
from epijax.inference.joint.landscape import Landscape
from epijax.inference.joint.problem import JointProblem
from epijax.inference.joint.search import Optimum, search
from epijax.inference.joint.starts import first_points, points_of
from epijax.model.base import Model
from epijax.model.trajectory import Trajectory
from epijax.solve.simulation import simulate

if TYPE_CHECKING:
    import pandas as pd

SHARED, POOL = "all", "pool"
"""In a table's column of places: a shared value, and a pool's mean or standard deviation."""

_EDGE = 1e-6  # of the distance between its bounds, within which a value is on one
_Z95 = 1.96
_LISTED = 8


@dataclasses.dataclass(frozen=True, eq=False)
class JointFit:
    """The mode of a joint problem, at the estimated standard deviations of its pools.

    Attributes:
        problem: What was fitted.
        converged: Whether the search stopped on its tolerance.
        iterations: How many steps all places made together.
    """

    problem: JointProblem
    optimum: Optimum
    converged: bool
    iterations: int

    @property
    def loss(self) -> float:
        """The sum over places and priors. With pools it is what their standard deviations
        minimise: the negative log marginal posterior by Laplace, up to a constant."""
        optimum = self.optimum
        if not self.problem.pooled:
            return optimum.loss
        sizes = len(self.problem.places) * self.problem.roles.members.sum(axis=0)
        pools = sizes @ optimum.log_sds + self.problem.common.pools_loss(optimum.log_sds)
        return optimum.loss + float(pools) - optimum.inverse.log_volume

    @property
    def vectors(self) -> Float[np.ndarray, "place n"]:
        """Each place's values, shared ones included, as its own problem orders them."""
        return self.problem.roles.transform.values(self.optimum.point[self._entries])

    @property
    def means(self) -> Float[np.ndarray, " n"]:
        """The first of `vectors`, with the pools' means instead of its pooled values."""
        return self.problem.roles.transform.values(self.optimum.point[self.optimum.landscape.means])

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, "..."]]:
        """The estimates of the model's parameters. Places are first, unless a value is shared."""
        return self._by_name(self.vectors)

    @property
    def standard_errors(self) -> dict[str, Float[np.ndarray, "..."]]:
        """As `parameters`. They include the doubt about the pools."""
        return self._by_name(self._table(self._entries)["standard_error"])

    @functools.cached_property
    def models(self) -> list[Model]:
        """Each place's model with the estimates in place, over its own window."""
        return self.models_at(self.vectors)

    @functools.cached_property
    def trajectories(self) -> list[Trajectory]:
        return [simulate(model) for model in self.models]

    @property
    def predictions(self) -> list[list[Float[np.ndarray, " point"]]]:
        """Each place's expected reports, for each target."""
        padded = np.cumsum([term.observed.size for term in self.problem.objectives[0].terms])
        pairs = zip(self.optimum.reading.places.means, self.problem.places, strict=True)
        return [
            [
                x[: t.observed.size]
                for x, t in zip(np.split(row, padded), p.objective.terms, strict=False)
            ]
            for row, p in pairs
        ]

    @property
    def pools(self) -> "pd.DataFrame":
        """Each pool's `centre` in the value's own unit, and its `sd` on its `scale`.

        The sd has a 95% interval. The steps of a walk have no centre.
        """
        import pandas as pd

        roles, optimum, rows = self.problem.roles, self.optimum, {}
        errors = np.linalg.norm(optimum.pools_root, axis=1)
        for pool, log_sd, error in zip(roles.pools, optimum.log_sds, errors, strict=True):
            entry = int(np.argmax(pool.contrasts[0]))
            centre = np.nan if pool.entry is None else self.means[entry]
            sds = np.exp(log_sd + _Z95 * error * np.array([0, -1, 1]))
            rows[pool.label] = centre, roles.scale_name(entry), *sds
        columns = ["centre", "scale", "sd", "sd_lower", "sd_upper"]
        return pd.DataFrame([*rows.values()], pd.Index([*rows], name="parameter"), columns)

    @property
    def on_bound(self) -> list[str]:
        table = self.to_frame()
        return [f"{label} ({place})" for place, label in table.index[table["on_bound"]]]

    @property
    def warnings(self) -> list[str]:
        """Everything that a reader of the estimates should be told."""
        warnings = self.problem.gathered([place.doubts for place in self.problem.places])
        if not self.converged:
            warnings.append("The search did not converge: these are not the best values.")
        if pressed := self.on_bound:
            warnings.append(
                f"{len(pressed)} values lie on a bound: {_listing(pressed)}. The data push them "
                "further than the model allows, so do not read them as estimates."
            )
        table, widths = self.to_frame(), np.ptp(self.problem.space.typical, axis=0)
        usual = table.index.get_level_values(1).map(
            dict(zip(self.problem.space.labels, widths, strict=True))
        )
        is_vague = table["standard_error"] > 100 * np.maximum(usual, table["estimate"].abs())
        if vague := [f"{label} ({place})" for place, label in table.index[is_vague]]:
            warnings.append(f"The data do not determine {_listing(vague)}. Share or pool them.")
        return warnings

    def to_frame(self) -> "pd.DataFrame":
        """Each estimate with its standard error and 95% interval, by place and parameter.

        Shared values come first, under the place `all`, and then the pools' means, under `pool`.
        """
        return self._frame.copy()

    def headline(self) -> "pd.DataFrame":
        """The rows of `to_frame` for the model's shared values and pools' means: of an array its
        first element, and of a walk also the level that it reverts to."""
        sites, table = self.problem.sites, self._frame
        names = [x for name in self.problem.free for x in (name, f"{name} level") if x in sites]
        rows = [(kind, sites[name].labels[0]) for name in names for kind in (SHARED, POOL)]
        return table.loc[[row for row in rows if row in table.index]].droplevel("place")

    def draws(self, count: int, *, seed: int = 0) -> Float[np.ndarray, "count place n"]:
        """`vectors` from the Laplace approximation, for `models_at`."""
        points = draw(self.optimum, np.random.default_rng(seed), count).points
        return self.problem.roles.transform.values(points[:, self._entries])

    def models_at(self, vectors: Float[np.ndarray, "place n"]) -> list[Model]:
        objective = self.problem.objectives[0]
        fields = [entry.address.field for entry in objective.selection.entries]
        fields += ["initial_recovered"] if objective.remainder else []
        each = zip(self.problem.places, vectors, self.problem.days, strict=True)
        models = [(place.objective.model_at(vector), days) for place, vector, days in each]
        return [with_estimates(x if x.days == n else x.set(days=n), fields) for x, n in models]

    @functools.cached_property
    def covariances(self) -> Float[np.ndarray, "place n n"]:
        """Of each place's values, on the scales on which they move."""
        order = self.problem.roles.order
        return self._covariances[:, order[:, None], order]

    @functools.cached_property
    def _covariances(self) -> np.ndarray:
        """Squared errors are taken to be normal, with one variance in all places."""
        terms = [term for place in self.problem.places for term in place.objective.terms]
        if all(term.error.is_likelihood for term in terms):
            return self.optimum.covariances()
        left = max(sum(term.observed.size for term in terms) - len(self.optimum.point), 1)
        return self.optimum.covariances() * 2 * self.optimum.loss / left

    @functools.cached_property
    def _frame(self) -> "pd.DataFrame":
        import pandas as pd

        roles, labels = self.problem.roles, pd.Index(self.problem.space.labels, name="parameter")
        common = pd.DataFrame(self._table(self.optimum.landscape.means), labels)
        frames = [common[roles.is_shared], common[roles.is_pooled]]
        table = self._table(self._entries)
        for place in range(len(self.problem.places)):
            own = pd.DataFrame({name: x[place] for name, x in table.items()}, labels)
            frames.append(own[~roles.is_shared])
        return pd.concat(frames, keys=[SHARED, POOL, *self.problem.names], names=["place"])

    @property
    def _entries(self) -> np.ndarray:
        return self.optimum.landscape.entries

    def _table(self, entries: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of `to_frame`, for positions in the joint point in the shape of vectors."""
        landscape, transform = self.optimum.landscape, self.problem.roles.transform
        variances = np.zeros(len(self.optimum.point))
        variances[landscape.positions] = np.einsum("pii->pi", self._covariances)
        points, on_bound = self.optimum.point[entries], self._on_bound(entries)
        errors = np.where(on_bound, np.nan, np.sqrt(np.maximum(variances[entries], 0)))
        reach = np.clip(
            points + np.multiply.outer([-_Z95, _Z95], errors), *landscape.bounds[:, entries]
        )
        with np.errstate(over="ignore"):
            lower, upper = np.sort(transform.values(reach), axis=0)
        slopes = np.abs(transform.values(points + 1e-20j).imag) / 1e-20  # the complex step
        columns = {"estimate": transform.values(points), "standard_error": slopes * errors}
        return columns | {"lower": lower, "upper": upper, "on_bound": on_bound}

    def _on_bound(self, entries: np.ndarray) -> Bool[np.ndarray, "..."]:
        transform, points = self.problem.roles.transform, self.optimum.point[entries]
        saturated = np.logical_and(transform.below, transform.above) & (points > -np.log(_EDGE))
        return saturated | (points == self.optimum.landscape.bounds[:, entries]).any(axis=0)

    def _by_name(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        split = self.problem.objectives[0].selection.split(vectors)
        return {name: x[0] if name in self.problem.shared else x for name, x in split.items()}

    def __repr__(self) -> str:
        places = len(self.problem.places)
        return f"JointFit({places} places, loss={self.loss:.8g}, converged={self.converged})"


def fit_joint(
    problem: JointProblem, starts: int, seed: int, near: JointFit | None = None
) -> JointFit:
    """From each place's own best fit out of `starts`; or from `near`, if it has the same values."""
    landscape, parts = Landscape(problem), ("names", "sites", "shared", "pooled")
    if near and all(getattr(problem, part) == getattr(near.problem, part) for part in parts):
        point = landscape.joined(points_of(problem, near.vectors))
        point[landscape.common] = points_of(problem, near.means)[problem.roles.common]
        return JointFit(problem, *search(landscape, point, near.optimum.log_sds))
    return JointFit(
        problem, *search(landscape, landscape.joined(first_points(problem, starts, seed)))
    )


def _listing(items: list[str]) -> str:
    more = f", and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more
