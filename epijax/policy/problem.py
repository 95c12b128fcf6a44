"""What the user asks for, checked and posed, and any policy's exact score under it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float

from epijax.estimates.draws import Draws, Named
from epijax.model.base import Model
from epijax.model.selection import Selection
from epijax.model.summaries import Measure, check_measure, label
from epijax.policy.controls import Control, value_named
from epijax.policy.levers import Levers, attach, is_time
from epijax.policy.limits import Limit
from epijax.policy.options import OptimiseOptions
from epijax.policy.periods import Stretches
from epijax.policy.points import tail_mean
from epijax.policy.program import NonlinearProgram
from epijax.runtime.errors import InputError

Controls: TypeAlias = str | Control | Sequence[str | Control]
Weights: TypeAlias = Mapping[Measure, float] | Mapping[str, float]
Levels: TypeAlias = Mapping[Measure, ArrayLike | str] | Mapping[str, Any]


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
    limited: Sequence[Float[np.ndarray, "day element"]] = ()
    """Each limit's measure, on any days and for any elements that it has."""
    nearest: Sequence[int] = ()
    """The element in which each was `reached`."""


@dataclasses.dataclass(frozen=True, eq=False)
class PolicyProblem:
    """
    Attributes:
        model: With periods in place for each control that has them, at the present policy.
        draws: Which parameters are uncertain, and a row of their values for each draw.
        plain: The model without those periods.
        run_off: The days at the end of the model's run that were added to it.
    """

    model: Model
    controls: tuple[Control, ...]
    nlp: NonlinearProgram
    draws: Draws | None
    plain: Model
    run_off: int

    @property
    def levers(self) -> Levers:
        return self.nlp.levers

    def model_at(self, unit: Float[np.ndarray, " n"]) -> Model:
        return self.levers.write(self.model, self.levers.values(unit))

    def extended(self, model: Model) -> Model:
        """Another model, with the same days added."""
        return extended(model, self.run_off)

    def score(self, model: Model) -> Score:
        nlp, count = self.nlp, len(self.nlp.costs)
        found = [nlp.runs.measured(case, nlp.measures) for case in _cases(model, self.draws)]
        costs = np.array([each[:count] for each in found]).T
        outcomes, limited, reached, nearest, violation = nlp.weights @ costs, [], [], [], 0.0
        for at, block in enumerate(nlp.blocks, start=count):
            sign, per_unit = block.limit.sign, block.table(nlp.gauge.per_unit)[0]
            worst = sign * np.max([sign * each[at] for each in found], axis=0)
            limited.append(worst.reshape(-1, block.width))
            shares = per_unit * (limited[-1] - np.ravel(block.limit.level))
            reached.append(float(worst.flat[np.argmax(shares)]))
            nearest.append(int(np.argmax(shares)) % block.width)
            violation = max(violation, float(shares.max()))
        objective = tail_mean(outcomes, nlp.tail * len(outcomes))
        by_name = dict(zip(self.cost_names, costs.mean(axis=1).tolist(), strict=True))
        return Score(objective, by_name, reached, violation, outcomes, limited, nearest)

    def scales(self, score: Score) -> list[float]:
        """What each limit's violation is a share of."""
        blocks = zip(self.nlp.blocks, score.nearest, strict=True)
        return [1 / abs(block.table(self.nlp.gauge.per_unit)[0, at]) for block, at in blocks]

    def accurate_at(self, values: Float[np.ndarray, " n"]) -> "PolicyProblem":
        """Itself, unless it needs shorter steps at this policy, or else the adaptive solver."""
        nlp = self.nlp
        while nlp.stretches and nlp.strays(values):
            nlp = nlp.replace(stretches=nlp.stretches.finer)
        return self if nlp is self.nlp else dataclasses.replace(self, nlp=nlp)

    def under(self, case: Model, unit: Float[np.ndarray, " n"]) -> "PolicyProblem":
        """The problem of somebody who knows that this is the model, and has this policy."""
        box = dataclasses.replace(self.levers.box, present=self.levers.values(unit))
        levers = dataclasses.replace(self.levers, box=box)
        nlp = self.nlp.replace(cases=[case], levers=levers, tail=1.0)
        return dataclasses.replace(self, model=case, nlp=nlp, draws=None)

    def choice_label(self, place: int) -> str:
        """Such as `open[hotels] from 2020-11-01`."""
        for control, lever in zip(self.controls, self.levers.each, strict=True):
            for groups, path in lever.paths.items():
                if control.has_periods and place in path:
                    day, model = control.days(self.model)[path.tolist().index(place)], self.model
                    when = model.date_of(day) if model.start_date else f"{model.time_unit} {day}"
                    return f"{lever.name}{f'[{groups}]' * (len(lever.paths) > 1)} from {when}"
        return self.levers.box.labels[place]

    def unchosen(self, names: Sequence[str]) -> Selection:
        selection = Selection(self.model, names)
        for entry in selection.entries:
            if _is_chosen(self.model, entry.name, self.levers):
                raise InputError(f"{entry.name} is chosen by the policy. Name another parameter.")
        return selection

    def shifted(self, selection: Selection, step: Float[np.ndarray, " m"]) -> NonlinearProgram:
        """The program when some parameters have moved a little, with any bounds and levels."""
        cases = [selection.write(case, selection.read(case) + step) for case in self.nlp.cases]
        limits = tuple(limit.under(cases[0]) for limit in self.nlp.limits)
        levers = self.levers.bounded(cases[0], self.controls)
        moves_times = any(is_time(self.model, entry.address) for entry in selection.entries)
        stretches = None if moves_times else self.nlp.stretches
        return self.nlp.nearby(cases=cases, limits=limits, levers=levers, stretches=stretches)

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
    objective: Measure | Weights,
    at_most: Levels | None,
    at_least: Levels | None,
    draws: Named | None = None,
    cvar: float | None = None,
    run_off: int = 0,
) -> PolicyProblem:
    if not isinstance(model, Model):
        raise InputError(f"Policy is chosen for an instance of a model, not {model!r}.")
    listed = [controls] if isinstance(controls, str | Control) else controls
    chosen = tuple(Control(each) if isinstance(each, str) else each for each in listed)
    plain, chosen = with_run_off(model, chosen, OptimiseOptions.checked(run_off=run_off).run_off)
    model, levers = attach(plain, chosen)
    weights = _weights(objective if isinstance(objective, Mapping) else {objective: 1})
    limits = tuple(
        Limit.of(key, level, sign, model)
        for sign, levels in ((1, at_most), (-1, at_least))
        for key, level in (levels or {}).items()
    )
    if cvar is not None and (draws is None or not 0 <= cvar < 1):
        raise InputError("cvar needs draws of the parameters, and a level from 0 to below 1.")
    batch = None if draws is None else _batch(model, draws, levers)
    cases = _cases(model, batch)
    _check_named(model, cases, chosen, limits)
    nlp = NonlinearProgram(
        *(cases, levers, tuple(weights), np.array(list(weights.values())), limits),
        tail=1 - (cvar or 0),
        stretches=Stretches.of(cases, chosen, levers),
    )
    _check_costs(nlp)
    problem = PolicyProblem(model, chosen, nlp, batch, plain, run_off)
    nlp.prepare()
    return problem.accurate_at(np.clip(levers.box.present, *levers.box.bounds))


