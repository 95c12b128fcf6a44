"""What `project` returns."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from epijax.datasets.text import listing
from epijax.estimates.cases import Runs
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.plausibility import RunWarning, cautions
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.projection import appraisal
from epijax.projection.bands import band_table, checked_levels, labelled, quantiles
from epijax.projection.running import ScenarioRunner
from epijax.runtime.errors import ComputationError, InputError, unknown


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """Every scenario's outcomes under every draw.

    A draw that fails in any scenario is left out of all that is summed up, so the rest stay paired.

    Attributes:
        outcomes: Their names.
    """

    outcomes: list[str]
    _values: Float[np.ndarray, "scenario 1+draw outcome"]
    _runner: ScenarioRunner
    _paths: dict[tuple[str, ...], dict[str, Runs]] = dataclasses.field(default_factory=dict)

    @property
    def scenarios(self) -> list[str]:
        return list(self._runner.scenarios.each)

    @property
    def draws(self) -> pd.DataFrame:
        """The uncertain values, with a row for each draw."""
        labels, rows = self._runner.scenarios.estimate.table()
        return pd.DataFrame(rows if len(rows) else [[]], columns=labels).rename_axis("draw")

    @property
    def failed(self) -> int:
        """The draws that could not be solved in some scenario."""
        return int(np.sum(~self._solved))

    def to_frame(self) -> pd.DataFrame:
        """A row for each scenario and draw, and a column for each outcome: NaN if it failed."""
        return self._frame(self._by_draw, self.scenarios)

    def differences(self, against: str | None = None) -> pd.DataFrame:
        """As `to_frame`: each other scenario less this one, or the first, in the same draw."""
        return self._frame(*self._less(self._by_draw, against or self.scenarios[0]))

    def summary(
        self, against: str | None = None, *, levels: float | Sequence[float] = 0.95
    ) -> pd.DataFrame:
        """The mean, median and intervals of each outcome, or of its difference from a scenario."""
        values, names = self._less(self._by_draw[:, self._solved], against)
        columns = quantiles(values.swapaxes(0, 1), checked_levels(levels))
        index = pd.MultiIndex.from_product([names, self.outcomes], names=["scenario", "outcome"])
        return pd.DataFrame({key: np.ravel(x) for key, x in columns.items()}, index)

    def bands(
        self,
        outputs: str | Sequence[str] | None = None,
        *,
        levels: float | Sequence[float] = 0.95,
        against: str | None = None,
    ) -> pd.DataFrame:
        """A row for each scenario, output and day, with columns as in `summary`.

        An output with groups comes as its total and then by group. Several places add the column
        `place`, in which `all` is their whole. If the paths of all draws would not fit in memory,
        the first serve: `attrs["draws"]` says how many.

        Args:
            outputs: By default all, with `reported_X` for each target and any
                `reproduction_number`.
            levels: Of the intervals.
            against: A scenario whose paths are taken from the others', draw by draw.
        """
        names = [outputs] if isinstance(outputs, str) else list(outputs or self._runner.outputs)
        estimate, levels, runs = (
            self._runner.scenarios.estimate,
            checked_levels(levels),
            self._runs(names),
        )
        used = np.all([each.whole.ok for each in runs.values()], axis=0)
        used[0] &= not estimate.size
        used[1:] &= self._solved[: len(used) - 1]
        if not used.any():
            worst = min(runs, key=lambda name: np.sum(runs[name].whole.ok))
            reason = self._runner.failure(worst, 0 if estimate.size else -1)
            raise ComputationError(
                f"No draw has these paths in every scenario. In '{worst}': {reason}"
            )
        places = [place.name for place in estimate.places]
        paths = {x: labelled(each, names, places, estimate.calendar) for x, each in runs.items()}
        if against is not None:
            base = paths.pop(self.scenarios[self._position(against)])
            paths = {
                x: {k: y - base[k] for k, y in own.items() if k in base} for x, own in paths.items()
            }
        frames = {x: band_table(own, used, runs[x].whole, levels) for x, own in paths.items()}
        table = pd.concat(frames, names=["scenario", None]).reset_index("scenario")
        table = table.drop(columns=[] if estimate.has_places else "place").reset_index(drop=True)
        if (undefined := table["mean"].isna()).any():
            if outputs is not None:
                raise InputError(
                    f"{table['output'][undefined].iloc[0]} is undefined in some draws."
                )
            table = table[~table["output"].isin(table["output"][undefined])]
        table.attrs["draws"], failed = int(used.sum()), max(len(used) - 1, 1) - int(used.sum())
        if failed > self.failed:
            text = f"The bands leave out {failed:,} draws at which the model has no solution."
            warnings.warn(text, RunWarning, stacklevel=2)
        table.attrs["failed"] = failed
        return table

    @functools.cached_property
    def trajectories(self) -> dict[str, Trajectory]:
        """Each scenario's run at the best values, by the equations."""
        if self._runner.is_by_chance:
            runs = (runner := self._runner.of_equations()).paths(runner.outputs, most=0)
        else:
            runs = self._runs(self._runner.outputs)
        return {name: jax.tree.map(lambda x: x[0], each.whole) for name, each in runs.items()}

    def chance_best(self, outcome: str) -> pd.Series:
        """The share of the draws in which each scenario has the most of an outcome."""
        shares = appraisal.chance_best(self._of(outcome))
        return pd.Series(shares, pd.Index(self.scenarios, name="scenario"), name=outcome)

    def cost_effectiveness(self, cost: str, effect: str) -> pd.DataFrame:
        """Each scenario's mean `cost` and `effect`, of which more is better, cheapest first.

        One that is not dominated is set `against` the last such before it, with its
        `cost_per_unit` gained. The others have a reason under `dominance`, and no ratio.
        """
        index = pd.Index(self.scenarios, name="scenario")
        return appraisal.increments(
            *(pd.Series(self._of(x).mean(axis=1), index) for x in (cost, effect))
        )

    def value_of_information(self, outcome: str) -> pd.Series:
        """What it would gain, in this outcome, to know `all` before choosing, or each value alone.

        More of the outcome is better. These are the EVPI and each uncertain parameter's EVPPI.
        With runs by chance, `all` includes their luck, which no study could reveal.
        """
        benefit, draws = self._of(outcome), self.draws[self._solved]
        found = {"all": appraisal.perfect_information(benefit)}
        for label, values in draws.items():
            found[str(label)] = found["all"] and appraisal.partial_information(
                benefit, values.to_numpy()
            )
        return pd.Series(found, name=outcome).rename_axis("parameter")

    @property
    def warnings(self) -> list[str]:
        """Everything that a reader should be told, the estimate's own warnings included."""
        scenarios, runs, found = (
            self._runner.scenarios,
            self.trajectories,
            [*filter(None, [self._failures])],
        )
        first, *others = self.scenarios
        for name in others:
            outputs = runs[name].outputs.keys() - vars(scenarios.estimate.calendar).keys()
            if all(np.array_equal(runs[name][x], runs[first].outputs.get(x, ())) for x in outputs):
                found.append(
                    f"The scenario '{name}' has the same paths as '{first}'. Check that its "
                    "settings act within the run."
                )
        by_text: dict[str, list[str]] = {}
        for name, run in runs.items():
            texts = ["The best values have no solution."]
            if run.ok:
                texts = cautions(scenarios.whole_model(name), run)
            if run.ok and np.isnan(run.outputs.get(REPRODUCTION_NUMBER, 0)).any():
                texts.append("The reproduction number is undefined. Check `new_infections`.")
            for text in texts:
                by_text.setdefault(text, []).append(name)
        for text, names in by_text.items():
            found.append(text if len(names) == len(runs) else f"{', '.join(names)}: {text}")
        return [*dict.fromkeys([*found, *scenarios.estimate.warnings()])]

    @property
    def notes(self) -> list[str]:
        """What was assumed."""
        estimate = self._runner.scenarios.estimate
        notes = [f"The intervals are over {estimate.size:,} draws from {estimate.origin}."]
        if self._runner.is_by_chance:
            drawn = f", which take {estimate.drawn:,} draws from {estimate.origin} in turn"
            drawn *= bool(estimate.drawn)
            notes = [f"The intervals are over {estimate.size:,} runs by chance{drawn}."]
        elif not estimate.size:
            notes = ["Nothing is uncertain here, so there are no intervals."]
        if estimate.has_places:
            notes.append(
                f"The places' {listing(sorted(estimate.sums.summed), 12)} are added up. Their "
                "other outputs and their parameters are averaged by population."
            )
        return [*notes, *estimate.notes]

    def __repr__(self) -> str:
        counts = f"{len(self._solved):,} draws, {self.failed:,} failed"
        return f"Projection({self.scenarios}, {counts}, outcomes={self.outcomes})"

    @property
    def _measured(self) -> list[str]:
        return [*dict.fromkeys(name for each in self._runner.read.values() for name in each)]

    @property
    def _model(self) -> Model:
        return self._runner.scenarios.estimate.calendar

    @property
    def _milestones(self) -> dict[str, float]:
        scenarios = self._runner.scenarios
        known = scenarios.estimate.places[0].days
        times = {"the scenarios start": scenarios.start}
        if known and scenarios.estimate.days < scenarios.days:
            times["the data end"] = self._model.first_day + scenarios.estimate.days - 1
        return {what: time for what, time in times.items() if time is not None}

    @property
    def _by_draw(self) -> Float[np.ndarray, "scenario draw outcome"]:
        """The best values are the only draw, if nothing is uncertain."""
        return self._values[:, 1:] if self._values.shape[1] > 1 else self._values

    @functools.cached_property
    def _solved(self) -> Bool[np.ndarray, " draw"]:
        return ~np.isnan(self._by_draw).any(axis=(0, 2))

    @functools.cached_property
    def _failures(self) -> str:
        for scenario, draw in np.argwhere(np.isnan(self._by_draw).any(axis=2))[:1]:
            name, is_drawn = self.scenarios[scenario], self._values.shape[1] > 1
            reason = self._runner.failure(name, draw if is_drawn else -1)
            if not is_drawn:
                return f"The scenario '{name}' fails. {reason}"
            return (
                f"{self.failed:,} of {len(self._solved):,} draws failed and are left out, which "
                f"biases the results. The first is draw {draw} of '{name}': {reason}"
            )
        return ""

    def _runs(self, names: Sequence[str]) -> dict[str, Runs]:
        """The last are kept, and serve for any part of them if they have all the draws."""
        wanted = tuple(dict.fromkeys(split_element(name)[0] for name in names))
        for kept, runs in self._paths.items():
            has_all = len(runs[self.scenarios[0]].whole.ok) == self._values.shape[1]
            if kept == wanted or (has_all and {*wanted} <= {*kept}):
                return runs
        self._paths.clear()
        return self._paths.setdefault(wanted, self._runner.paths(wanted))

    def _of(self, outcome: str) -> appraisal.ByDraw:
        if outcome not in self.outcomes:
            raise unknown("outcome", outcome, self.outcomes)
        return self._by_draw[:, self._solved, self.outcomes.index(outcome)]

    def _position(self, scenario: str) -> int:
        if scenario not in self.scenarios:
            raise unknown("scenario", scenario, self.scenarios)
        if len(self.scenarios) == 1:
            raise InputError("A difference needs two scenarios, and there is one.")
        return self.scenarios.index(scenario)

    def _less(self, values: np.ndarray, against: str | None) -> tuple[np.ndarray, list[str]]:
        if against is None:
            return values, self.scenarios
        at = self._position(against)
        return np.delete(values - values[at], at, axis=0), [
            x for x in self.scenarios if x != against
        ]

    def _frame(self, values: np.ndarray, scenarios: list[str]) -> pd.DataFrame:
        count = values.shape[1]
        keys = {
            "scenario": np.repeat(scenarios, count),
            "draw": np.tile(np.arange(count), len(scenarios)),
        }
        return pd.DataFrame(keys | dict(zip(self.outcomes, np.concatenate(values).T, strict=True)))
