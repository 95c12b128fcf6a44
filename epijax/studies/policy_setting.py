"""A study's `[optimise]` section as objects: the model, its controls, draws and comparisons."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from epijax.datasets.observations import Observations
from epijax.estimates.estimate import Source, estimate_of
from epijax.inference.fit.calibration import Aggregate, Calibration
from epijax.inference.fit.result import Fit
from epijax.inference.problem import Problem
from epijax.model.addresses import Address
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.box import Box, latin_slices
from epijax.model.parameters import field_name
from epijax.model.schedules import Overlay, Series
from epijax.model.selection import Selection
from epijax.policy.controls import Control, Edges, path_under
from epijax.runtime.errors import ComputationError, InputError, prefixed
from epijax.studies.building import build_data, build_model
from epijax.studies.folders import read_summary
from epijax.studies.places import names_several
from epijax.studies.problems import build_problem, calibrate
from epijax.studies.schema import ControlSection, SampleSection, UncertaintySection
from epijax.studies.stored import Basis, later_settings, stored_basis
from epijax.studies.study import Study, required

OBSERVED = "the observed policy"


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """The model that policy acts on, and where it came from.

    Attributes:
        breaks: The first days of the fitted segments.
        places: Their fit, if the model is the sum of several.
        source: The estimate that the model is, for more draws than the search takes.
    """

    model: Model
    data: Observations | None = None
    breaks: tuple[int, ...] = ()
    draws: Mapping[str, np.ndarray] | None = None
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    places: Calibration | None = None
    source: Source | None = None


def build_setting(study: Study) -> Setting:
    """The study's model: fitted if it has a `[fit]`, and with draws if it is uncertain."""
    uncertainty = required(study.optimise, "optimise").uncertainty
    drawn = uncertainty if uncertainty and (uncertainty.posterior or uncertainty.file) else None
    if study.estimate:
        setting = _stored(study, (uncertainty or UncertaintySection()).draws)
    elif study.fit and names_several(study):
        setting = _aggregated(study, drawn)
    elif drawn:
        setting = _sampled(study, drawn)
    elif study.fit:
        fit = calibrate(study)
        setting = _estimated(fit.model, fit.best.problem, fit.best.warnings, fit)
    else:
        data = build_data(study) if study.data else None
        setting = Setting(build_model(study, data), data)
    return with_ranges(study, setting)


def with_ranges(study: Study, setting: Setting) -> Setting:
    """With draws from the ranges that the study gives, beside any from a posterior."""
    if (uncertainty := required(study.optimise, "optimise").uncertainty) is None:
        return setting
    draws = {**(setting.draws or {}), **_from_ranges(setting.model, uncertainty, study.seed)}
    if not (draws or study.estimate):
        raise InputError("[optimise.uncertainty] needs 'ranges', 'posterior' or 'file'.")
    return dataclasses.replace(setting, draws=draws or None)


def further_draws(study: Study, setting: Setting, count: int) -> dict[str, np.ndarray]:
    """Of all that is uncertain, whether or not the search allowed for it."""
    named = (
        estimate_of(setting.source, None, count, study.seed).whole.named if setting.source else {}
    )
    if uncertainty := required(study.optimise, "optimise").uncertainty:
        count = len(next(iter(named.values()))) if named else count
        more = uncertainty.model_copy(update={"draws": count})
        named |= _from_ranges(setting.model, more, study.seed)
    return named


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


def _stored(study: Study, count: int) -> Setting:
    assert study.estimate is not None
    basis, summary = stored_basis(study), read_summary(study.estimate.folder)
    if not summary["converged"]:
        raise ComputationError(
            f"{study.estimate.folder} did not converge, so no policy is chosen on it."
        )
    estimate, problem = estimate_of(basis, count, count, study.seed), basis.problem
    whole, data, places = estimate.whole, basis.data, None
    breaks = (
        tuple(map(whole.model.day_of, problem.breaks)) if problem and whole.model.start_date else ()
    )
    if estimate.has_places and data:
        data, breaks = dataclasses.replace(data, place="", notes=(), sources=basis.sources), ()
        if isinstance(basis.source, Fit) and not basis.settings:
            places = Calibration(
                basis.source, aggregate=Aggregate(basis.source.problem, basis.source.models)
            )
    notes = [*estimate.notes]
    if count:
        notes.append(
            f"The policy is the best on average over {count} draws from {estimate.origin}."
        )
    return Setting(
        whole.model, data, breaks, whole.named or None, estimate.warnings(), notes, places, basis
    )


