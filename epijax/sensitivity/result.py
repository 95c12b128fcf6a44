"""What a sweep gives. Each analysis is made when first asked for, one part at a time."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from epijax.model.base import Model
from epijax.runtime.errors import EpijaxError, unknown
from epijax.sensitivity.experiment import Experiment, Results
from epijax.sensitivity.measures import MEASURES, outcome_moments
from epijax.sensitivity.precision import REMEDY
from epijax.sensitivity.sequences import uniform
from epijax.sensitivity.streaming import daily_outputs
from epijax.solve.simulation import simulate

_QUANTILES = {"5%": 0.05, "median": 0.5, "95%": 0.95}
_QUANTILE_RUNS = 2**20
_WIDE_INTERVAL = 0.2


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """Many runs of a model: `result["deaths"]` is one outcome of each, NaN where it failed.

    If an outcome is a path, the tables' index has a last level for the time.

    Attributes:
        resumed: How many of the runs were found on disk.
    """

    _experiment: Experiment
    _results: Iterable[Results]
    resumed: int = 0
    _inherited: Callable[[], Sequence[str]] = tuple
    _rounding: Sequence[str] = ()

    @property
    def design(self) -> str:
        return self._experiment.design.name

    @property
    def outcomes(self) -> list[str]:
        return list(self._experiment.names)

    @property
    def runs(self) -> int:
        return self._experiment.design.runs

    @functools.cached_property
    def failed(self) -> int:
        """How many runs could not be solved, or gave an outcome that is not finite."""
        return sum(int(np.isnan(part[:, 0]).sum()) for part in self._results)

    @property
    def model(self) -> Model:
        """The model at the centre of `ranges`."""
        return self._experiment.model_at(self._experiment.factors.present)

    @property
    def ranges(self) -> pd.DataFrame:
        """Each parameter's `lower`, `centre` and `upper` value, and whether its scale is `log`.

        The centre is the model's own value or, if that is outside the range, the middle.
        """
        factors = self._experiment.factors
        lower, upper = factors.typical
        columns = {"lower": lower, "centre": factors.present, "upper": upper, "log": factors.log}
        return pd.DataFrame(columns, index=pd.Index(factors.labels, name="parameter"))

    @functools.cached_property
    def statistics(self) -> pd.DataFrame:
        """Each outcome over the runs that succeeded.

        Past a million runs, the quantiles are those of a random million.
        """
        count, moments = (
            len(self._experiment.keys),
            outcome_moments(self._experiment, self._results),
        )
        lowest, highest, kept = np.full(count, np.nan), np.full(count, np.nan), []
        for part, results in zip(self._experiment.parts, self._results, strict=True):
            values = results[:, :count]
            lowest = np.fmin(lowest, np.fmin.reduce(values))
            highest = np.fmax(highest, np.fmax.reduce(values))
            kept.append(values[self._chosen(part, _QUANTILE_RUNS)])
        quantiles = pd.DataFrame(np.concatenate(kept)).quantile([*_QUANTILES.values()])
        columns = {"mean": moments.mean[0], "sd": np.sqrt(moments.variance(0)), "min": lowest}
        columns |= dict(zip(_QUANTILES, quantiles.to_numpy(), strict=True)) | {"max": highest}
        return pd.DataFrame(columns, index=self._index())

    @functools.cached_property
    def indices(self) -> pd.DataFrame:
        """The design's measures of influence, by outcome and parameter, the main one first."""
        return self._by_outcome(MEASURES[self.design](self._experiment, self._results))

    @functools.cached_property
    def swings(self) -> pd.DataFrame:
        """Each outcome at the centre, and with one parameter at a time at an end of its range."""
        factors, count = self._experiment.factors, len(self._experiment.keys)
        alone = np.eye(len(factors.present), dtype=bool)
        ends = [np.where(alone, end, factors.present) for end in factors.typical]
        values = self._experiment.evaluate(np.vstack([factors.present, *ends]))[:, :count]
        lower, upper = np.split(values[1:], 2)
        centre = np.broadcast_to(values[0], lower.shape)
        return self._by_outcome({"at_lower": lower, "at_centre": centre, "at_upper": upper})

    @functools.cached_property
    def elasticities(self) -> pd.DataFrame:
        """Exact derivatives at the centre, and the % change in an outcome for 1% of a parameter."""
        experiment, count = self._experiment, len(self._experiment.keys)
        evaluator = dataclasses.replace(experiment.evaluator, derivatives=True, precision="float64")
        values, slopes = np.split(
            evaluator.at(experiment.factors.present[None], experiment.model, 1)[0], [count]
        )
        slopes = slopes.reshape(count, -1).T
        relative = (
            slopes * experiment.factors.present[:, None] / np.where(values == 0, np.nan, values)
        )
        return self._by_outcome({"derivative": slopes, "elasticity": relative})

    @property
    def warnings(self) -> list[str]:
        """Everything that a reader of the results should be told."""
        warnings = [*self._inherited(), *self._rounding]
        if self.failed:
            warnings.append(
                f"{self.failed:,} of {self.runs:,} runs failed and are left out, which biases the "
                f"results. {self.first_failure()}"
            )
        for name, rows in self.statistics.groupby(level="outcome", sort=False):
            if (rows["min"] == rows["max"]).all():
                level = f"{rows['min'].iloc[0]:g}" if len(rows) == 1 else "the same"
                warnings.append(f"{name} is {level} in every run, so it has no indices.")
        if self.design in ("saltelli", "draws"):
            widths = self.indices["first_upper"] - self.indices["first_lower"]
            width = widths.groupby(level=["outcome", "parameter"]).median().max()  # over any path
            if width > _WIDE_INTERVAL:
                warnings.append(f"An index's interval is {width:.2f} wide. Raise samples.")
        return warnings

    def first_failure(self) -> str:
        """Where the first failed run lies and what went wrong there, or nothing if none failed."""
        experiment = self._experiment
        for part, results in zip(experiment.parts, self._results, strict=True):
            for point in experiment.points(part)[np.isnan(results[:, 0])][:1]:
                where = ", ".join(map("{} = {:.6g}".format, experiment.factors.labels, point))
                return f"The first is at {where}: {_reason(experiment, point)}"
        return ""

    def to_frame(self, *, at_most: int | None = None) -> pd.DataFrame:
        """One row a run: its parameters, its outcomes, and whether it is `ok`.

        With `at_most`, a larger sweep gives a random sample of about that many rows.
        """
        experiment, frames = self._experiment, []
        for part, results in zip(experiment.parts, self._results, strict=True):
            rows = np.flatnonzero(self._chosen(part, at_most or self.runs))
            table = np.hstack([experiment.points(part)[rows], results[rows]])
            index = part.start * experiment.design.group + rows
            frames.append(
                pd.DataFrame(table, index, [*experiment.factors.labels, *experiment.columns])
            )
        frame = pd.concat(frames).rename_axis("run")
        return frame.assign(ok=frame[experiment.columns[0]].notna())

    def __getitem__(self, name: str) -> np.ndarray:
        experiment = self._experiment
        column: int | list[int] = [at for at, key in enumerate(experiment.keys) if key[0] == name]
        if name in experiment.columns:
            column = experiment.columns.index(name)
        elif not column:
            raise unknown("outcome", name, self.outcomes)
        return np.concatenate([part[:, column].copy() for part in self._results])

    def __repr__(self) -> str:
        counts = f"{self.runs:,} runs, {self.failed:,} failed"
        return f"Sweep({counts}, design={self.design!r}, outcomes={self.outcomes})"

    def _chosen(self, part: range, at_most: int) -> np.ndarray:
        group = self._experiment.design.group
        rows = range(part.start * group, part.stop * group)
        if at_most >= self.runs:
            return np.ones(len(rows), bool)
        return uniform(self._experiment.design.seed + 1, rows, 1)[:, 0] < at_most / self.runs

    def _index(self) -> pd.Index:
        experiment = self._experiment
        if not any(experiment.evaluator.lengths):
            return pd.Index(experiment.names, name="outcome")
        names = ["outcome", experiment.model.time_unit]
        return pd.MultiIndex.from_tuples(experiment.keys, names=names)

    def _by_outcome(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        rows, labels = self._index().to_frame(index=False), self._experiment.factors.labels
        rows = rows.merge(pd.DataFrame({"parameter": labels}), how="cross")
        order = np.lexsort([rows[name].factorize()[0] for name in ("parameter", "outcome")])
        index = pd.MultiIndex.from_frame(rows[["outcome", "parameter", *rows.columns[1:-1]]])
        table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
        return table.iloc[order]


def _reason(experiment: Experiment, point: np.ndarray) -> str:
    model, evaluator = experiment.model_at(point), experiment.evaluator
    try:
        simulate(model, outputs=evaluator.outputs or list(daily_outputs(model)))
    except EpijaxError as error:
        return str(error)
    text = f"An outcome {'or a derivative ' * evaluator.derivatives}is not a finite number"
    return f"{text}." if evaluator.precision == "float64" else f"{text} in float32. {REMEDY}"
