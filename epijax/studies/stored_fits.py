"""The fits in a result folder, made again from their study and their stored estimates.

Each is checked against the trajectory that was stored with it. Without its data a fit has no
errors, but its best values can still be run, since the trajectory holds all that the data gave.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax.estimates.estimate import Estimate, PlaceEstimate
from epijax.inference.engine.empirical_bayes import Laplace
from epijax.inference.fit.result import Fit
from epijax.inference.problem import Problem
from epijax.model.addresses import Address
from epijax.model.axes import element_names
from epijax.model.base import Model
from epijax.model.parameters import Parameter, declarations, dims_of
from epijax.model.schedules import Piecewise, Series
from epijax.model.shapes import value_shape
from epijax.model.trajectory import EPIDEMIC, column_of
from epijax.runtime.errors import InputError
from epijax.solve.simulation import own_outputs, simulate_from
from epijax.studies.building import configure, scenario_of
from epijax.studies.folders import read_table
from epijax.studies.places import study_for_each_place
from epijax.studies.problems import build_problem, searches
from epijax.studies.study import Study, required

Summary = Mapping[str, Any]

_SAME = 1e-6  # of a path's greatest size, or of a loss


def stored_fits(folder: Path, study: Study, summary: Summary) -> dict[str, Fit]:
    """By place if those were fitted apart, and otherwise one with no name."""
    studies, findings = {"": study}, {"": summary}
    if isinstance(summary.get("places"), dict):
        findings = summary["places"]
        studies = {name: x for name, x in study_for_each_place(study).items() if name in findings}
    hashes, paths = set(summary["data_hashes"].values()), _paths(folder, summary)
    fits = {name: _fit(folder, each, findings[name], hashes) for name, each in studies.items()}
    for name, fit in fits.items():
        names = fit.problem.names if fit.problem.is_joint else [name]
        for place, model in zip(names, fit.models, strict=True):
            if place not in paths or not _follows(model, paths[place]):
                raise InputError(
                    f"Its study and data no longer give the model that {folder} was fitted with. "
                    "Fit it again."
                )
    return fits


def best_values(folder: Path, study: Study, summary: Summary) -> Estimate | None:
    """From the folder alone, if they then give the trajectory that it holds."""
    paths, places = _paths(folder, summary), []
    for index, (name, path) in enumerate(paths.items()):
        is_apart = isinstance(summary.get("places"), dict)
        findings = summary["places"][name] if is_apart else summary
        values = {
            key: each[index] if summary.get("joint") and key not in _common(summary) else each
            for key, each in findings["parameters"].items()
        }
        try:
            model = _from_path(study, path, values, findings)
        except InputError:
            return None
        if not _follows(model, path):
            return None
        people = np.sum(getattr(model.at(model.first_day), "population", 1))
        places.append(PlaceEstimate(model, name=name, population=float(people)))
    return Estimate(places, is_one_economy=bool(summary.get("joint")))


def _paths(folder: Path, summary: Summary) -> dict[str, pd.DataFrame]:
    table = read_table(folder / "trajectory.csv", summary.get("text_columns", {}).get("trajectory"))
    if "places" not in summary:
        return {"": table}
    return {str(name): rows for name, rows in table.groupby("place", sort=False)}


def _fit(folder: Path, study: Study, findings: Summary, hashes: set[str]) -> Fit:
    problem = build_problem(settled := _settled(study, findings))
    is_other = not set(problem.sources.values()) <= hashes
    if is_other and findings.get("end") and not problem.is_joint:  # the file may only have grown
        problem = build_problem(settled.changed({("data", "end"): findings["end"]}))
    vector, laplace = _vector(folder, problem, findings), None
    if problem.is_joint:
        pools = [findings["pools"][pool.label]["sd"] for pool in problem.space.pools]
        objective = problem.joint_objective.at(np.log(pools))
        point = np.clip(problem.space.whole_scale.points(vector), *objective.bounds)
        laplace = Laplace(objective, objective.expand(point))
    loss = float(findings["loss"])
    fit = Fit(problem, vector, loss, findings["converged"], np.array([loss]), laplace)
    if is_other:
        now = laplace.marginal_loss if laplace else float(fit.uncertainty.places[0].loss)
        if not np.isclose(now, loss, _SAME, 0):
            raise InputError(
                f"The data have changed since {folder} was made. Restore them, or fit again."
            )
    return fit


def _settled(study: Study, findings: Summary) -> Study:
    """With what was found by searches of its own: the breaks, the lag and the economy's values."""
    section, changes = required(study.fit, "fit"), dict[tuple[str, ...], Any]()
    if searches(study):
        changes = {("data", "lag"): findings["lag"] or 0}
        if section.breaks == "auto" or section.segments:
            changes |= {("fit", "breaks"): findings["breaks"], ("fit", "segments"): None}
    second = [x for x in (section.economy.free if section.economy else ()) if x not in section.free]
    values = {x: _plain(findings["parameters"][x]) for x in second if x in findings["parameters"]}
    return study.changed(changes | {("estimate",): None}).with_settings(values)


