"""A policy spelt out by date, beside what was really done."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from epijax.datasets.text import listing
from epijax.model.addresses import Address
from epijax.model.base import Model
from epijax.model.trajectory import Trajectory
from epijax.policy.controls import Control, path_under
from epijax.policy.levers import Lever, is_time
from epijax.policy.result import Policy
from epijax.report.document import MOST_ROWS, ReportTable
from epijax.report.phrases import meaning, rounded, when, without_noise
from epijax.report.quantities import described, named

_MOST_COLUMNS = 6  # of groups; more are summed up
_MOST_IN_LEAD = 3  # steps, or values


class DatedPolicy(NamedTuple):
    """A parameter's value in each of the model's periods from `first`, by group."""

    name: str
    first: int
    paths: Mapping[str, Float[np.ndarray, " time"]]
    observed: Float[np.ndarray, "time ..."] | None = None
    lag: int = 0
    idle: Sequence[str] = ()
    """The choices that have no effect."""

    def steps(self, model: Model) -> pd.DataFrame:
        """A row for each stretch in which no value changes, as it is printed."""
        paths, values = self.paths, np.array([*self.paths.values()])
        if len(paths) > _MOST_COLUMNS:
            paths = {"lowest": values.min(0), "mean": values.mean(0), "highest": values.max(0)}
        size = self._size
        texts = zip(*(_texts(path, size) for path in paths.values()), strict=True)
        rows, start = [], 0
        for cells, stretch in itertools.groupby(texts):
            stop = start + len([*stretch])
            row = {
                "from": when(model, self.first + start),
                "to": when(model, self.first + stop - 1),
            }
            row |= {_heading(self.name, x): text for x, text in zip(paths, cells, strict=True)}
            if len(self.paths) > _MOST_COLUMNS:
                row["lowest for"] = self._lowest(values[:, start])
            if self.observed is not None:
                seen = self.observed[start:stop]
                row["observed"] = _span(np.array([seen.min(), seen.max()]), size)
            rows.append(row)
            start = stop
        return pd.DataFrame(rows)

    def table(self, model: Model) -> ReportTable:
        steps, words = self.steps(model), meaning(model, self.name)
        caption = [f"{self.name}: {words}."] if words else []
        if self.lag:
            caption.append(f"Each choice acts {self.lag} {model.time_unit}s later.")
        if self.idle:
            caption.append(f"With no effect, and so as before: {listing([*self.idle], 4)}.")
        if len(self.paths) > _MOST_COLUMNS:
            caption.append(f"Of {len(self.paths)} groups. policy.csv has every value.")
        heading = f"The policy by {'date' if model.start_date else model.time_unit}: {self.name}"
        return ReportTable(heading, steps, " ".join(caption), len(steps) <= MOST_ROWS)

    def clause(self, model: Model) -> str:
        steps, name = self.steps(model), named(model, self.name)
        if len(self.paths) > 1:
            means = np.array([path.mean() for path in self.paths.values()])
            texts = zip(self.paths, _texts(means, self._size), strict=True)
            each = _listed([f"{text} for “{groups}”" for groups, text in texts])
            if len(means) > _MOST_IN_LEAD:
                each = f"{_span(np.array([means.min(), means.max()]), self._size)} by group"
            span = f"from {steps['from'].iloc[0]} to {steps['to'].iloc[-1]}"
            return f"{name} {span}, on average at {each}"
        said = [f"{row[2]} from {row[0]}" for row in steps.itertuples(index=False)]
        if len(steps) <= _MOST_IN_LEAD:
            return f"{name} to {_listed(said)}"
        printed = steps.iloc[:, 2].str.replace(",", "").astype(float).to_numpy()
        turns = {printed.argmin(): "a low of ", printed.argmax(): "a high of "}
        turns |= {0: "", len(said) - 1: "lastly "}
        return (
            f"{name} in {len(said)} steps: {_listed([turns[x] + said[x] for x in sorted(turns)])}"
        )

    def _lowest(self, values: np.ndarray) -> str:
        """The few groups that are furthest below the usual value."""
        below = np.argsort(values, kind="stable")[:_MOST_IN_LEAD]
        below = below[values[below] < np.median(values) - self._size / 100]
        return ", ".join([*self.paths][at] for at in below)

    @property
    def _size(self) -> float:
        return float(max(np.abs(path).max() for path in self.paths.values())) or 1.0


def timetables(policy: Policy, observed: tuple[Model, Trajectory] | None) -> Iterator[DatedPolicy]:
    """Of each control that has periods, and of each schedule or rule whose numbers are chosen."""
    model, run, fields = policy.model, policy.trajectory, dict[str, None]()
    for control, lever in _each(policy):
        if not control.has_periods:
            fields[Address.parse(model, control.name).field] = None
            continue
        edges, values, lag = control.edges(model), chosen_values(policy, lever), int(control.lag)
        paths = {x: values[places].repeat(np.diff(edges)) for x, places in lever.paths.items()}
        seen = path_under(observed[0], control.name, edges, lag) if observed else None
        idle = np.unique(lever.places.ravel()[policy.no_effect[control.name].ravel()])
        labels = [policy.problem.choice_label(place) for place in idle]
        yield DatedPolicy(control.name, edges[0], paths, seen, lag, labels)
    for field in (x for x in fields if x in run):
        paths = {x[len(field) + 1 : -1]: path for x, path in run.columns(field).items()}
        seen = np.asarray(observed[1][field]) if observed and field in observed[1] else None
        yield DatedPolicy(field, run.first_day, paths, seen)


def single_values(policy: Policy, *, is_observed: bool) -> pd.DataFrame:
    """The numbers that are chosen once for the whole run. A time is given as its date."""
    model, box, rows = policy.model, policy.problem.levers.box, []
    for control, lever in (pair for pair in _each(policy) if not pair[0].has_periods):
        address, values = Address.parse(model, control.name), chosen_values(policy, lever)
        is_date = is_time(model, address)
        for at in np.unique(lever.places):
            own, before, lower, upper = (
                when(model, round(x, 1)) if is_date else rounded([x])[0]
                for x in (values[at], box.present[at], *box.bounds[:, at])
            )
            row = {
                "control": box.labels[at],
                "meaning": described(model, control.name),
                "value": own,
            }
            rows.append(row | ({"observed": before} if is_observed else {}))
            is_idle = policy.no_effect[control.name].ravel()[lever.places.ravel() == at].all()
            rows[-1]["allowed"] = f"{lower} to {upper}" + ", with no effect" * bool(is_idle)
    return pd.DataFrame(rows)


def policy_sentence(policy: Policy, dated: list[DatedPolicy], single: pd.DataFrame) -> str:
    periodic = {control.name for control in policy.problem.controls if control.has_periods}
    clauses = [each.clause(policy.model) for each in dated if each.name in periodic]
    clauses += [f"{named(policy.model, x.control)} to {x.value}" for x in single.itertuples()]
    more = "; the tables have the rest" * (len(clauses) > _MOST_IN_LEAD)
    return f"The policy sets {'; '.join(clauses[:_MOST_IN_LEAD])}{more}."


def _each(policy: Policy) -> Iterator[tuple[Control, Lever]]:
    return zip(policy.problem.controls, policy.problem.levers.each, strict=True)


def chosen_values(policy: Policy, lever: Lever) -> Float[np.ndarray, " n"]:
    """A control's values at its places in the vector, with rounding noise as nil."""
    levers = policy.problem.levers
    values = np.zeros(levers.size)
    values[lever.places.ravel()] = policy.controls[lever.name].ravel()
    return without_noise(values, np.where(levers.box.log, 0, np.ptp(levers.box.bounds, axis=0)))


def _texts(values: np.ndarray, size: float) -> list[str]:
    """To about a hundredth of this size, which is finer than a policy can be carried out."""
    texts = rounded([size, *without_noise(values, size)], size / 5)[1:]
    return [text if text.strip("0.") else "0" for text in texts]


def _span(ends: np.ndarray, size: float) -> str:
    return " to ".join(dict.fromkeys(_texts(ends, size)))


def _heading(name: str, groups: str) -> str:
    return f"{name}: {groups}" if groups else name


def _listed(texts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))
