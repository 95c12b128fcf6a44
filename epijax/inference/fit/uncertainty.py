"""How well the data determine a fit, from the exact Jacobian at the optimum.

With Gauss-Newton's curvature H, the covariance of a likelihood's estimates is inv(H). For one
place's squared errors it is the sandwich inv(H) N inv(H), with N the covariance of the gradient by
HC3, which allows each point its own variance. Those of several places have one variance in all.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from epijax.datasets.text import listing
from epijax.inference.engine.arrowhead import Arrowhead
from epijax.inference.engine.empirical_bayes import Laplace
from epijax.inference.engine.gaussian import Gaussian
from epijax.inference.engine.objective import Objective, Vector
from epijax.inference.observation.outliers import stray_reports
from epijax.inference.observation.reporting import Estimated
from epijax.inference.parameters.priors import prior_curvature
from epijax.inference.problem import Problem, gathered
from epijax.model.base import Model
from epijax.runtime.errors import Diagnostic
from epijax.runtime.programs import program

Z95 = 1.96

_COLLINEAR = 0.95
_AUTOCORRELATED = 0.5
_OVERDISPERSED = 2.0
_NEGLECTED = 0.02
_MISSED = 4.0  # standard deviations, of a report of the total
_VAGUE = 100  # standard error, over the larger of a value and its typical range
_SATURATED = np.log(1e6)  # a logit beyond which a value is on its bound
_PROBES, _MOST_PROBED = (0.2, 0.5, 0.8), 16  # shares of a typical range, and how many values
_LISTED = 8


class Linearisation(NamedTuple):
    """One place near its optimum. The lists have one array for each term."""

    means: list[Any]
    residuals: list[Any]
    log_likelihoods: list[Any]
    information: Any
    slopes: Any
    jacobian: Any
    direct: Any
    prior: Any
    loss: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """A normal approximation around a fit. Values on a bound are held fixed, and have NaN.

    Attributes:
        laplace: Where a joint search ended, which has the curvature already.
    """

    problem: Problem
    vector: Float[np.ndarray, " size"]
    laplace: Laplace | None

    @functools.cached_property
    def places(self) -> list[Linearisation]:
        def of(objective: Objective, place: Problem, vector: np.ndarray) -> Linearisation:
            local = jax.device_get(_linearise(objective, vector))
            for by_term in (local.means, local.residuals, local.log_likelihoods):
                pairs = zip(by_term, place.objective.terms, strict=True)
                by_term[:] = [padded[: term.observed.size] for padded, term in pairs]
            return local

        vectors = self.vector[self.problem.space.entries]
        return [*map(of, own_objectives(self.problem), self.problem.places, vectors)]

    @property
    def predictions(self) -> list[Float[np.ndarray, " point"]]:
        """The fitted values of each target, in one place after another."""
        return [means for place in self.places for means in place.means]

    @property
    def residuals(self) -> list[Float[np.ndarray, " point"]]:
        """Standardised, and laid out as the `predictions`."""
        return [residuals for place in self.places for residuals in place.residuals]

    @property
    def point(self) -> Float[np.ndarray, " size"]:
        scale = self.problem.space.whole_scale
        return self.laplace.point if self.laplace else scale.points(self.vector)

    @functools.cached_property
    def on_bound(self) -> Bool[np.ndarray, " size"]:
        space, scale = self.problem.space, self.problem.space.whole_scale
        is_saturated = scale.is_logit & (self.point > _SATURATED)
        return is_saturated | (self.point == scale.points(space.bounds)).any(axis=0)

    @functools.cached_property
    def gaussian(self) -> Gaussian:
        """Of the point."""
        terms = [term for place in self.problem.places for term in place.objective.terms]
        is_known = np.repeat(
            [t.error.is_likelihood for t in terms], [t.observed.size for t in terms]
        )
        if self.laplace is None:
            return self._of_one_place(is_known)
        variance = 2 * self.laplace.loss / max(len(is_known) - len(self.vector), 1)
        return dataclasses.replace(
            self.laplace.marginal, dispersion=1 if is_known.all() else variance
        )

    @property
    def standard_errors(self) -> Float[np.ndarray, " size"]:
        return self._slopes * self._errors

    @property
    def intervals(self) -> Float[np.ndarray, "2 size"]:
        """Of 95%."""
        space, reach = self.problem.space, np.outer([-Z95, Z95], self._errors)
        with np.errstate(over="ignore"):
            return np.clip(space.whole_scale.values(self.point + reach), *space.bounds)

    @property
    def covariance(self) -> Float[np.ndarray, "size size"]:
        slopes = np.where(np.isnan(self._errors), np.nan, self._slopes)
        return self.gaussian.covariance(np.eye(len(slopes))) * np.outer(slopes, slopes)

    @property
    def correlation(self) -> Float[np.ndarray, "size size"]:
        return _correlation(self.covariance)

    def correlation_of(self, at: np.ndarray) -> Float[np.ndarray, "some some"]:
        """Of a few values, which costs in proportion to the places."""
        return _correlation(
            self.gaussian.covariance(1.0 * (np.arange(len(self.vector))[:, None] == at))
        )

    @property
    def log_likelihood(self) -> float:
        own = sum(each.sum() for place in self.places for each in place.log_likelihoods)
        return float(own + self._sums[1].sum())

    @property
    def degrees_of_freedom(self) -> float:
        """The values that the data determine: all, less tr(inv(H) P), P being the priors' part."""
        space, inverse = self.problem.space, self.gaussian.inverse.by_place()
        slopes, priors = self._slopes[space.entries], [place.prior for place in self.places]
        own = inverse[:, space.order[:, None], space.order] * slopes[:, None] * slopes[..., None]
        absorbed, local = np.sum(own * priors), len(space.local)
        if self.laplace:
            absorbed += np.sum(inverse * self.laplace.objective.pools_curvature)
            absorbed += np.sum(inverse[0, local:, local:] * self.laplace.expansion.curvature)
        variances = sum(not t.error.is_likelihood for x in self.problem.objectives for t in x.terms)
        return float(len(self.vector) + len(space.pools) + variances - absorbed)

    @functools.cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the estimates or their errors, in words for the user."""
        problem, blind = self.problem, self._without_gradient()
        labels = np.array(problem.space.place.labels)
        pairs = zip(problem.places, self.places, strict=True)
        return [
            *_listed(
                "These move the loss but have no gradient here, so the search could not fit them: "
                "{}. A switch such as `jnp.where(t < when, ...)` does that. Write it as a "
                "`Piecewise` or a `Window`, whose times have gradients.",
                labels[blind].tolist(),
            ),
            *self._parameter_warnings(blind[problem.space.columns]),
            *gathered({x.data.place: _report_warnings(x, local) for x, local in pairs}),
            *_listed(
                "The fit misses reports of the total by {} standard deviations: they disagree with "
                "the places' own data, or with the model.",
                [f"{abs(x):.0f}" for x in self._sums[0] if abs(x) > _MISSED],
            ),
        ]

    @functools.cached_property
    def _slopes(self) -> Float[np.ndarray, " size"]:
        return self.problem.space.whole_scale.slopes(self.point)

    @functools.cached_property
    def _errors(self) -> Float[np.ndarray, " size"]:
        """Of the point."""
        return np.where(self.on_bound | self.gaussian.held, np.nan, self.gaussian.variances**0.5)

    @functools.cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and log-likelihoods of the reports of the total."""
        if self.laplace is None or self.problem.total is None:
            return np.zeros(0), np.zeros(0)
        sums = self.laplace.expansion.places.sums.sum(axis=0)
        return jax.device_get(self.laplace.objective.common.judge_sums(sums))

    def _of_one_place(self, is_known: Bool[np.ndarray, " point"]) -> Gaussian:
        """Values without effect are held too."""
        space, (local,), slopes = self.problem.space, self.places, self._slopes
        jacobian, direct = slopes[:, None] * local.jacobian, np.outer(slopes, slopes) * local.direct
        curvature = jacobian * local.information @ jacobian.T + direct
        effect = np.diag(curvature) * np.ptp(space.warped(space.typical), axis=0) ** 2
        held, bounds = self.on_bound | ~(effect > 1e-18 * effect.max()), space.warped(space.bounds)
        parts = self.point, 0 * slopes, Arrowhead.dense(curvature), bounds, space.widths, held
        gaussian = Gaussian(*parts)
        if is_known.all():
            return gaussian
        leverage = local.information * np.sum(jacobian * gaussian.inverse.solve(jacobian), axis=0)
        squares = (local.slopes / (1 - leverage.clip(0, 0.9))) ** 2
        noise = jacobian * np.where(is_known, local.information, squares) @ jacobian.T + direct
        # The ridge keeps the unseen directions, whose gradient has no noise, from looking certain.
        root = np.linalg.cholesky(noise + np.diag(1e-12 * np.diag(noise) + 1e-300))
        return Gaussian(*parts, dispersion=0, further=gaussian.inverse.solve(root))

    def _without_gradient(self) -> Bool[np.ndarray, " n"]:
        """The model's values that move the first place's loss, though no derivative shows it."""
        problem, local = self.problem, self.places[0]
        box, objective = problem.places[0].space, own_objectives(problem)[0]
        vector, blind = self.vector[problem.space.entries[0]], np.zeros(len(box.labels), bool)
        unseen = ~local.jacobian.any(axis=1) & ~local.prior.any(axis=1)
        for index in np.flatnonzero(unseen[: problem.selection.size])[:_MOST_PROBED]:
            for share in _PROBES:
                moved = vector.copy()
                moved[index] = box.from_unit(np.full(len(vector), share))[index]
                loss = float(_linearise(objective, moved).loss)
                blind[index] |= abs(loss - local.loss) > 1e-9 * abs(local.loss)
        return blind

    def _parameter_warnings(self, blind: Bool[np.ndarray, " size"]) -> list[str]:
        problem, space, vector = self.problem, self.problem.space, self.vector
        labels = np.array(space.labels)
        # No noise beyond counting, or nobody in a state that the data left open, is a fair finding.
        spreads = [x for term in problem.objectives[0].terms for x in term.spread[:1]]
        nil = problem.free[len(problem.stated) :]
        nil += [source.site.name for source in spreads if isinstance(source, Estimated)]
        is_fair = space.mask(nil)[space.columns] & (self.point == self.gaussian.bounds[0])
        pressed = [at for at in space.rows if self.on_bound[at] and not is_fair[at]]
        pairs = [f"{labels[i]} and {labels[j]} ({x:+.3f})" for (i, j), x in self._collinear()]
        usual = np.maximum(np.ptp(space.typical, axis=0), np.abs(vector))
        return [
            *_listed(
                f"{len(pressed)} of {len(labels)} values lie on a bound: {{}}. The data push them "
                "further than the model allows, so do not read them as estimates.",
                [f"{labels[at]} = {vector[at]:g}" for at in pressed],
            ),
            *_listed(
                "These have no effect on the fit, so their values are arbitrary: {}.",
                labels[self.gaussian.held & ~self.on_bound & ~blind].tolist(),
            ),
            *_listed(
                "The data do not determine {}. Share or pool them.",
                labels[(self.standard_errors > _VAGUE * usual) & problem.is_joint].tolist(),
            ),
            *map(
                Diagnostic,
                _listed(
                    "Collinear pairs, which the data determine only in combination: {}.", pairs
                ),
            ),
        ]

    def _collinear(self) -> list[tuple[tuple[int, int], float]]:
        """Within a place. Bounds are ignored, as collinearity often drives a value onto one."""
        space = self.problem.space
        free = dataclasses.replace(self.gaussian, held=False).inverse.by_place()
        correlations = np.triu(_correlation(free[:, space.order[:, None], space.order]), k=1)
        pairs = {
            (space.entries[place, i], space.entries[place, j]): correlations[place, i, j]
            for place, i, j in np.argwhere(np.abs(correlations) > _COLLINEAR)
        }
        return sorted(pairs.items(), key=lambda pair: -abs(pair[1]))


