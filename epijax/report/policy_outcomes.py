"""What a policy leads to beside the others, in people and per cent where the measures allow."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from epijax.model.base import Model
from epijax.model.formulas import formula_of
from epijax.model.summaries import measure, parts
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.policy.problem import Score
from epijax.policy.result import Policy
from epijax.projection.result import Projection
from epijax.report.document import ReportTable
from epijax.report.phrases import amount, without_noise
from epijax.report.quantities import Wording

_DEAD = "final(deceased)"
_FEWEST_PEOPLE = 1000  # a smaller population is a share, or is in thousands or millions
_MOST_IN_LEAD = 3


def quantities_of(policy: Policy) -> dict[str, Wording]:
    """By their measures: any deaths, the objective's terms, and what the limits hold."""
    run, found = policy.trajectory, dict[str, Wording]()
    people = _people(policy.model, run)
    if "deceased" in run and people:
        found[_DEAD] = Wording("deaths", is_count=True)
    limited = [key for key in _limited(policy) if _is_outcome(key)]
    for key in [*policy.costs, *limited]:
        kind, name = parts(key)
        if people and kind and name not in run and name.removesuffix("_share") in run:
            counted = f"{kind}({name.removesuffix('_share')})"
            found.setdefault(counted, Wording.of(counted)._replace(is_count=True))
        found.setdefault(key, Wording.of(key))
    return found


def _people(model: Model, run: Trajectory) -> bool:
    """Whether the compartments count people."""
    names = [name for name in ("susceptible", "infected", "deceased") if name in run]
    size = max((np.asarray(run.total(name)).max() for name in names), default=0)
    population = getattr(model.at(model.first_day), "population", None)
    return max(size, 0 if population is None else np.sum(population)) >= _FEWEST_PEOPLE


def _limited(policy: Policy) -> list[str]:
    """Each limit's measure. That of a whole path is its extreme."""
    keys = []
    for block in policy.problem.nlp.blocks:
        key, extreme = str(block.limit.key), "max" if block.limit.sign > 0 else "min"
        keys.append(f"{extreme}({key})" if block.days is not None and not parts(key)[0] else key)
    return keys


def _is_outcome(key: str) -> bool:
    """Whether it is one number of any run. The others are in the table of limits alone."""
    formula = formula_of(key)
    return not (formula.is_by_group or formula.summary == "change" or REPRODUCTION_NUMBER in key)


@dataclasses.dataclass(frozen=True, eq=False)
class Consequences:
    """
    Attributes:
        values: By policy, the chosen one first: a row for each draw and a column for each measure.
        base: The policy that differences are taken from.
    """

    quantities: Mapping[str, Wording]
    values: Mapping[str, pd.DataFrame]
    base: str

    @classmethod
    def of(
        cls,
        quantities: Mapping[str, Wording],
        runs: Mapping[str, tuple[Model, Trajectory]],
        scores: Mapping[str, Score],
        ahead: Projection | None,
        base: str,
    ) -> "Consequences":
        """From the projection's draws, and for a policy that it lacks from that policy's run."""
        values = {}
        if ahead and ahead.outcomes:
            table = ahead.to_frame()
            table = table[~table["draw"].isin(table.loc[table.isna().any(axis=1), "draw"])]
            values = {str(x): rows[ahead.outcomes] for x, rows in table.groupby("scenario")}
        for label in runs.keys() - values.keys():
            costs = scores[label].costs
            row = {x: costs[x] if x in costs else measure(x, *runs[label]) for x in quantities}
            values[label] = pd.DataFrame({key: [float(x)] for key, x in row.items()})
        sizes = pd.concat(values).abs().max().to_numpy()
        cleaned = {
            label: pd.DataFrame(without_noise(values[label], sizes), columns=[*quantities])
            for label in runs
        }
        return cls(quantities, cleaned, base)

    @property
    def chosen(self) -> str:
        return next(iter(self.values))

    def change(self, key: str) -> np.ndarray:
        own, other = (self.values[label][key].to_numpy() for label in (self.chosen, self.base))
        return without_noise(own - other, np.abs(other).max())

    def sentences(self, end: str) -> str:
        """Of the first few quantities. A share is left out if its count is there."""
        counts = {x: (_DEAD if x == "deaths" else x.replace("_share", "")) for x in self.quantities}
        keys = [x for x, count in counts.items() if count == x or count not in counts]
        own, other = self.values[self.chosen], self.values[self.base]
        base = f"{'by' if self.base.startswith('doing') else 'under'} {self.base}"
        first, *rest = keys[:_MOST_IN_LEAD]
        quantity, change = self.quantities[first], self.change(first)
        if quantity.is_count and first == _DEAD:
            direction = 1 if np.median(change) > 0 else -1
            gap = quantity.stated(direction * change, noun="more" if direction > 0 else "fewer")
            compared = f"{gap} than" if change.any() else "as many as"
            dead = quantity.stated(own[first], noun="deaths")
            text = f"The {self.chosen} leads to {dead} by {end}, {compared} {base}."
        else:
            text = (
                f"Under the {self.chosen}, up to {end}, the {quantity.words} is "
                f"{quantity.stated(own[first])}, against {quantity.stated(other[first], None)} "
                f"{base}."
            )
        for key, each in ((x, self.quantities[x]) for x in rest):
            text += (
                f" The {each.words} is {each.stated(own[key])}, against "
                f"{each.stated(other[key], None)}."
            )
        return text

    def table(self) -> ReportTable:
        each = self.quantities.items()
        columns = {" ": [x.heading for _, x in each]}
        for label, values in self.values.items():
            columns[label] = [x.stated(values[key], None) for key, x in each]
        columns[f"change from {self.base}"] = [
            x.stated(self.change(key), None, "points" * bool(x.unit)) for key, x in each
        ]
        caption = ""
        if (count := len(self.values[self.chosen])) > 1:
            caption = (
                f"The median of {count:,} draws, with its 95% interval. Each draw runs through "
                "every policy, and the change is taken draw by draw."
            )
        return ReportTable("Outcomes", pd.DataFrame(columns), caption, headline=True)


def limits_table(policy: Policy, scores: Mapping[str, Score]) -> ReportTable:
    rows = []
    limits = zip(_limited(policy), policy.problem.nlp.limits, strict=True)
    for at, (key, limit) in enumerate(limits):
        quantity, size = Wording.of(key), policy.problem.scales(policy.score)[at]
        side = "at most" if limit.sign > 0 else "at least"
        reached = {label: score.reached[at] for label, score in scores.items()}
        values = without_noise([policy.limits[at].limit, *reached.values()], size)
        level, *texts = (amount(quantity.scale * x, unit=quantity.unit) for x in values)
        level = "its own level" if np.ptp(limit.level) else level
        row = {" ": quantity.heading, "limit": f"{side} {level}"}
        rows.append(row | dict(zip(reached, texts, strict=True)))
    count = len(policy.outcomes)
    caption = f"In the worst of the {count} draws that the search allowed for."
    caption = caption if count > 1 else "At the model's own parameters, with no margin for error."
    if any(block.width > 1 for block in policy.problem.nlp.blocks):
        caption += " Of several groups, the one that comes nearest to its limit, or passes it most."
    return ReportTable("Limits", pd.DataFrame(rows), caption, headline=True)
