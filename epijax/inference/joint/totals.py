"""What a joint fit says of all its places together, beside what was reported."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.inference.joint.problem import JointProblem, population_of
from epijax.inference.joint.search import Optimum

_Z95 = 1.96


def reports(problem: JointProblem, predictions: list[list[np.ndarray]]) -> pd.DataFrame:
    """A row for each report: its place, target, time and group, and the data beside the fit."""
    frames = []
    for name, place, means in zip(problem.names, problem.places, predictions, strict=True):
        when = "date" if place.model.start_date else "time"
        for term, mean in zip(place.objective.terms, means, strict=True):
            group = np.array(term.groups or [""])[np.asarray(term.group)]
            columns = {"place": name, "target": term.label, when: term.dates(place.model)}
            columns |= {"group": group, "observed": np.asarray(term.observed), "fitted": mean}
            frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def summed(table: pd.DataFrame) -> pd.DataFrame:
    """The sum of `reports` over the places, at the times for which all of them have one."""
    when = "date" if "date" in table else "time"
    groups = table.groupby(["target", when])
    same = groups["place"].nunique() == table["place"].nunique()
    return groups[["observed", "fitted"]].sum()[same].reset_index()


def surveys(optimum: Optimum, covariances: Float[np.ndarray, "place n n"]) -> pd.DataFrame:
    """The share that each survey of the total would have found in each place, with a 95% interval.

    The first row of each is that of the whole, which alone has an `observed` share.
    """
    problem, places = optimum.landscape.problem, optimum.reading.places
    people = np.array([population_of(place) for place in problem.places])
    slopes = optimum.landscape.summed(optimum.landscape.entries, places.sums_slopes)
    sums = np.vstack([places.sums.sum(axis=0), places.sums])
    variances = np.einsum("pir,pij,pjr->pr", places.sums_slopes, covariances, places.sums_slopes)
    variances = np.vstack([np.sum(slopes * optimum.inverse.solve(slopes), axis=0), variances])
    frames, column = [], 0
    for term in problem.common.sums:
        tested = getattr(term.error, "tested", ())
        for number, size in enumerate(np.asarray(tested)):
            count, variance = sums[:, column + number], variances[:, column + number]
            share = count / size / np.append(1, people / people.sum())
            reach = np.exp(_Z95 * np.sqrt(variance) / np.maximum(count, 1e-300))
            when = term.dates(problem.places[0].model)[number]
            frame = pd.DataFrame(
                {"survey": f"{term.label} to {when}", "place": ["all", *problem.names]}
            )
            frame.loc[0, "observed"] = float(term.observed[number]) / size
            frames.append(frame.assign(estimate=share, lower=share / reach, upper=share * reach))
        column += term.observed.size
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