def own_objectives(problem: Problem) -> list[Objective]:
    """Each place's, without the priors that count once for all."""
    return problem.joint_objective.objectives if problem.is_joint else problem.objectives


def judge(problem: Problem, model: Model | None = None) -> tuple[float, list[np.ndarray]]:
    """`Problem.loss` and each target's predictions, from `Uncertainty`'s compiled program."""
    local = jax.device_get(_linearise(*problem.posed_at(model)))
    return float(local.loss), local.means


def compile_linearisation(problem: Problem) -> None:
    """For `meanwhile`."""
    _linearise(own_objectives(problem)[0], problem.places[0].space.present)


def autocorrelation(residuals: Float[np.ndarray, " point"]) -> float:
    """The correlation of each residual with the one before."""
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300))


@program()
def _linearise(objective: Objective, vector: Vector) -> Linearisation:
    means, jacobian = objective.sensitivities(vector)
    points = [(t, mean, t.noise(vector)) for t, mean in zip(objective.terms, means, strict=True)]
    loss, slopes = jax.value_and_grad(objective.score)(means, vector)
    return Linearisation(
        means=means,
        residuals=[term.residuals(mean, noise) for term, mean, noise in points],
        log_likelihoods=[term.log_likelihoods(mean, noise) for term, mean, noise in points],
        information=jnp.concatenate([term.information(*at) for term, *at in points]),
        slopes=jnp.concatenate(slopes),
        jacobian=objective.informative(jacobian, means, vector),
        direct=objective.direct_information(means, vector),
        prior=prior_curvature(objective.priors, vector),
        loss=loss,
    )


