"""A study's `[optimise]` section as objects: the model, its controls, draws and comparisons."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from epijax.datasets.observations import Observations
from epijax.inference.fit.calibration import Aggregate, Calibration
from epijax.inference.problem import Problem
from epijax.model.addresses import Address
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.box import Box, latin_slices
from epijax.model.parameters import field_name
from epijax.model.schedules import Overlay, Series
from epijax.model.selection import Selection
from epijax.policy.controls import Control, path_under
from epijax.runtime.errors import ComputationError, InputError
from epijax.studies.building import build_data, build_model, configure
from epijax.studies.folders import plain
from epijax.studies.places import names_several
from epijax.studies.problems import build_problem, calibrate
from epijax.studies.results import Result, load_result
from epijax.studies.schema import ControlSection, SampleSection, UncertaintySection
from epijax.studies.study import Study, required

OBSERVED = "the observed policy"


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """The model that policy acts on, and where it came from.

    Attributes:
        breaks: The first days of the fitted segments.
        places: Their fit, if the model is the sum of several.
    """

    model: Model
    data: Observations | None = None
    breaks: tuple[int, ...] = ()
    draws: Mapping[str, np.ndarray] | None = None
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    places: Calibration | None = None


def build_setting(study: Study) -> Setting:
    """The study's model: fitted if it has a `[fit]`, and with draws if it is uncertain."""
    uncertainty = required(study.optimise, "optimise").uncertainty
    drawn = uncertainty if uncertainty and (uncertainty.posterior or uncertainty.file) else None
    if study.fit and names_several(study):
        setting = _aggregated(study, drawn)
    elif drawn:
        setting = _sampled(study, drawn)
    elif study.fit:
        fit = calibrate(study)
        setting = _estimated(fit.model, fit.best.problem, fit.best.warnings)
    else:
        data = build_data(study) if study.data else None
        setting = Setting(build_model(study, data), data)
    return with_ranges(study, setting)


def with_ranges(study: Study, setting: Setting) -> Setting:
    """With draws from the ranges that the study gives, beside any from a posterior."""
    if (uncertainty := required(study.optimise, "optimise").uncertainty) is None:
        return setting
    draws = {**(setting.draws or {}), **_from_ranges(setting.model, uncertainty, study.seed)}
    if not draws:
        raise InputError("[optimise.uncertainty] needs 'ranges', 'posterior' or 'file'.")
    return dataclasses.replace(setting, draws=draws)


def build_controls(study: Study, setting: Setting) -> tuple[list[Control], list[str]]:
    """The controls, and a note on each bound or link that was taken from the observed policy."""
    built = [
        _control(each, setting.model) for each in required(study.optimise, "optimise").controls
    ]
    return [control for control, _ in built], [note for _, notes in built for note in notes]


def comparisons(study: Study, setting: Setting) -> dict[str, Model]:
    """The observed policy if there are data, and the scenarios that the study names."""
    names = required(study.optimise, "optimise").compare
    if names is None:
        names = [study.model.scenario] if study.model.scenario and not setting.data else []
    observed = {OBSERVED: setting.model} if setting.data and study.inputs else {}
    return observed | {
        name: build_model(study.changed({("model", "scenario"): name})) for name in names
    }


def _sampled(study: Study, uncertainty: UncertaintySection) -> Setting:
    from epijax.studies.posteriors import posterior_of, usable

    if uncertainty.file:
        result, settings = _sampled_result(uncertainty.file, study)
        posterior = result.posterior()
        notes = [f"The data, the fitted model and the draws are those of {uncertainty.file}."]
    else:
        posterior, settings, notes = posterior_of(study), {}, []
    model = configure(usable(posterior).model, settings)
    setting = _estimated(model, posterior.problem, posterior.warnings)
    draws = posterior.draws(uncertainty.draws, seed=study.seed)
    return dataclasses.replace(setting, draws=draws, notes=notes)


def _aggregated(study: Study, drawn: UncertaintySection | None) -> Setting:
    """One policy acts on the sum of the places, which is fitted even if the draws are stored."""
    from epijax.studies.posteriors import posterior_of, sampled_problem, usable

    section, problem, notes = study.sample or SampleSection(), build_problem(study), []
    stored = load_result(drawn.file).posterior() if drawn and drawn.file else None
    if drawn and not (stored and stored.is_of(problem)):
        problem = sampled_problem(study, problem)
    if drawn and stored and not stored.is_of(problem):
        raise InputError(f"{drawn.file} is not a posterior of this study's places and values.")
    result = calibrate(study, problem)
    if not (best := result.best).converged:
        raise ComputationError("The joint fit did not converge, so no policy is chosen on it.")
    aggregate, draws = result.aggregate or Aggregate(best.problem, best.models), None
    if (
        drawn
        and not stored
        and section.method == "laplace"
        and problem.pooled
        and not section.priors
    ):
        notes.append("The draws are from the Laplace approximation of the joint fit.")
        draws = aggregate.draws(best.draws(drawn.draws, seed=study.seed))
    elif drawn:
        notes += [f"The draws are those of {drawn.file}."] * bool(stored)
        posterior = usable(stored or posterior_of(study, start=best))
        draws = aggregate.draws(posterior.vectors(drawn.draws, seed=study.seed))
    result = dataclasses.replace(result, aggregate=aggregate)
    data = dataclasses.replace(problem.data[0], place="", notes=(), sources=problem.sources)
    warnings = [f"Fit: {text}" for text in result.warnings]
    return Setting(aggregate.model, data, (), draws, warnings, notes + result.notes, result)


