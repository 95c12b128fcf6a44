"""The loss along one value, with all the others refitted: profile likelihoods and lags."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from epijax.inference.engine.descent import minimise
from epijax.inference.fit.multistart import fit_near
from epijax.inference.fit.result import Fit
from epijax.inference.parameters.space import POOL, SHARED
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
    errors near the optimum. Among several places a name means its shared value or its pool's mean,
    and `"mu[0] (Lazio)"` one place's. The pools' standard deviations are held at their estimates.
    """
    space, scale, laplace = best.problem.space, best.problem.space.whole_scale, best.laplace
    known = [x for x in (name, f"{name} ({SHARED})", f"{name} ({POOL})") if x in space.labels]
    if not known:
        raise unknown("estimate", name, space.labels)
    index = space.labels.index(known[0])
    objective, lowest = (
        (laplace.objective, laplace.loss) if laplace else (best.problem.objective, best.loss)
    )
    (unit, error), is_held = _scales(best, index), np.arange(len(best.vector)) == index
    values, losses = [best.vector[index]], [lowest]
    for direction, bound in zip((-1, 1), space.bounds[:, index], strict=True):
        vector, stride, height = best.vector, _REACH * error / points, 0.0
        for _ in range(3 * points):
            if np.isclose(vector[index], bound, rtol=1e-14, atol=0):
                break
            moved = np.clip(scale.values(scale.points(vector) + direction * stride), *space.bounds)
            vector = np.where(is_held, moved, vector)
            found = minimise(
                objective, space, vector[None], np.where(is_held, vector, space.bounds)
            )
            vector = found.vector[0]
            values.append(vector[index])
            losses.append(found.loss[0])
            before, height = height, np.sqrt(2 * max(losses[-1] - lowest, 0) / unit)
            if not height < _REACH:
                break
            # Aim for even steps in height, whether the profile is flat or steep.
            stride /= np.clip(abs(height - before) * points / _REACH, 0.5, 2)
    order = np.argsort(values)
    return Profile(name, np.array(values)[order], 2 * (np.array(losses)[order] - lowest) / unit)


def _scales(best: Fit, index: int) -> tuple[float, float]:
    """The loss that counts as one unit of log-likelihood, and a rough error of the point."""
    space, gaussian, unit = best.problem.space, best.uncertainty.gaussian, 1.0
    varied = np.isfinite(best.uncertainty.standard_errors)
    if varied.any() and gaussian.dispersion != 1:
        naive = dataclasses.replace(gaussian, dispersion=1, further=None)
        ratios = gaussian.variances / naive.variances
        unit = ratios[index] if varied[index] else np.median(ratios[varied])
    alone = unit / (gaussian.curvature.diagonal[index] + 1e-300)
    width = np.ptp(space.whole_scale.points(space.typical)[:, index])
    return unit, np.fmin(np.sqrt(gaussian.variances[index] if varied[index] else alone), width)


def fit_lags(
    best: Fit, names: Sequence[str], lags: Sequence[int], *, seed: int = 0
) -> dict[int, Fit]:
    """Refit with each of `lags` as that of the named series."""
    problem, rng = best.problem, np.random.default_rng(seed)
    models = [place.model for place in problem.places]
    present = float(getattr(models[0], field_name(models[0], names[0])).lag)
    fits: dict[int, Fit] = {}
    # Work outwards, so that each fit can start from its neighbour's.
    for lag in track(sorted(lags, key=lambda lag: abs(lag - present)), "Trying lags", len(lags)):
        nearest = fits[min(fits, key=lambda other: abs(other - lag))] if fits else best
        lagged = [model.set(**{f"{name}.lag": lag for name in names}) for model in models]
        posed = problem.replace(model=lagged if problem.is_joint else lagged[0])
        fits[lag] = fit_near(posed, nearest.vector, rng, 7)
    return dict(sorted(fits.items()))
