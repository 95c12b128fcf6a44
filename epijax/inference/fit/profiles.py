"""The loss along one value, with all the others refitted: profile likelihoods and lags."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from epijax.inference.engine.descent import minimise
from epijax.inference.fit.multistart import Fit, fit
from epijax.model.parameters import field_name
from epijax.runtime.errors import unknown
from epijax.runtime.progress import track

THRESHOLD = 3.841459
"""The 95% point of chi-squared with one degree of freedom."""
_REACH = 3.5  # standard errors


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """Twice the drop in log-likelihood (`deviance`) when one parameter is held at `values`."""

    name: str
    values: Float[np.ndarray, " point"]
    deviance: Float[np.ndarray, " point"]

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval. If the profile never rises that far, it ends where the values do."""
        root, best = np.sqrt(np.maximum(self.deviance, 0)), np.argmin(self.deviance)
        sides = (slice(best, None, -1), slice(best, None))
        lower, upper = (
            np.interp(np.sqrt(THRESHOLD), np.maximum.accumulate(root[side]), self.values[side])
            for side in sides
        )
        return float(lower), float(upper)


def profile(best: Fit, name: str, *, points: int = 8) -> Profile:
    """The profile likelihood of one estimate, such as `"mu[0]"`, at `points` values each side.

    Squared errors are not a likelihood, so their profile is scaled to agree with the standard
    errors near the optimum.
    """
    space = best.problem.space
    if name not in space.labels:
        raise unknown("estimate", name, space.labels)
    index = space.labels.index(name)
    unit, error = _scales(best, index)
    is_log = space.log[index]
    values, losses = [best.vector[index]], [best.loss]
    for direction, bound in zip((-1, 1), space.bounds[:, index], strict=True):
        vector, stride, height = best.vector.copy(), _REACH * error / points, 0.0
        for _ in range(3 * points):
            if vector[index] == bound:
                break
            move = direction * stride
            moved = vector[index] * np.exp(move) if is_log else vector[index] + move
            vector[index] = np.clip(moved, *space.bounds[:, index])
            bounds = np.where(np.arange(len(vector)) == index, vector, space.bounds)
            found = minimise(best.problem.objective, space, vector[None], bounds)
            vector = found.vector[0].copy()
            values.append(vector[index])
            losses.append(found.loss[0])
            before, height = height, np.sqrt(2 * max(losses[-1] - best.loss, 0) / unit)
            if not height < _REACH:
                break
            # Aim for even steps in height, whether the profile is flat or steep.
            stride /= np.clip(abs(height - before) * points / _REACH, 0.5, 2)
    order = np.argsort(values)
    return Profile(name, np.array(values)[order], 2 * (np.array(losses)[order] - best.loss) / unit)


def _scales(best: Fit, index: int) -> tuple[float, float]:
    """The loss that counts as one unit of log-likelihood, and a rough error on its own scale."""
    uncertainty, unit = best.uncertainty, 1.0
    variances = np.diag(uncertainty.covariance)
    varied = np.isfinite(variances)
    if varied.any() and not all(t.error.is_likelihood for t in best.problem.objective.terms):
        naive = np.diag(np.linalg.pinv(uncertainty.curvature[np.ix_(varied, varied)]))
        ratios = variances[varied] / naive
        unit = ratios[varied[:index].sum()] if varied[index] else np.median(ratios)
    space = best.problem.space
    width = np.ptp(space.warped(space.typical)[:, index])
    alone = unit / (uncertainty.curvature[index, index] + 1e-300)
    error = np.sqrt(variances[index] if varied[index] else alone)
    return unit, min(error / (best.vector[index] if space.log[index] else 1), width)


def fit_lags(
    best: Fit, names: Sequence[str], lags: Sequence[int], *, seed: int = 0
) -> dict[int, Fit]:
    """Refit with each of `lags` as that of the named series."""
    problem, rng = best.problem, np.random.default_rng(seed)
    present = float(getattr(problem.model, field_name(problem.model, names[0])).lag)
    fits: dict[int, Fit] = {}
    # Work outwards, so that each fit can start from its neighbour's.
    for lag in track(sorted(lags, key=lambda lag: abs(lag - present)), "Trying lags", len(lags)):
        nearest = fits[min(fits, key=lambda other: abs(other - lag))] if fits else best
        starts = np.vstack([nearest.vector, problem.starts(rng, 7)])
        model = problem.model.set(**{f"{name}.lag": lag for name in names})
        fits[lag] = fit(problem.replace(model=model), starts=starts)
    return dict(sorted(fits.items()))
