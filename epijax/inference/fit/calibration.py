"""A fit with the searches that led to it, the whole that its places add up to, and its economy."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.inference.fit.breaks import BreakSearch
from epijax.inference.fit.profiles import Profile
from epijax.inference.fit.result import Fit
from epijax.inference.parameters.space import SHARED
from epijax.inference.problem import Problem
from epijax.model.base import Model, is_schedule
from epijax.model.parameters import declarations
from epijax.model.places import combined
from epijax.model.plausibility import cautions
from epijax.model.selection import Selection
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import InputError
from epijax.solve.simulation import dynamic_outputs, simulate


class Aggregate:
    """The sum of a problem's places, with these models for them.

    Attributes:
        outputs: Those of the dynamics, without any economy that follows them.
        economy: The fit of the whole's economy, whose estimates `model` has.
    """

    def __init__(self, problem: Problem, models: Sequence[Model]) -> None:
        if "population" not in declarations(first := models[0]):
            raise InputError("Places add up to a whole only if their model has a `population`.")
        self.problem = problem
        self.economy: Fit | None = None
        self.outputs = dynamic_outputs(first)
        entries = problem.selection.entries
        own = [entry.address.field for entry in entries if entry.name not in problem.shared]
        own += {*problem.estimated_fields} - {entry.address.field for entry in entries}
        self.model = combined(models, problem.names, own, _summed(first, self.outputs))

    def set_economy(self, economy: Fit | None) -> None:
        self.economy = economy
        if economy:
            self.model = economy.problem.selection.write(self.model, economy.vector)

    def draws(self, vectors: Float[np.ndarray, "draw place n"]) -> dict[str, np.ndarray]:
        """The places' draws as values of the whole's parameters, by name."""
        fields = self.problem.estimated_fields

        def read(place: Problem, own: np.ndarray) -> dict[str, np.ndarray]:
            selection = Selection(place.model, fields)
            return selection.split(
                jax.vmap(lambda x: selection.read(place.objective.model_at(x)))(own)
            )

        places, draws = [*map(read, self.problem.places, vectors.swapaxes(0, 1))], {}
        for entry in Selection(self.model, fields).entries:
            # The places are the first axis of a value, which for a schedule follows time.
            axis = 1 + is_schedule(getattr(self.model, entry.name))
            each = [x[entry.name] for x in places]
            values = each[0] if each[0][0].size == entry.size else np.stack(each, axis)
            draws[entry.name] = values.reshape(len(vectors), *(entry.shape or (1,)))
        return draws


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


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """
    Attributes:
        lags: The loss at each lag that was tried.
        economy: The fit of the economy of the one place, or of the `aggregate` of several.
    """

    best: Fit
    lags: dict[int, float] | None = None
    breaks: BreakSearch | None = None
    economy: Fit | None = None
    aggregate: Aggregate | None = None
    profiles: Sequence[Profile] = ()

    @property
    def model(self) -> Model:
        """With all the estimates: that of the one place, or of the aggregate."""
        return self.aggregate.model if self.aggregate else (self.economy or self.best).model

    @functools.cached_property
    def trajectory(self) -> Trajectory | None:
        """Of `model`, if there is one."""
        return None if self.best.problem.is_joint and not self.aggregate else simulate(self.model)

    @property
    def lag(self) -> int | None:
        return min(self.lags, key=self.lags.__getitem__) if self.lags else None

    @property
    def fits(self) -> list[Fit]:
        return [each for each in (self.best, self.economy) if each]

    @property
    def warnings(self) -> list[str]:
        run, economy = self.trajectory, self.economy.warnings if self.economy else []
        own = self.best.warnings + ([] if run is None else cautions(self.model, run))
        return [*dict.fromkeys(own), *(f"Economy: {text}" for text in economy if text not in own)]

    @property
    def notes(self) -> list[str]:
        notes = self.best.problem.all_notes
        # The accounts are used for the whole, so it does not matter that they are no place's own.
        return [x for x in notes if not (self.aggregate and "The accounts are" in x)]

    def to_frame(self) -> pd.DataFrame:
        """One row for each estimate."""
        table = pd.concat([each.to_frame().reset_index() for each in self.fits], ignore_index=True)
        return table.fillna({"place": SHARED})
