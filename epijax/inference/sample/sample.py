"""The `sample` verb."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from epijax.inference.engine.descent import evaluate
from epijax.inference.engine.gaussian import Gaussian
from epijax.inference.fit.multistart import fit, refit
from epijax.inference.fit.result import Fit
from epijax.inference.options import SAMPLE, Method, SampleOptions
from epijax.inference.parameters.priors import Priors
from epijax.inference.problem import Problem
from epijax.inference.sample.chains import Chains, joined
from epijax.inference.sample.density import Density, centred, find_mode, gaussian_at
from epijax.inference.sample.diagnostics import MIN_ESS
from epijax.inference.sample.nuts import MAX_DEPTH
from epijax.inference.sample.posterior import PRIOR, Posterior
from epijax.inference.sample.predictive import prior_draws
from epijax.inference.sample.storage import dataset
from epijax.inference.sample.variables import variables_of
from epijax.inference.sample.variational import draw_variational
from epijax.model.randomness import warn_of_randomness
from epijax.runtime.checkpoints import Checkpoint
from epijax.runtime.errors import ComputationError, InputError
from epijax.runtime.options import Seed

_Draws = tuple[Float[np.ndarray, "chain draw n"], dict[str, np.ndarray]]
"""Points, and their statistics by name."""

_ACCEPTANCE = 0.9
_MAX_HALVINGS = 3
_ROUND = 1000
_MAX_ROUNDS = 8


def sample(
    problem: Problem,
    *,
    start: Fit | None = None,
    priors: Priors | None = None,
    method: Method = SAMPLE.method,
    draws: int | None = None,
    chains: int = SAMPLE.chains,
    warmup: int = SAMPLE.warmup,
    acceptance: float | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    prior: bool = False,
) -> Posterior:
    """Draw from the posterior. Look at the result's `converged` and `warnings` before using it.

    Args:
        problem: What to sample. Squared errors become normal ones of unknown spread.
        start: A fit of the problem. Without one, it is fitted first.
        priors: NumPyro distributions by name (`mu`), label (`mu[2]`) or error parameter
            (`infected spread`). They are cut off at the bounds.
        method: `nuts`, or for a quick look `laplace` or `variational`.
        draws: For each chain. By default 1,000, and for NUTS up to 8,000 while R-hat or the
            effective sample size falls short.
        chains: They are shared among the cores. An approximation pools their draws.
        warmup: The transitions of each chain that tune NUTS, and are dropped.
        acceptance: The mean acceptance rate to tune for. By default 0.9, and if a transition
            diverges the draws are made afresh with half the step, up to three times.
        seed: The same seed gives the same result.
        checkpoint: A folder for NUTS's progress. The same call then resumes where it stopped.
        prior: Draw from the priors alone, to see what they imply. Nothing is fitted.
    """
    SampleOptions.checked(
        method=method, draws=draws, chains=chains, warmup=warmup, acceptance=acceptance, prior=prior
    )
    Seed.checked(seed=seed)
    warn_of_randomness(problem.places[0].model)
    fingerprint = problem.places[0].model.fingerprint()
    posed, count = problem.with_priors(priors), chains * (draws or _ROUND)
    if prior:
        return _from_priors(posed, count, seed)
    space, best = posed.space, _fitted(problem, posed, start, seed)
    density, scale = Density(posed, best.laplace), space.for_whole(space.natural_scale)
    if best.laplace:
        gaussian, mode, is_found = None, best.vectors, best.converged
    else:
        vector = np.append(best.vector, space.present[len(best.vector) :])
        gaussian, is_found = find_mode(density, posed, vector)
        mode = scale.values(gaussian.mode)

    def posterior(
        points: np.ndarray, log_sds: np.ndarray, statistics: Any, **more: Any
    ) -> Posterior:
        values = np.dstack([scale.values(points), np.exp(log_sds)])
        found = {"method": method, "mode": mode.ravel(), "found_mode": int(is_found)}
        return Posterior.of(posed, values, dataset(statistics, **more), seed, **found)

    def result(halvings: int, drawn: _Draws) -> Posterior:
        points, log_sds = centred(density, drawn[0])
        return posterior(points, log_sds, drawn[1], halvings=halvings)

    if laplace := best.laplace:
        if method == "laplace":  # in blocks, so that it costs in proportion to the places
            bent = laplace.draw(laplace.marginal, np.random.default_rng(seed), count)
            log_sds = laplace.objective.log_sds + bent.scores @ laplace.scoring.root.T
            solved = {"failed_solve": np.zeros((1, count), bool)}
            return posterior(
                bent.points[None], log_sds[None], solved, halvings=0, dropped=bent.dropped
            )
        gaussian = gaussian_at(density, laplace)
    assert gaussian is not None
    if method != "nuts":
        return result(0, _approximate(density, gaussian, method, count, seed))

    folder = None if checkpoint is None else Checkpoint(Path(checkpoint))
    running = Chains.around(density, gaussian, chains, seed, folder, fingerprint)
    running.warm_up(warmup, acceptance or _ACCEPTANCE)
    return _run_nuts(running, result, draws, 0 if acceptance else _MAX_HALVINGS)


def _from_priors(problem: Problem, count: int, seed: int) -> Posterior:
    """The medians stand in for the mode."""
    variables = variables_of(problem.space)
    draws = prior_draws(variables, np.random.default_rng(seed), count)
    for variable in variables:
        if np.isnan(variable.read(draws)).any():
            raise InputError(
                f"The prior of {variable.site.name} has next to no mass within its bounds. "
                "Change one of them."
            )
    found = {"mode": np.median(draws, axis=0)[problem.space.entries].ravel(), "found_mode": 1}
    return Posterior.of(problem, draws[None], dataset({}), seed, method=PRIOR, **found)


def _fitted(problem: Problem, posed: Problem, start: Fit | None, seed: int) -> Fit:
    """Where to look for the mode. Of several places it is the mode, so `posed` itself is fitted."""
    if start is None:
        return fit(posed if posed.is_joint else problem, seed=seed)
    if not (isinstance(start, Fit) and start.problem.is_joint == problem.is_joint) or (
        start.problem.free != problem.free
        if problem.is_joint
        else start.problem.space.labels not in (problem.space.labels, posed.space.labels)
    ):
        raise InputError("start must be a fit of this problem, with the same parameters.")
    return (
        refit(posed, start, seed=seed) if posed.is_joint and start.problem is not posed else start
    )


def _run_nuts(
    chains: Chains, result: Callable[[int, _Draws], Posterior], draws: int | None, retries: int
) -> Posterior:
    """Draw round after round. After a divergence, start afresh while there are retries left."""
    parts, halvings = [], 0
    while True:
        parts.append(chains.draw(draws or _ROUND, until_divergence=halvings < retries))
        if halvings < retries and parts[-1].diverging.any():
            chains.halve_step()
            parts, halvings = [], halvings + 1
            continue
        statistics = joined(parts)._asdict()
        statistics["reached_max_treedepth"] = statistics["n_steps"] == 2**MAX_DEPTH - 1
        posterior = result(halvings, (statistics.pop("point"), statistics))
        if draws or posterior.converged or not _may_converge(posterior, len(parts)):
            return posterior


def _may_converge(posterior: Posterior, rounds: int) -> bool:
    """More draws undo no divergence, and are wasted on chains that hardly move."""
    within_reach = posterior.to_frame()["ess_bulk"].min() * _MAX_ROUNDS / rounds > MIN_ESS / 2
    return rounds < _MAX_ROUNDS and within_reach and not posterior.divergences


def _approximate(
    density: Density, gaussian: Gaussian, method: Method, count: int, seed: int
) -> _Draws:
    rng = np.random.default_rng(seed)
    if method == "laplace":
        points = gaussian.truncated_draws(rng, count)
        own = gaussian.truncated_loss(points)
    else:
        points, own = draw_variational(density, gaussian, count, rng)
    losses = evaluate(density, points)
    solved = np.flatnonzero(np.isfinite(losses))
    if len(solved) < count / 2:
        raise ComputationError(f"The model fails at most draws of the {method} method. Use NUTS.")
    # A draw at which the model fails is replaced by another.
    rows = np.where(np.isfinite(losses), np.arange(count), rng.choice(solved, count))
    statistics = {
        "lp": -losses[rows],
        "log_weight": (own - losses)[rows],
        "failed_solve": ~np.isfinite(losses),
    }
    return points[None, rows], {name: values[None] for name, values in statistics.items()}
