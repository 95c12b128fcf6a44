"""A fit with the searches that led to it, and the economy's fit that followed."""

import dataclasses

import pandas as pd

from epijax.inference.fit.breaks import BreakSearch
from epijax.inference.fit.multistart import Fit


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """`lags` holds the loss at each lag that was tried."""

    best: Fit
    lags: dict[int, float] | None = None
    breaks: BreakSearch | None = None
    economy: Fit | None = None

    @property
    def final(self) -> Fit:
        """The fit whose model has all the estimates."""
        return self.economy or self.best

    @property
    def lag(self) -> int | None:
        return min(self.lags, key=self.lags.__getitem__) if self.lags else None

    @property
    def fits(self) -> list[Fit]:
        return [each for each in (self.best, self.economy) if each]

    @property
    def warnings(self) -> list[str]:
        cautions = self.final.model.cautions(self.final.trajectory.to_numpy())
        economy = self.economy.warnings if self.economy else []
        return self.best.warnings + cautions + [f"Economy: {text}" for text in economy]

    @property
    def notes(self) -> list[str]:
        return [*self.best.problem.data.notes, *self.best.problem.notes]

    def to_frame(self) -> pd.DataFrame:
        """One row for each estimate."""
        return pd.concat([each.to_frame() for each in self.fits]).reset_index()