def _sampled(study: Study, uncertainty: UncertaintySection) -> Setting:
    from epijax.studies.posteriors import posterior_of, stored_posterior, usable

    settings, notes = {}, []
    if uncertainty.file:
        settings = later_settings(study, _sampled_summary(uncertainty.file))
        notes = [f"The data, the fitted model and the draws are those of {uncertainty.file}."]
    posterior = usable(
        stored_posterior(uncertainty.file) if uncertainty.file else posterior_of(study)
    )
    source = Basis(posterior, settings)
    whole = estimate_of(source, uncertainty.draws, 0, study.seed).whole
    setting = _estimated(whole.model, posterior.problem, posterior.warnings, source)
    return dataclasses.replace(setting, draws=whole.named, notes=notes)


def _aggregated(study: Study, drawn: UncertaintySection | None) -> Setting:
    """One policy acts on the sum of the places, which is fitted even if the draws are stored."""
    from epijax.studies.posteriors import posterior_of, sampled_problem, stored_posterior, usable

    section, problem, notes = study.sample or SampleSection(), build_problem(study), []
    stored = stored_posterior(drawn.file) if drawn and drawn.file else None
    if drawn and not (stored and stored.is_of(problem)):
        problem = sampled_problem(study, problem)
    if drawn and stored and not stored.is_of(problem):
        raise InputError(f"{drawn.file} is not a posterior of this study's places and values.")
    result = calibrate(study, problem)
    if not (best := result.best).converged:
        raise ComputationError("The joint fit did not converge, so no policy is chosen on it.")
    result = dataclasses.replace(
        result, aggregate=result.aggregate or Aggregate(best.problem, best.models)
    )
    source: Source = result
    is_normal = section.method == "laplace" and problem.pooled and not (section.priors or stored)
    if drawn and is_normal:
        notes.append("The draws are from the Laplace approximation of the joint fit.")
    elif drawn:
        notes += [f"The draws are those of {drawn.file}."] * bool(stored)
        source = usable(stored or posterior_of(study, start=best))
    draws = estimate_of(source, drawn.draws, 0, study.seed).whole.named if drawn else None
    data = dataclasses.replace(problem.data[0], place="", notes=(), sources=problem.sources)
    warnings = prefixed("Fit: ", result.warnings)
    return Setting(result.model, data, (), draws, warnings, notes + result.notes, result, source)


def _sampled_summary(folder: Path) -> dict[str, Any]:
    if (summary := read_summary(folder)).get("verb") != "sample":
        raise InputError(f"{folder} was not written by `epijax sample`. Name a folder that was.")
    return summary


def _estimated(model: Model, problem: Problem, warnings: list[str], source: Source) -> Setting:
    breaks = tuple(map(model.day_of, problem.breaks))
    return Setting(model, problem.data, breaks, warnings=prefixed("Fit: ", warnings), source=source)


def _from_ranges(model: Model, uncertainty: UncertaintySection, seed: int) -> dict[str, np.ndarray]:
    """A Latin hypercube: the middle of each of equally many slices, in a random order.

    The elements of an array that has one name move together, each through its own range.
    """
    count, ranges = uncertainty.draws, uncertainty.ranges
    if not (ranges and count):
        return {}
    selection = Selection(model, list(ranges))
    box = Box.of(model, selection, ranges)
    box = dataclasses.replace(box, typical=box.bounds, log=box.log & (box.bounds[0] > 0))
    slices = latin_slices(np.random.default_rng(seed), count, len(ranges))
    slices = np.repeat(slices, [entry.size for entry in selection.entries], axis=1)
    return selection.split(box.from_unit((slices + 0.5) / count))


def _observed(model: Model, name: str, edges: Edges, lag: int = 0) -> np.ndarray:
    """A parameter's daily values, `lag` days after each of the days that are chosen."""
    path = path_under(model, name, edges, lag)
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
        lag = _input_lag(model, name) if section.every or section.breaks is not None else 0
    control = Control(
        name, **section.model_dump(include={"every", "breaks", "start", "end", "shared"}), lag=lag
    )
    notes = [f"Each choice reaches {name} {lag} {model.time_unit}s later."] if lag else []
    observed = functools.partial(_observed, model, edges=control.edges(model))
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
