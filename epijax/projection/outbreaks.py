"""What many runs by chance come to, in memory that does not grow with their paths."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from epijax.model.base import Model
from epijax.model.flows.infection import new_infections
from epijax.model.flows.model import FlowModel, outline
from epijax.model.parameters import declarations
from epijax.model.trajectory import Trajectory
from epijax.solve.chance.runs import check_by_chance, in_pieces, run_keys
from epijax.solve.simulation import simulate_by_chance

SIZE, PEAK, LEFT, DIED_OUT = "final size", "peak infected", "infected at the end", "died out"

_KEPT = 2000  # runs whose paths make the bands
_MINOR = 0.1  # of the equations' infections


class Outbreaks(NamedTuple):
    """
    Attributes:
        outcomes: A row for each run. The final size counts the infections, without the first cases.
        paths: The first runs, with each output summed over its groups.
        threshold: A run died out if it ended with nobody infected, after fewer infections.
    """

    outcomes: pd.DataFrame
    paths: Trajectory
    threshold: int | None


def outbreaks(model: FlowModel, equations: Trajectory, runs: int, seed: int) -> Outbreaks:
    """The same runs as those of `simulate`, for as long as the `equations` ran."""
    check_by_chance(model, runs)
    layout, infected = outline(model).layout, model.infected_states
    totals = [
        total
        for arrow in dict.fromkeys(new_infections(layout, infected))
        for total, target, _ in layout.flows[arrow.flow]._branches(arrow.flow)
        if target and target.partition("[")[0] == arrow.target
    ]
    tables, kept = [], list[Trajectory]()
    for piece in in_pieces(_SummedRun(len(equations.times)), run_keys(runs, seed), model):
        piece.check()
        kept += [piece] * (sum(each._runs for each in kept) < _KEPT)
        columns = {f"final({name})": piece[name][:, -1] for name in piece.outputs}
        if totals:
            cases = sum(piece[name] for name in infected)
            size = sum(piece[name][:, -1] for name in totals)
            columns = {
                SIZE: size,
                PEAK: np.max(cases, axis=1),
                LEFT: np.array(cases)[:, -1],
            } | columns
        tables.append(pd.DataFrame(columns))
    table, threshold = pd.concat(tables, ignore_index=True).rename_axis("run"), None
    if totals:
        expected = sum(float(equations.total(name)[-1]) for name in totals)
        people = sum(float(equations.total(name)[0]) for name in layout.compartments)
        threshold = math.ceil(max(_MINOR * expected, math.sqrt(people)))
        table.insert(0, DIED_OUT, (table[LEFT] == 0) & (table[SIZE] < threshold))
    return Outbreaks(table, jax.tree.map(lambda *x: np.concatenate(x)[:_KEPT], *kept), threshold)


@dataclasses.dataclass(frozen=True)
class _SummedRun:
    days: int

    def __call__(self, key: PRNGKeyArray, model: Model) -> Trajectory:
        run = simulate_by_chance(model, key, days=self.days, outputs=None)
        counted = outline(model).layout.totals  # type: ignore[arg-type]
        names = [x for x in run.outputs if x in counted or x not in declarations(model)]
        totals = {name: run.total(name) for name in names}
        return dataclasses.replace(run, outputs=totals, _dims=(), _switched={})