def with_run_off(
    model: Model, controls: Sequence[Control], days: int
) -> tuple[Model, tuple[Control, ...]]:
    """A longer run with no more choices."""
    return extended(model, days), tuple(x.running_on(model) if days else x for x in controls)


def extended(model: Model, days: int) -> Model:
    return model.set(days=model.days + days) if days else model


def _weights(given: Weights) -> dict[Measure, float]:
    for key, value in given.items():
        check_measure(key)
        if isinstance(value, str) or np.ndim(value) or not math.isfinite(value):
            raise InputError(f"The weight of {label(key)} must be a finite number, not {value!r}.")
    if not any(given.values()):
        raise InputError("The objective needs a cost whose weight is not nil.")
    return {key: float(value) for key, value in given.items()}


def _cases(model: Model, draws: Draws | None) -> list[Model]:
    return [model] if draws is None else [draws[0].write(model, row) for row in draws[1]]


def _batch(model: Model, named: Named, levers: Levers) -> Draws:
    draws = Draws.of(model, named)
    # This refuses a name that is both drawn and chosen.
    Selection(model, [*draws.named, *(entry.name for entry in levers.write.selection.entries)])
    return draws


def _is_chosen(model: Model, name: str, levers: Levers) -> bool:
    try:
        Selection(model, [name, *(entry.name for entry in levers.write.selection.entries)])
    except InputError:
        return True
    return False


def _check_named(
    model: Model, cases: Sequence[Model], controls: Sequence[Control], limits: Sequence[Limit]
) -> None:
    ends = [name for control in controls for name in control.named_ends]
    for name in filter(None, [*ends, *(limit.source for limit in limits)]):
        if any((value_named(case, name) != value_named(model, name)).any() for case in cases):
            raise InputError(
                f"{name} differs between the draws, so it is no bound or level of one policy. "
                "Give a number, or limit an output that is the difference."
            )


def _check_costs(nlp: NonlinearProgram) -> None:
    """Refuse unknown names, and costs that are paths, before anything is compiled."""
    for key, shape in zip(nlp.costs, nlp.shapes, strict=False):
        if shape and key == "welfare":
            raise InputError(
                "welfare is a path, whose first value counts the whole future. To maximise that, "
                'minimise welfare_loss, or give "first(welfare)" a weight of -1.'
            )
        if shape:
            raise InputError(
                f"The cost {label(key)} is a path, not a number. Reduce it, as in "
                "mean(infected), max(infected) or final(deceased)."
            )
