"""How well the data determine the estimates, from the exact Jacobian at the optimum."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from epijax.inference.engine.objective import Objective, Vector
from epijax.inference.observation.reporting import Estimated
from epijax.inference.parameters.priors import prior_curvature
from epijax.inference.problem import Problem
from epijax.model.base import Model
from epijax.runtime.programs import program

_COLLINEAR = 0.95
_AUTOCORRELATED = 0.5
_OVERDISPERSED = 2.0
_NEGLECTED = 0.02
_PROBES, _MOST_PROBED = (0.2, 0.5, 0.8), 16  # shares of a typical range, and how many values
_UNSEEN = 1e-12  # information in a direction, as a share of that in a typical one


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """A normal approximation around a fit. Values on a bound are held fixed, and have NaN.

    Attributes:
        covariance: The inverse information for a likelihood. For squared errors, the sandwich
            estimate HC3, which allows each point its own variance.
        curvature: The Gauss-Newton curvature of the loss.
        predictions: The fitted values of each target.
        residuals: The standardised residuals of each target.
        log_likelihood: Of the data at the fit, with all constants.
        degrees_of_freedom: The effective number of values that the data determine.
        warnings: Reasons to doubt the estimates or their errors, in words for the user.
    """

    covariance: Float[np.ndarray, "n n"]
    curvature: Float[np.ndarray, "n n"]
    predictions: list[Float[np.ndarray, " point"]]
    residuals: list[Float[np.ndarray, " point"]]
    log_likelihood: float
    degrees_of_freedom: float
    warnings: list[str]

    @property
    def standard_errors(self) -> Float[np.ndarray, " n"]:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Float[np.ndarray, "n n"]:
        return _correlation(self.covariance)


class _Local(NamedTuple):
    """The fit near its optimum. The lists have one array for each term."""

    means: list[Any]
    residuals: list[Any]
    information: list[Any]
    slopes: list[Any]
    jacobian: Any
    direct: Any
    prior: Any
    loss: Any
    log_likelihood: Any


def assess(
    problem: Problem, vector: Float[np.ndarray, " n"], on_bound: Bool[np.ndarray, " n"]
) -> Uncertainty:
    local = jax.device_get(_linearise(problem.objective, vector))
    curvature = (
        local.jacobian * np.concatenate(local.information)
    ) @ local.jacobian.T + local.direct
    effect = np.diag(curvature) * problem.space.slopes(vector) ** 2
    inert = ~on_bound & ~(effect > 1e-18 * effect.max())
    varied = np.flatnonzero(~on_bound & ~inert)

    inverse = _invert(curvature[np.ix_(varied, varied)])
    covariance = np.full_like(curvature, np.nan)
    covariance[np.ix_(varied, varied)] = inverse @ _noise(problem, local, varied, inverse) @ inverse
    variances = sum(not term.error.is_likelihood for term in problem.objective.terms)
    freedom = len(vector) + variances - np.sum(inverse * local.prior[np.ix_(varied, varied)])
    likelihood = float(local.log_likelihood), float(freedom)
    uncertainty = Uncertainty(covariance, curvature, local.means, local.residuals, *likelihood, [])
    blind = _without_gradient(problem, vector, local)
    uncertainty.warnings.extend(_gradient_warnings(problem, blind))
    uncertainty.warnings.extend(_sign_warnings(problem, local.means))
    inert &= ~blind
    uncertainty.warnings.extend(_parameter_warnings(problem, vector, uncertainty, on_bound, inert))
    uncertainty.warnings.extend(_residual_warnings(problem, local.residuals))
    uncertainty.warnings.extend(_balance_warnings(problem, local.residuals))
    return uncertainty


def judge(problem: Problem, model: Model | None = None) -> tuple[float, list[np.ndarray]]:
    """`Problem.loss` and each target's predictions, from the program that `assess` compiles."""
    local = jax.device_get(_linearise(*problem._posed_at(model)))
    return float(local.loss), local.means


def autocorrelation(residuals: Float[np.ndarray, " point"]) -> float:
    """The correlation of each residual with the one before."""
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300))


@program()
def _linearise(objective: Objective, vector: Vector) -> _Local:
    means, jacobian = objective.sensitivities(vector)
    points = [(t, mean, t.noise(vector)) for t, mean in zip(objective.terms, means, strict=True)]
    loss, slopes = jax.value_and_grad(objective.score)(means, vector)
    return _Local(
        means=means,
        residuals=[term.residuals(mean, noise) for term, mean, noise in points],
        information=[term.information(mean, noise) for term, mean, noise in points],
        slopes=slopes,
        jacobian=objective.decorrelated(jacobian, means, vector),
        direct=objective.direct_information(means, vector),
        prior=prior_curvature(objective.priors, vector),
        loss=loss,
        log_likelihood=objective.log_likelihood(vector, means),
    )


def _without_gradient(problem: Problem, vector: np.ndarray, local: _Local) -> np.ndarray:
    """The model's values that move the predictions, though no derivative shows it."""
    space, blind = problem.space, np.zeros(len(vector), bool)
    unseen = ~local.jacobian[: problem.objective.selection.size].any(axis=1)
    for index in np.flatnonzero(unseen & ~local.prior.any(axis=1)[: len(unseen)])[:_MOST_PROBED]:
        for share in _PROBES:
            moved = vector.copy()
            moved[index] = space.from_unit(np.full(len(vector), share))[index]
            loss = float(_linearise(problem.objective, moved).loss)
            blind[index] |= abs(loss - local.loss) > 1e-9 * abs(local.loss)
    return blind


