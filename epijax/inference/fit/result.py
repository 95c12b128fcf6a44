"""What `fit` returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from epijax.estimates.estimate import Estimate
from epijax.inference.engine.empirical_bayes import Laplace
from epijax.inference.estimates import Sample, estimate_at
from epijax.inference.fit.uncertainty import Z95, Uncertainty
from epijax.inference.parameters.sites import Site
from epijax.inference.parameters.space import SHARED
from epijax.inference.problem import Problem, gathered
from epijax.model.base import Model
from epijax.model.estimated import Wanted
from epijax.model.forward import ForwardLooking
from epijax.model.plausibility import doubts
from epijax.model.randomness import randomness_warnings
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import Diagnostic, InputError, prefixed
from epijax.solve.simulation import dynamic_outputs, simulate, simulate_from

if TYPE_CHECKING:
    import pandas as pd

_AGREEMENT = 1e-5  # relative difference between losses that count as the same optimum


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The best values found for a problem.

    Attributes:
        problem: What was fitted.
        vector: The estimates, as the problem's `space` orders them.
        loss: The loss at the estimates. With pools it is what their standard deviations minimise:
            the negative log marginal posterior by Laplace, up to a constant.
        converged: Whether the best descent stopped on its tolerance.
        losses: Where each start ended, lowest first; infinite if the model failed there.
        laplace: Where a joint search ended.
        iterations: How many steps that took.
    """

    problem: Problem
    vector: Float[np.ndarray, " size"]
    loss: float
    converged: bool
    losses: Float[np.ndarray, " start"]
    laplace: Laplace | None = None
    iterations: int | None = None

    @property
    def vectors(self) -> Float[np.ndarray, "place n"]:
        """Each place's values, shared ones included, as its own problem orders them."""
        return self.vector[self.problem.space.entries]

    @functools.cached_property
    def models(self) -> list[Model]:
        """Each place's model with the estimates in place, over its own window."""
        return self.models_at(self.vectors)

    @functools.cached_property
    def trajectories(self) -> list[Trajectory]:
        return [simulate(model) for model in self.models]

    @property
    def model(self) -> Model:
        """The model of the one place."""
        return self._one("models")[0]

    @property
    def trajectory(self) -> Trajectory:
        return self._one("trajectories")[0]

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """Standard errors and correlations, with the reasons to doubt them."""
        return Uncertainty(self.problem, self.vector, self.laplace)

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, "*place segment"]]:
        """The estimates of the model's parameters by name. `to_frame` has the targets' too.

        Several places are the first axis, unless a value is shared.
        """
        return {name: self.values_at(self.problem.sites[name]) for name in self.problem.free}

    @property
    def standard_errors(self) -> dict[str, Float[np.ndarray, "*place segment"]]:
        """As `parameters`. They include the doubt about any pools."""
        sites, errors = self.problem.sites, self.uncertainty.standard_errors
        return {name: self.values_at(sites[name], errors) for name in self.problem.free}

    @property
    def log_likelihood(self) -> float:
        """Of the data in their own units, with all constants and without weights or priors.

        Squared errors count as normal ones, of the variance that fits best.
        """
        return self.uncertainty.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion. A value counts for less where a prior, walk or pool determines it."""
        return 2 * (self.uncertainty.degrees_of_freedom - self.log_likelihood)

    @property
    def agreeing(self) -> int:
        """How many starts reached this loss."""
        return agreeing(self.losses)

    @property
    def on_bound(self) -> list[str]:
        space = self.problem.space
        return [space.labels[at] for at in space.rows if self.uncertainty.on_bound[at]]

    @property
    def warnings(self) -> list[str]:
        """Everything that a reader of the estimates should be told."""
        warnings = [*randomness_warnings(self.problem.places[0].model), *self.problem.doubts]
        if not self.converged:
            warnings.append("The search did not converge: these are not the best values.")
        if self.agreeing == 1 < len(self.losses):
            warnings.append("Only one start reached this loss, so a better fit may exist.")
        if failed := np.isinf(self.losses).sum():
            warnings.append(Diagnostic(f"The model could not be solved at {failed} of the starts."))
        return warnings + self._of_paths + self.uncertainty.warnings

    @functools.cached_property
    def _of_paths(self) -> list[str]:
        # Several places may be parts of one economy, and have none of their own.
        is_part = self.problem.is_joint and isinstance(self.models[0], ForwardLooking)
        outputs, found = dynamic_outputs(self.models[0]) if is_part else None, {}
        for name, model in zip(self.problem.names, self.models, strict=True):
            run, _ = simulate_from(model, None, outputs=outputs)
            found[name] = doubts(model, run) if run.ok else []
        return gathered(found)

    def to_frame(self) -> "pd.DataFrame":
        """Each estimate with its standard error and 95% interval, which are NaN on a bound.

        The interval is that on the scale on which the value moves. Several places add the level
        `place` to the index: shared values come first, under `all`, and then the pools' means,
        under `pool`.
        """
        import pandas as pd

        space, uncertainty = self.problem.space, self.uncertainty
        lower, upper = uncertainty.intervals
        columns = {"estimate": self.vector, "standard_error": uncertainty.standard_errors}
        columns |= {"lower": lower, "upper": upper, "on_bound": uncertainty.on_bound}
        labels = pd.Index(space.place.labels, name="parameter")[space.columns]
        if not self.problem.is_joint:
            return pd.DataFrame(columns, labels)
        index = pd.MultiIndex.from_arrays([pd.Index(space.owners, name="place"), labels])
        return pd.DataFrame(columns, index).iloc[space.rows]

    @property
    def pools(self) -> "pd.DataFrame":
        """Each pool's `centre` in the value's own unit, and its `sd` on its `scale`.

        The sd has a 95% interval. The steps of a walk have no centre.
        """
        import pandas as pd

        space, rows = self.problem.space, {}
        for number, pool in enumerate(space.pools):
            assert self.laplace is not None
            error = np.linalg.norm(self.laplace.scoring.root[number])
            entry = pool.contrasts[0].argmax()
            sds = np.exp(
                self.laplace.objective.log_sds[number] + Z95 * error * np.array([0, -1, 1])
            )
            centre = np.nan if pool.entry is None else self.vector[space.means[entry]]
            scale = ("linear", "log", "logit")[np.isfinite(space.scale.ends[:, entry]).sum()]
            rows[pool.label] = centre, scale, *sds
        columns = ["centre", "scale", "sd", "sd_lower", "sd_upper"]
        return pd.DataFrame([*rows.values()], pd.Index([*rows], name="parameter"), columns)

    @functools.cached_property
    def reports(self) -> "pd.DataFrame":
        """A row for each report: its place, target, time and group, and the data beside the fit."""
        places, fitted = self.uncertainty.places, np.concatenate(self.uncertainty.predictions)
        logs = np.concatenate([each for place in places for each in place.log_likelihoods])
        own = self.problem.reports().iloc[: len(fitted)]  # those of the total are in `surveys`
        return own.assign(fitted=fitted, log_likelihood=logs)

    @functools.cached_property
    def surveys(self) -> "pd.DataFrame":
        """What each survey of the total would have found in each place, with a 95% interval.

        The first row of each is that of the whole, which alone has an `observed` share.
        """
        import pandas as pd

        if self.laplace is None or self.problem.total is None:
            return pd.DataFrame()
        objective = self.laplace.objective
        places = self.laplace.expansion.places
        problem = self.problem
        order, people, own = problem.space.order, problem.populations, places.sums_slopes
        slopes = objective.summed(problem.space.entries, own)
        covariances = self.uncertainty.gaussian.by_place[:, order[:, None], order]
        counts = np.vstack([places.sums.sum(axis=0), places.sums])
        whole = np.diag(self.laplace.conditional.covariance(slopes))
        errors = np.sqrt(np.vstack([whole, np.einsum("pir,pij,pjr->pr", own, covariances, own)]))
        frames, column = [], 0
        for term in objective.common.sums:
            for at, tested in enumerate(np.asarray(getattr(term.error, "tested", ()))):
                count, error = counts[:, column + at], errors[:, column + at]
                share = count / tested / np.append(1, people / people.sum())
                reach = np.exp(Z95 * error / np.maximum(count, 1e-300))
                survey = f"{term.label} to {term.dates(problem.places[0].model)[at]}"
                frame = pd.DataFrame({"survey": survey, "place": [SHARED, *problem.names]})
                frame.loc[0, "observed"] = float(term.observed[at]) / tested
                frames.append(
                    frame.assign(estimate=share, lower=share / reach, upper=share * reach)
                )
            column += term.observed.size
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def draws(self, count: int, *, seed: int = 0) -> Float[np.ndarray, "count place n"]:
        """`vectors` from the Laplace approximation, for `models_at`."""
        return self._sample(count, seed).vectors[1:]

    def _sample(self, count: int, seed: int) -> Sample:
        space, vectors = self.problem.space, self.vector[None]
        log_sds = np.array([self.laplace.objective.log_sds if self.laplace else []])
        if count:
            objective, gaussian = self.problem.joint_objective, self.uncertainty.gaussian
            laplace = self.laplace or Laplace(objective, objective.expand(gaussian.mode))
            drawn = laplace.draw(gaussian, np.random.default_rng(seed), count)
            values = np.clip(space.whole_scale.values(drawn.points), *space.bounds)
            vectors, errors = np.vstack([vectors, values]), np.zeros((count, 0))
            if space.pools:
                errors = drawn.scores @ laplace.scoring.root.T
            log_sds = np.vstack([log_sds, log_sds + errors])
        return Sample(vectors[:, space.entries], vectors[:, space.means], np.exp(log_sds))

    def _estimate(self, wanted: Wanted) -> Estimate:
        return estimate_at(
            self.problem,
            self._sample(wanted.draws, wanted.seed),
            wanted,
            origin="the fit's normal approximation",
            warnings=lambda: prefixed("Fit: ", self.warnings),
        )

    def models_at(self, vectors: Float[np.ndarray, "place n"]) -> list[Model]:
        return self.problem.models_at(vectors)

    def _one(self, plural: str) -> list:
        if self.problem.is_joint:
            raise InputError(f"A joint fit has one for each place. Use `{plural}`.")
        return getattr(self, plural)

    def values_at(self, site: Site, vector: np.ndarray | None = None) -> np.ndarray:
        """A site's estimates, or its part of another whole vector. A number has shape (1,)."""
        vectors = self.vectors if vector is None else vector[self.problem.space.entries]
        values = site.read(vectors).reshape(len(vectors), *(site.shape or (1,)))
        return (
            values if self.problem.is_joint and site.name not in self.problem.shared else values[0]
        )

    def __repr__(self) -> str:
        how = f"{self.agreeing} of {len(self.losses)} starts agree"
        how = f"{len(self.vectors)} places" if self.problem.is_joint else how
        return f"Fit(loss={self.loss:.8g}, converged={self.converged}, {how})"


def is_same_loss(loss: float | np.ndarray, best: float) -> np.ndarray:
    # The floor is for exact fits, whose losses are all rounding error.
    return np.isclose(loss, best, rtol=_AGREEMENT, atol=1e-24)


def agreeing(losses: np.ndarray) -> int:
    return int(is_same_loss(losses, losses.min()).sum())
