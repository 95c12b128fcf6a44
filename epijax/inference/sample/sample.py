"""The `sample` verb."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from epijax.inference.engine.descent import evaluate
from epijax.inference.fit.multistart import Fit, fit
from epijax.inference.joint.problem import JointProblem
from epijax.inference.options import SAMPLE, Method, SampleOptions
from epijax.inference.parameters.priors import Priors
from epijax.inference.problem import Problem
from epijax.inference.sample.chains import Chains, joined
from epijax.inference.sample.density import Density, Mode, find_mode
from epijax.inference.sample.diagnostics import MIN_ESS
from epijax.inference.sample.joint import JointSampling
from epijax.inference.sample.laplace import draw_laplace, laplace_loss
from epijax.inference.sample.model import NumPyroModel, numpyro_model, with_priors
from epijax.inference.sample.nuts import MAX_DEPTH
from epijax.inference.sample.posterior import Posterior
from epijax.inference.sample.predictive import predictive_groups
from epijax.inference.sample.storage import dataset
from epijax.inference.sample.variational import draw_variational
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
    """
    SampleOptions.checked(
        method=method, draws=draws, chains=chains, warmup=warmup, acceptance=acceptance
    )
    Seed.checked(seed=seed)
    if isinstance(problem, JointProblem):
        joint = JointSampling.of(problem, start, priors, method, seed)
        if method == "laplace":
            return joint.laplace(chains * (draws or _ROUND))
        density, mode, result = joint.density, joint.mode, joint.posterior
    else:
        density, mode = _peak(problem, start, priors, seed)
        result = functools.partial(_posterior, problem, density, mode, method, seed)
    if method != "nuts":
        return result(0, _approximate(density, mode, method, chains * (draws or _ROUND), seed))

    folder = None if checkpoint is None else Checkpoint(Path(checkpoint))
    running = Chains.around(density, mode, chains, seed, checkpoint=folder)
    running.warm_up(warmup, acceptance or _ACCEPTANCE)
    return _run_nuts(running, result, draws, 0 if acceptance else _MAX_HALVINGS)


def _peak(
    problem: Problem, start: Fit | None, priors: Priors | None, seed: int
) -> tuple[Density, Mode]:
    posed = with_priors(problem, priors)
    density, space = Density(numpyro_model(posed)), posed.space
    start = start or fit(problem, seed=seed)
    if not isinstance(start, Fit) or start.problem.space.labels not in (
        problem.space.labels,
        space.labels,
    ):
        raise InputError("start must be a fit of this problem, with the same parameters.")
    vector = np.append(start.vector, space.present[len(start.vector) :])
    return density, find_mode(density, space, vector)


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


def _approximate(density: Density, mode: Mode, method: Method, count: int, seed: int) -> _Draws:
    rng = np.random.default_rng(seed)
    if method == "laplace":
        points = draw_laplace(mode, count, rng)
        own = laplace_loss(mode, points)
    else:
        points, own = draw_variational(density, mode, count, rng)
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


def _labels(problem: Problem, model: NumPyroModel) -> list[str]:
    later = [site for site in model.sites if site.offset >= len(problem.space.labels)]
    return problem.space.labels + [label for site in later for label in site.labels]


def _posterior(
    problem: Problem,
    density: Density,
    mode: Mode,
    method: Method,
    seed: int,
    halvings: int,
    draws: _Draws,
) -> Posterior:
    model, vectors = density.model, density.transform.values(draws[0])
    samples = dataset(
        model.by_name(vectors),
        model.sites,
        made_by="epijax",
        method=method,
        free="\n".join(entry.name for entry in problem.objective.selection.entries) + "\n",
        labels="\n".join(_labels(problem, model)),
        priors="\n".join(text for prior in model.priors for text in prior.descriptions()),
        mode=density.transform.values(mode.point),
        found_mode=int(mode.converged),
    )
    predict = functools.partial(predictive_groups, model, vectors, seed)
    return Posterior(samples, dataset(draws[1], halvings=halvings), predict, problem)