def _gradient_warnings(problem: Problem, blind: np.ndarray) -> list[str]:
    if not blind.any():
        return []
    listed = _listing([problem.space.labels[i] for i in np.flatnonzero(blind)])
    return [
        f"These move the loss but have no gradient here, so the search could not fit them: "
        f"{listed}. A switch such as `jnp.where(t < when, ...)` does that. Write it as a "
        "`Piecewise` or a `Window`, whose times have gradients."
    ]


def _sign_warnings(problem: Problem, means: list[np.ndarray]) -> list[str]:
    return [
        f"The model predicts a negative {term.label} at {count} point(s), which cannot be "
        "observed. Check the model and its bounds."
        for term, mean in zip(problem.objective.terms, means, strict=True)
        if term.error.unit is not None and (count := np.sum(mean < -1e-6 * np.abs(mean).max()))
    ]


def _invert(curvature: np.ndarray) -> np.ndarray:
    """Directions that the data do not see get a huge variance rather than none."""
    scale = np.outer(*[np.sqrt(np.diag(curvature))] * 2)
    values, axes = np.linalg.eigh(curvature / scale)
    return (axes / np.maximum(values, _UNSEEN)) @ axes.T / scale


def _correlation(covariance: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def _noise(problem: Problem, local: _Local, varied: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """The covariance of the loss's gradient."""
    jacobian, information = local.jacobian[varied], np.concatenate(local.information)
    leverage = np.clip(information * np.sum(jacobian * (inverse @ jacobian), axis=0), 0, 0.9)
    terms = problem.objective.terms
    known = np.repeat([t.error.is_likelihood for t in terms], [t.observed.size for t in terms])
    variances = np.where(known, information, (np.concatenate(local.slopes) / (1 - leverage)) ** 2)
    noise = (jacobian * variances) @ jacobian.T + local.direct[np.ix_(varied, varied)]
    # Keep the unseen directions, whose gradient has no noise at all, from looking certain.
    return noise + _UNSEEN * np.diag(np.diag(noise))


def _parameter_warnings(
    problem: Problem,
    vector: np.ndarray,
    uncertainty: Uncertainty,
    on_bound: np.ndarray,
    inert: np.ndarray,
) -> list[str]:
    labels, warnings = problem.space.labels, []
    on_bound = on_bound & ~(_may_be_nil(problem) & (vector == problem.space.bounds[0]))
    if on_bound.any():
        listed = _listing([f"{labels[i]} = {vector[i]:g}" for i in np.flatnonzero(on_bound)])
        warnings.append(
            f"{on_bound.sum()} of {len(labels)} values lie on a bound: {listed}. The data push "
            "them further than the model allows, so do not read them as estimates."
        )
    if inert.any():
        listed = _listing([labels[i] for i in np.flatnonzero(inert)])
        warnings.append(
            f"These have no effect on the fit, so their values are arbitrary: {listed}."
        )
    # Bounds are ignored here, because collinearity is often what drives a value onto one.
    seen = np.ix_(*[np.diag(uncertainty.curvature) > 0] * 2)
    correlation = np.zeros_like(uncertainty.curvature)
    correlation[seen] = np.triu(_correlation(_invert(uncertainty.curvature[seen])), k=1)
    pairs = sorted(
        np.argwhere(np.abs(correlation) > _COLLINEAR), key=lambda p: -abs(correlation[*p])
    )
    if pairs:
        listed = _listing(
            [f"{labels[i]} and {labels[j]} ({correlation[i, j]:+.3f})" for i, j in pairs]
        )
        warnings.append(f"Collinear pairs, which the data determine only in combination: {listed}.")
    return warnings


def _may_be_nil(problem: Problem) -> np.ndarray:
    """No noise beyond counting, or nobody in a state that the data left open, is a fair finding."""
    sites = [problem.sites[name] for name in problem.free[len(problem.stated) :]]
    for term in problem.objective.terms:
        sites += [x.site for x in term.spread[:1] if isinstance(x, Estimated)]
    found = np.zeros(len(problem.space.labels), bool)
    for site in sites:
        found[site.span] = True
    return found


def _residual_warnings(problem: Problem, residuals: list[np.ndarray]) -> list[str]:
    warnings = []
    for target, errors in zip(problem.targets, residuals, strict=True):
        if len(errors) > 10 and (rho := autocorrelation(errors)) > _AUTOCORRELATED:
            factor = np.sqrt(min((1 + rho) / (1 - rho), len(errors)))
            warnings.append(
                f"The residuals of {target.label} are autocorrelated ({rho:.3f} at lag 1), so the "
                f"standard errors are too small, by a factor of up to {factor:.0f}."
            )
        if target.error == "poisson" and (ratio := np.mean(errors**2)) > _OVERDISPERSED:
            warnings.append(
                f"{target.label} varies {ratio:.0f} times more than Poisson counts, so the "
                "standard errors are too small. Use the negative-binomial error."
            )
    return warnings


def _balance_warnings(problem: Problem, residuals: list[np.ndarray]) -> list[str]:
    """As shares of the population, a rare outcome counts for next to nothing."""
    losses = {
        target.label: target.weight * errors @ errors
        for target, errors in zip(problem.targets, residuals, strict=True)
        if target.error == "share"
    }
    total = sum(losses.values())
    return [
        f"This objective hardly weighs {label}: {loss / total:.1%} of the loss. The rates that "
        'govern it can come out absurd. error = "scaled" weighs all targets alike.'
        for label, loss in losses.items()
        if loss < _NEGLECTED * total
    ]


def _listing(items: list[str], most: int = 8) -> str:
    more = f", and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
