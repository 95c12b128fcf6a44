"""The `optimise` verb: the policy with the lowest cost, within limits."""

import numpy as np
from jaxtyping import ArrayLike

from epijax.estimates.draws import Named
from epijax.estimates.estimate import Source, estimate_of
from epijax.model.summaries import Measure
from epijax.policy.options import USUAL, USUAL_DRAWS, OptimiseOptions
from epijax.policy.problem import Controls, Levels, PolicyProblem, Weights, pose
from epijax.policy.result import Policy
from epijax.policy.search import solved
from epijax.runtime.errors import InputError
from epijax.runtime.programs import is_tracing


def optimise(
    model: Source,
    controls: Controls,
    objective: Measure | Weights,
    *,
    at_most: Levels | None = None,
    at_least: Levels | None = None,
    draws: int | Named | None = None,
    cvar: float | None = None,
    run_off: int = 0,
    starts: int | ArrayLike = USUAL.starts,
    seed: int = 0,
) -> Policy:
    """Choose the controls that minimise the objective.

    A measure is a ready-made cost (`output_loss`, `deaths`, `welfare_loss`, `wage_share_loss`),
    an output (`infected`, `infected[old]`, or `infected_share` of the population), a reduction of
    one (`mean`, `sum`, `discounted`, `first`, `final`, `max`, `min`, `day_of_max`, `day_of_min`,
    `change`, `days`, as in `days(eta)`), or any function of a trajectory that is written with JAX.
    `each(...)` keeps an array's elements apart, `total(...)` adds up elements or several names, and
    `during(x, 30, 90)` and `on(x, 30, 60)` keep some days.

    Args:
        model: Any model; or a fit, a posterior or a loaded result, which brings its draws. One of
            several places stands for their sum.
        controls: What is chosen: names of parameters or their parts, or `Control`s.
        objective: A measure, or several with their weights.
        at_most: Ceilings on measures. One on a path holds on every day. A level may be an array,
            with one for each element, or the name of a parameter.
        at_least: Floors, likewise.
        draws: Uncertain parameters by name, with draws along the first axis. Or how many to take
            of an estimate's: 32, unless 0 asks for its best values alone. The objective is the
            mean over the draws, and the limits hold in each of them.
        cvar: Minimise the mean of the worst draws instead: the worst tenth for 0.9.
        run_off: Days after the model's last that still count. The last choice of each control
            holds through them, unless the control has an `end`.
        starts: How many policies to start from, before hops from the best. Or an array of
            starting values, a row each, which are then the only ones.
        seed: The same seed gives the same result.
    """
    refuse_tracing("optimise")
    estimate = estimate_of(model, draws, USUAL_DRAWS, seed)
    whole, limits = estimate.whole, (at_most, at_least)
    problem = pose(whole.model, controls, objective, *limits, whole.named or None, cvar, run_off)
    return Policy(*solved(problem, checked_starts(starts, problem), seed), estimate.warnings)


def refuse_tracing(verb: str) -> None:
    if is_tracing():
        raise InputError(
            f"{verb} cannot run inside jax.grad, jit or vmap, since its search is no JAX program. "
            'For the derivatives of an optimum, call policy.sensitivity(["beta"]) on its result.'
        )


def checked_starts(starts: int | ArrayLike, problem: PolicyProblem) -> int | np.ndarray:
    if isinstance(starts, int | np.integer):
        return OptimiseOptions.checked(starts=int(starts)).starts
    rows, levers = np.asarray(starts, float), problem.levers
    shapes = [entry.shape for entry in levers.chosen.entries]
    if len(shapes) == 1 and len(shapes[0]) > 1 and rows.shape[-len(shapes[0]) :] == shapes[0]:
        rows = rows.reshape(-1, levers.chosen.size)  # as `Policy.controls` gives them
    rows = np.atleast_2d(rows)
    if rows.shape[1:] != (levers.chosen.size,) or not np.isfinite(rows).all():
        raise InputError(
            f"Each start needs {levers.chosen.size} finite values, in the order of the controls."
        )
    return levers.joined(rows)
