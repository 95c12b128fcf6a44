"""The whole that some fitted places add up to, as one model: for its economy, and for policy."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from epijax.inference.joint.problem import JointProblem
from epijax.model.base import Model
from epijax.model.parameters import declarations
from epijax.model.places import combined
from epijax.runtime.errors import InputError
from epijax.solve.simulation import simulate


class Whole:
    """Adds up the models of a joint problem's places, at its estimates or at any draw.

    Attributes:
        outputs: Those of the dynamics, without any economy that follows them.
        summed: The outputs that count people, as opposed to rates and shares.
        uncertain: The parameters that were estimated.
    """

    def __init__(self, problem: JointProblem, example: Model) -> None:
        if "population" not in declarations(example):
            raise InputError("Places add up to a whole only if their model has a `population`.")
        objective = problem.objectives[0]
        fields = {entry.name: entry.address.field for entry in objective.selection.entries}
        fields |= {"": "initial_recovered"} if objective.remainder else {}
        self._own = [field for name, field in fields.items() if name not in problem.shared]
        self._names, self.uncertain = problem.names, list(dict.fromkeys(fields.values()))
        today = example.at(example.first_day)
        self.outputs = list(jax.eval_shape(lambda x: x.outputs(0.0, x.initial()), today))
        self.summed = _summed(example, self.outputs)

    def __call__(self, models: Sequence[Model]) -> Model:
        return combined(models, self._names, self._own, self.summed)


def _summed(model: Model, names: list[str]) -> list[str]:
    """The outputs that halve with the population. The others must stay as they are."""
    today = model.at(model.first_day)
    run = functools.partial(simulate, outputs=names)
    before, initial = run(model), [x for x in declarations(model) if x.startswith("initial_")]
    for sizes in (["population"], ["population", *initial]):  # a first state may be in shares
        after = run(model.set(**{name: getattr(today, name) / 2 for name in sizes}))
        halved, kept = (
            {
                x
                for x in names
                if np.allclose(after[x], factor * before[x], 1e-5, 1e-9 * abs(before[x]).max())
            }
            for factor in (0.5, 1)
        )
        if not (neither := {*names} - halved - kept):
            return sorted(halved)
    raise InputError(
        f"The output {min(neither)} is neither a number of people nor a rate, so it is not clear "
        "how the places add up."
    )
