"""The derivatives of an optimum by named parameters, and which assumptions move it most."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.model.base import Model
from epijax.model.parameters import Parameter, declarations
from epijax.model.selection import Selection
from epijax.policy.optimality import OptimalityConditions, Response
from epijax.runtime.errors import InputError
from epijax.runtime.progress import track

_PER_CENT = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class PolicySensitivity:
    """Derivatives of an optimum by parameters. Where they are one-sided, they are for a rise.

    Attributes:
        objective: By the parameter's name, in its shape.
        controls: By the parameter's name and then the control's, with the control's axes first.
        one_sided: The parameters for which a fall has other derivatives.
        warnings: What a reader should be told of them.
        falling: The derivatives for a fall.
    """

    objective: dict[str, float | np.ndarray]
    controls: dict[str, dict[str, np.ndarray]]
    one_sided: list[str]
    warnings: list[str]
    falling: "PolicySensitivity | None" = dataclasses.field(default=None, repr=False)

    @classmethod
    def of(cls, conditions: OptimalityConditions, names: Sequence[str]) -> "PolicySensitivity":
        problem = conditions.problem
        selection, found = problem.unchosen(names), {}
        sizes = np.abs(_scales(selection, problem.model))
        sizes = np.where(sizes > 0, sizes, np.ptp(selection.typical(problem.model), axis=0))
        for entry in selection.entries:
            directions = np.diag(sizes)[entry.span]
            found[entry.name] = [conditions.responses(selection, each) for each in directions]

        def to_one_side(side: int) -> tuple[dict, dict]:
            objective, controls = {}, {}
            for entry in selection.entries:
                own, size = [pair[side] for pair in found[entry.name]], sizes[entry.span]
                slopes = (np.array([x.objective for x in own]) / size).reshape(entry.shape)
                objective[entry.name] = slopes if entry.shape else float(slopes)
                moves = [problem.levers.split(x.values / y) for x, y in zip(own, size, strict=True)]
                controls[entry.name] = {
                    name: np.stack([x[name] for x in moves], -1).reshape(*first.shape, *entry.shape)
                    for name, first in moves[0].items()
                }
            return objective, controls

        one_sided, warnings = _doubts(conditions, found)
        return cls(*to_one_side(0), one_sided, warnings, cls(*to_one_side(1), one_sided, warnings))


def influences(
    conditions: OptimalityConditions, names: Sequence[str] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """What a rise of 1% in all of each parameter does, the greatest move first, and any doubts.

    `move` is that of the mean choice, as a share of its range. `most` is that of `choice`. A
    value that is `near_bound` rises by 1% of the way there.
    """
    problem, found, is_near = conditions.problem, {}, {}
    if is_every := names is None:
        declared = declarations(problem.model).items()
        names = [name for name, each in declared if isinstance(each, Parameter)]
    for name in track(names or (), "Varying the assumptions", len(names or ())):
        try:
            selection = problem.unchosen([name])
            if (scales := _scales(selection, problem.model)).any() and np.isfinite(scales).all():
                found[name] = [conditions.responses(selection, scales)]
                is_near[name] = bool((scales != selection.read(problem.model)).any())
        except InputError:
            if not is_every:
                raise
    box, rows = problem.levers.box, []
    for name, ((rise, _),) in found.items():
        shares = _PER_CENT * np.abs(rise.values) / np.ptp(box.bounds, axis=0)
        most = _PER_CENT * rise.values[at := np.argmax(shares)]
        rows.append((name, _PER_CENT * rise.objective, shares.mean(), int(at), most, is_near[name]))
    table = pd.DataFrame(
        rows, columns=["parameter", "objective", "move", "choice", "most", "near_bound"]
    )
    table = table[(table["objective"] != 0) | (table["move"] != 0)]
    table = table.assign(choice=[problem.choice_label(at) for at in table["choice"]])
    ranked = table.sort_values(
        ["move", "objective"], key=np.abs, ascending=False, ignore_index=True
    )
    return ranked, _doubts(conditions, found)[1]


def _scales(selection: Selection, model: Model) -> Float[np.ndarray, " n"]:
    """The values, or the room of any that is just below its bound, like a discount factor."""
    values = selection.read(model)
    room = selection.bounds(model)[1] - values
    return np.where((room > 0) & (room < _PER_CENT * values), room, values)


def _doubts(
    conditions: OptimalityConditions, found: Mapping[str, Sequence[tuple[Response, Response]]]
) -> tuple[list[str], list[str]]:
    """The names whose derivatives are one-sided, and all that a reader should be told."""
    ranges = np.ptp(conditions.problem.levers.box.bounds, axis=0)
    every = {name: [x for pair in pairs for x in pair] for name, pairs in found.items()}
    one_sided = [
        x for x, pairs in found.items() if not all(a.resembles(b, ranges) for a, b in pairs)
    ]
    warnings = []
    if one_sided:
        warnings.append(
            f"The derivatives by {', '.join(one_sided)} are one-sided, since a limit or a bound is "
            "on the point of binding or of letting go. These are for a rise."
        )
    if stuck := [name for name, each in every.items() if any(np.isinf(x.objective) for x in each)]:
        warnings.append(
            f"To one side of {', '.join(stuck)} the limits cannot be met. There the objective's "
            "derivative is infinite, and the choices have none."
        )
    if not all(x.is_unique for each in every.values() for x in each):
        warnings.append(
            "Some changes of policy cost nothing to second order, so the optimum is not unique. "
            "The derivatives of the choices leave those changes out."
        )
    if not conditions.is_smooth:
        warnings.append(
            "The optimum lies at a kink or a switch, where the optimality conditions do not hold. "
            "Its derivatives are rough: check them by optimising again."
        )
    return one_sided, warnings