def _correlation(covariance: Float[np.ndarray, "*place n n"]) -> Float[np.ndarray, "*place n n"]:
    sds = np.sqrt(np.einsum("...ii->...i", covariance))
    with np.errstate(invalid="ignore"):
        return covariance / sds[..., None] / sds[..., None, :]


def _listed(text: str, items: list[str]) -> list[str]:
    """The warning about these items, if there are any."""
    return [listing(items, _LISTED, longest=200).join(text.rsplit("{}", 1))] if items else []


def _report_warnings(place: Problem, local: Linearisation) -> dict[str, str]:
    """By what each is about."""
    found, shares = {}, {}
    each = zip(place.targets, place.objective.terms, local.means, local.residuals, strict=True)
    for target, term, mean, errors in each:
        label, negative = target.label, np.sum(mean < -1e-6 * np.abs(mean).max())
        if term.error.unit is not None and negative:
            found[f"negative {label}"] = (
                f"The model predicts a negative {label} at {negative} point(s), which cannot be "
                "observed. Check the model and its bounds."
            )
        if len(errors) > 10 and (rho := autocorrelation(errors)) > _AUTOCORRELATED:
            factor = np.sqrt(min((1 + rho) / (1 - rho), len(errors)))
            found[f"autocorrelated {label}"] = (
                f"The residuals of {label} are autocorrelated ({rho:.3f} at lag 1), so the "
                f"standard errors are too small, by a factor of up to {factor:.0f}."
            )
        if target.error == "poisson" and (ratio := np.mean(errors**2)) > _OVERDISPERSED:
            found[f"overdispersed {label}"] = (
                f"{label} varies {ratio:.0f} times more than Poisson counts, so the standard "
                "errors are too small. Use the negative-binomial error."
            )
        if text := stray_reports(term, mean, place.model):
            found[f"stray {label}"] = text
        if target.error == "share":  # as such, a rare outcome counts for next to nothing
            shares[label] = target.weight * errors @ errors
    total = sum(shares.values())
    return found | {
        f"neglected {label}": f"This objective hardly weighs {label}: {loss / total:.1%} of the "
        'loss. The rates that govern it can come out absurd. error = "scaled" weighs all targets '
        "alike."
        for label, loss in shares.items()
        if loss < _NEGLECTED * total
    }
