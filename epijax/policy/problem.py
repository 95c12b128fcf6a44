"""What the user asks for, checked and posed, and any policy's exact score under it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from epijax.estimates.draws import Draws, Named
from epijax.model.base import Model
from epijax.model.selection import Selection
from epijax.model.summaries import Measure, label, measure
from epijax.model.trajectory import Trajectory
from epijax.policy.controls import Control
from epijax.policy.levers import Levers, attach
from epijax.policy.points import tail_mean
from epijax.policy.program import Limit, NonlinearProgram
from epijax.runtime.errors import InputError
from epijax.runtime.programs import program
from epijax.solve.simulation import simulate

Controls: TypeAlias = str | Control | Sequence[str | Control]
Levels: TypeAlias = Mapping[Measure, float] | Mapping[str, float]

_MAX_DERIVATIVES = 20_000_000


class Score(NamedTuple):
    """A policy under the exact model. With draws, a cost is its mean and a limit its worst."""

    objective: float
    costs: dict[str, float]
    reached: list[float]
    """The value nearest to each limit, or furthest past it."""
    violation: float
    """The largest share by which a limit is passed."""
    outcomes: Float[np.ndarray, " draw"]
    """The objective under each draw."""


@dataclasses.dataclass(frozen=True, eq=False)
class PolicyProblem:
    """
    Attributes:
        model: With periods in place for each control that has them, at the present policy.
        draws: Which parameters are uncertain, and a row of their values for each draw.
    """

    model: Model
    controls: tuple[Control, ...]
    nlp: NonlinearProgram
    draws: Draws | None

    @property
    def levers(self) -> Levers:
        return self.nlp.levers

    def model_at(self, unit: Float[np.ndarray, " n"]) -> Model:
        return self.levers.write(self.model, self.levers.values(unit))

    def runs(self, model: Model) -> list[tuple[Model, Trajectory]]:
        """A model and its exact run, under each draw if there are any."""
        return [(case, simulate(case)) for case in _cases(model, self.draws)]

    def score(self, model: Model) -> Score:
        nlp = self.nlp
        found = [_measures(case, run, nlp.measures) for case, run in self.runs(model)]

        def measured(key: Measure) -> np.ndarray:
            return np.array([each[nlp.measures.index(key)] for each in found])

        costs = np.array([measured(key) for key in nlp.costs])
        outcomes = nlp.weights @ costs
        reached = [x.sign * float((x.sign * measured(x.key)).max()) for x in nlp.limits]
        excess = [
            x.sign * (value - x.level) / x.scale
            for x, value in zip(nlp.limits, reached, strict=True)
        ]
        return Score(
            tail_mean(outcomes, nlp.tail * len(outcomes)),
            dict(zip(self.cost_names, costs.mean(axis=1).tolist(), strict=True)),
            reached,
            max([0.0, *excess]),
            outcomes,
        )

    @property
    def cost_names(self) -> list[str]:
        names = [label(key) for key in self.nlp.costs]
        return [f"{n} {i + 1}" if names.count(n) > 1 else n for i, n in enumerate(names)]

    @property
    def central(self) -> NonlinearProgram:
        """The program at the mean of the draws, which is cheap enough to search widely."""
        if self.draws is None:
            return self.nlp
        selection, rows = self.draws
        return self.nlp.replace(cases=[selection.write(self.model, rows.mean(0))], tail=1.0)


def pose(
    model: Model,
    controls: Controls,
    objective: Measure | Levels,
    at_most: Levels | None,
    at_least: Levels | None,
    draws: Named | None = None,
    cvar: float | None = None,
) -> PolicyProblem:
    if not isinstance(model, Model):
        raise InputError(f"Policy is chosen for an instance of a model, not {model!r}.")
    listed = [controls] if isinstance(controls, str | Control) else controls
    chosen = tuple(Control(each) if isinstance(each, str) else each for each in listed)
    model, levers = attach(model, chosen)
    weights = _numbers(objective if isinstance(objective, Mapping) else {objective: 1}, "weight")
    if not any(weights.values()):
        raise InputError("The objective needs a cost whose weight is not nil.")
    limits = tuple(
        Limit(key, level, sign)
        for sign, levels in ((1, at_most), (-1, at_least))
        for key, level in _numbers(levels or {}, "limit").items()
    )
    if cvar is not None and (draws is None or not 0 <= cvar < 1):
        raise InputError("cvar needs draws of the parameters, and a level from 0 to below 1.")
    batch = None if draws is None else _batch(model, draws, levers)
    nlp = NonlinearProgram(
        _cases(model, batch),
        levers,
        tuple(weights),
        np.array(list(weights.values())),
        limits,
        1 - (cvar or 0),
    )
    _check_measures(model, nlp)
    return PolicyProblem(model, chosen, nlp, batch)


def _numbers(given: Levels, what: str) -> dict[Measure, float]:
    for key, value in given.items():
        if not (isinstance(key, str) or callable(key)):
            raise InputError(f"A measure is a name or a function of a trajectory, not {key!r}.")
        if isinstance(value, str) or np.ndim(value) or not math.isfinite(value):
            raise InputError(f"The {what} of {label(key)} must be a finite number, not {value!r}.")
    return {key: float(value) for key, value in given.items()}


def _cases(model: Model, draws: Draws | None) -> list[Model]:
    return [model] if draws is None else [draws[0].write(model, row) for row in draws[1]]


def _batch(model: Model, named: Named, levers: Levers) -> Draws:
    draws = Draws.of(model, named)
    # This refuses a name that is both drawn and chosen.
    Selection(model, [*draws.named, *(entry.name for entry in levers.write.selection.entries)])
    return draws


def _check_measures(model: Model, nlp: NonlinearProgram) -> None:
    """Refuse unknown names, and costs that are paths, before anything is compiled."""
    shapes = _measured.eval_shape(model, nlp.measures)
    numbers = len(nlp.cases) * nlp.levers.size * sum(x.size for x in shapes)
    if numbers > _MAX_DERIVATIVES:
        raise InputError(
            f"The limits have {numbers:,} derivatives, and at most {_MAX_DERIVATIVES:,} are held. "
            f"Use fewer draws or {model.time_unit}s, or a longer 'every'."
        )
    for key, found in zip(nlp.costs, shapes, strict=False):
        if found.shape and key == "welfare":
            raise InputError(
                "welfare is a path, whose first value counts the whole future. To maximise that, "
                'minimise welfare_loss, or give "first(welfare)" a weight of -1.'
            )
        if found.shape:
            raise InputError(
                f"The cost {label(key)} is a path, not a number. Reduce it, as in "
                "mean(infected), max(infected) or final(deceased)."
            )


@program(static=(1,))
def _measured(model: Model, keys: tuple[Measure, ...]) -> list[jax.Array]:
    return _measures(model, simulate(model), keys)


@program(static=(2,))
def _measures(model: Model, run: Trajectory, keys: tuple[Measure, ...]) -> list[jax.Array]:
    return [measure(key, model, run) for key in keys]