def _vector(folder: Path, problem: Problem, findings: Summary) -> np.ndarray:
    space = problem.space
    if problem.is_joint:
        table = read_table(folder / "estimates.csv")
        stored = dict(
            zip(
                zip(table["place"], table["parameter"], strict=True), table["estimate"], strict=True
            )
        )
        labels = np.array(space.place.labels)[space.columns]
        keys = list(zip(space.owners, labels, strict=True))
        for owner, label in (key for key in keys if key not in stored):
            raise InputError(f"{folder} has no estimate of {label} ({owner}). Fit it again.")
        return np.array([stored[key] for key in keys])
    stored, vector = findings["parameters"] | findings.get("reporting", {}), space.present.copy()
    for name, site in problem.sites.items():
        if np.size(stored.get(name, ())) != len(site.labels):
            raise InputError(
                f"{folder} has no estimate of {name} as it is now posed. Fit it again."
            )
        vector[site.span] = np.ravel(stored[name])
    return vector


def _common(summary: Summary) -> set[str]:
    """The values of a joint fit that have no axis for the places."""
    fit = summary["study"]["fit"]
    second = {*(fit.get("economy") or {}).get("free", ())} - {*fit["free"]}
    return {*summary["shared"], *second}


def _from_path(study: Study, path: pd.DataFrame, values: Summary, findings: Summary) -> Model:
    model = scenario_of(study)
    start = path["date"].iloc[0].date() if "date" in path else None
    stated = {k: x for k, x in study.model.set.items() if not (isinstance(x, dict) and "file" in x)}
    model = configure(model.set(start_date=start), stated).set(days=len(path))
    declared = {name: x for name, x in declarations(model).items() if isinstance(x, Parameter)}

    def columns(name: str, like: str) -> np.ndarray | None:
        shape = value_shape(getattr(model, like))
        labels = element_names(name, dims_of(model, like, shape))
        return path[labels].to_numpy().reshape(-1, *shape) if {*labels} <= {*path} else None

    settings: dict[str, Any] = {}
    for name in declared:
        first = columns(name.removeprefix("initial_"), name)
        if name.startswith("initial_") and first is not None and name not in stated:
            settings[name] = first[0]
        elif name not in stated and (daily := columns(name, name)) is not None:
            settings[name] = Series(daily, model.first_day)
    if "population" in declared and "population" not in stated:
        states = [x[0] for name in EPIDEMIC if (x := columns(name, "population")) is not None]
        is_known = findings.get("population") and not value_shape(model.population)  # type: ignore[attr-defined]
        if is_known or states:
            settings["population"] = findings["population"] if is_known else sum(states)
    breaks = [model.day_of(x) if start else x for x in findings.get("breaks", ())]
    for name, each in values.items():
        field = Address.parse(model, name).field
        if field not in settings or field.startswith("initial_"):
            settings[name] = _plain(each)
        elif name.isidentifier() and len(each) == len(breaks) + 1:
            settings[field] = Piecewise(each, breaks)
    return model.set(**settings)


def _plain(values: list[Any]) -> Any:
    """A number is stored as a list of one."""
    return values[0] if np.shape(values) == (1,) else values


def _follows(model: Model, path: pd.DataFrame) -> bool:
    run, _ = simulate_from(model, None, outputs=own_outputs(model))
    columns = {
        column_of(label, model.time_unit): values
        for name in run.outputs
        for label, values in run.columns(name).items()
    }
    shared = [
        (values, path[label].to_numpy()) for label, values in columns.items() if label in path
    ]
    return model.days == len(path) and all(
        np.allclose(x, y, 0, _SAME * np.abs(y).max()) for x, y in shared
    )
