"""A fit with the searches that led to it, the whole that its places add up to, and its economy."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax.estimates.estimate import Estimate, PlaceEstimate
from epijax.inference.fit.breaks import BreakSearch
from epijax.inference.fit.profiles import Profile
from epijax.inference.fit.result import Fit
from epijax.inference.parameters.space import SHARED
from epijax.inference.problem import Problem
from epijax.model.base import Model
from epijax.model.estimated import Wanted
from epijax.model.plausibility import cautions
from epijax.model.selection import Selection
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import prefixed
from epijax.solve.simulation import dynamic_outputs, simulate

HELD_AT_ACCOUNTS = "is held at its fit to the accounts, so the bands omit its error."


class Aggregate:
    """The sum of a problem's places, with these models for them.

    Attributes:
        outputs: Those of the dynamics, without any economy that follows them.
        economy: The fit of the whole's economy, whose estimates `model` has.
    """

    def __init__(self, problem: Problem, models: Sequence[Model]) -> None:
        places = [
            PlaceEstimate(x, name=name) for x, name in zip(models, problem.names, strict=True)
        ]
        self.model = Estimate(places, is_one_economy=True).whole.model
        self.outputs = dynamic_outputs(models[0])
        self.economy: Fit | None = None

    def set_economy(self, economy: Fit | None) -> None:
        self.economy = economy
        if economy:
            self.model = economy.problem.selection.write(self.model, economy.vector)


def with_economy(estimate: Estimate, values: Mapping[str, Any]) -> Estimate:
    """With values that a second fit found, to the accounts, and that have no draws."""
    if not values:
        return estimate

    def written(model: Model) -> Model:
        vector = np.concatenate([np.ravel(each) for each in values.values()])
        return Selection(model, list(values)).write(model, vector)

    note = f"{' and '.join(values)} {HELD_AT_ACCOUNTS}"
    return dataclasses.replace(estimate.changed(written), notes=[*estimate.notes, note])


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

    def _estimate(self, wanted: Wanted) -> Estimate:
        estimate = self.best._estimate(wanted)
        estimate = dataclasses.replace(estimate, warnings=lambda: prefixed("Fit: ", self.warnings))
        return with_economy(estimate, self.economy.parameters if self.economy else {})

    def to_frame(self) -> pd.DataFrame:
        """One row for each estimate."""
        table = pd.concat([each.to_frame().reset_index() for each in self.fits], ignore_index=True)
        return table.fillna({"place": SHARED})