def _sampled_result(folder: Path, study: Study) -> tuple[Result, dict[str, Any]]:
    """A result of `epijax sample`, and what the study sets differently from it."""
    result = load_result(folder)
    if result.summary.get("verb") != "sample":
        raise InputError(f"{folder} was not written by `epijax sample`. Name a folder that was.")
    stored = result.summary["study"]["model"]
    if stored["name"] != study.model.name:
        raise InputError(
            f"{folder} is a posterior of {stored['name']}, but the study is of {study.model.name}."
        )
    settings = study.model.set.items()
    return result, {name: x for name, x in settings if plain(x) != stored["set"].get(name)}


def _estimated(model: Model, problem: Problem, warnings: list[str]) -> Setting:
    breaks = tuple(map(model.day_of, problem.breaks))
    return Setting(model, problem.data, breaks, warnings=[f"Fit: {text}" for text in warnings])


def _from_ranges(model: Model, uncertainty: UncertaintySection, seed: int) -> dict[str, np.ndarray]:
    """A Latin hypercube: the middle of each of equally many slices, in a random order.

    The elements of an array that has one name move together, each through its own range.
    """
    count, ranges = uncertainty.draws, uncertainty.ranges
    if not ranges:
        return {}
    selection = Selection(model, list(ranges))
    box = Box.of(model, selection, ranges)
    box = dataclasses.replace(box, typical=box.bounds, log=box.log & (box.bounds[0] > 0))
    slices = latin_slices(np.random.default_rng(seed), count, len(ranges))
    slices = np.repeat(slices, [entry.size for entry in selection.entries], axis=1)
    return selection.split(box.from_unit((slices + 0.5) / count))


def _observed(model: Model, name: str, days: range, lag: int = 0) -> np.ndarray:
    """A parameter's daily values, `lag` days after each of the days that are chosen."""
    path = path_under(model, name, days, lag)
    if not np.ptp(path, axis=0).all():
        raise InputError(
            f"{name} does not vary on the {model.time_unit}s that are chosen, so nothing was "
            "observed of it. Replace 'observed' by two numbers in 'optimise.controls'."
        )
    return path


def _input_lag(model: Model, name: str) -> int:
    """How late the data that drive a parameter act."""
    word, element = split_element(name)
    held = getattr(model, field_name(model, word.partition(".")[0]))
    if isinstance(held, Overlay) and element:
        held = Address.parse(model, name).holder(model)
    return round(float(held.lag)) if isinstance(held, Series) else 0


def _control(section: ControlSection, model: Model) -> tuple[Control, list[str]]:
    name, lag = section.name, section.lag
    if lag is None:
        lag = _input_lag(model, name) if section.every else 0
    control = Control(
        name, **section.model_dump(include={"every", "start", "end", "shared"}), lag=lag
    )
    notes = [f"Each choice reaches {name} {lag} {model.time_unit}s later."] if lag else []
    observed = functools.partial(_observed, model, days=control.days(model))
    bounds: Any = section.bounds
    if bounds == "observed":
        path = observed(name, lag=lag)
        bounds = path.min(axis=0).tolist(), path.max(axis=0).tolist()
        notes.append(
            f"{name} is kept within its observed range, {path.min():.4g} to {path.max():.4g}"
            + (", each group within its own." if path.ndim > 1 else ".")
        )
    links = {}
    for other, line in section.links.items():
        source = ""
        if isinstance(line, str):
            x, y = observed(name, lag=lag), observed(other)
            if x.ndim > 1 and x.shape != y.shape:
                raise InputError(
                    f"{other} has shape {y.shape[1:]}, so it cannot follow {name}, which has "
                    f"shape {x.shape[1:]}."
                )
            x, y = (each.ravel() for each in np.broadcast_arrays(x.T, y.T))
            slope, intercept = map(float, np.polyfit(x, y, 1))
            line = intercept, slope
            source = (
                f": the least-squares line of the observed pair (r = {np.corrcoef(x, y)[0, 1]:.2f})"
            )
        links[other] = line
        notes.append(
            f"{other} follows each choice x at once, within its bounds, "
            f"as {line[0]:.4g} + {line[1]:.4g} x{source}."
        )
    return dataclasses.replace(control, bounds=bounds, links=links), notes
