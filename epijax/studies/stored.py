"""The result of `fit` or `sample` as the estimate that a later study starts from."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from epijax.datasets.observations import Observations
from epijax.estimates.estimate import Estimate, Source, estimate_of
from epijax.inference.fit.calibration import Calibration
from epijax.inference.fit.result import Fit
from epijax.inference.problem import Problem
from epijax.model.estimated import Wanted
from epijax.runtime.errors import InputError, prefixed
from epijax.studies.building import configure
from epijax.studies.folders import SUMMARY, plain, read_summary
from epijax.studies.identity import change_since
from epijax.studies.stored_fits import best_values, stored_fits
from epijax.studies.study import Study, load_study

ESTIMATING = ("fit", "sample")


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """What a verb after inference starts from. It is an estimate itself.

    Attributes:
        settings: A table like `[model.set]`, which acts after the estimates.
        data: Those of the one place, or of the first.
        sources: The SHA-256 of each data file, by name.
        problem: What was estimated, if that is one problem.
    """

    source: Source
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    data: Observations | None = None
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict)
    problem: Problem | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, source: Source, problem: Problem, notes: Sequence[str] = ()) -> "Basis":
        return cls(source, {}, problem.places[0].data, problem.sources, problem, notes)

    def _estimate(self, wanted: Wanted) -> Estimate:
        days = wanted.days or (self.settings.get("days") and int(self.settings["days"]))
        count = None if wanted.or_fewer else wanted.draws
        estimate = estimate_of(
            self.source, count, wanted.draws, wanted.seed, days=days, drift=wanted.drift
        )
        if self.settings:
            estimate = estimate.changed(lambda model: configure(model, self.settings))
        own = estimate.warnings
        return dataclasses.replace(
            estimate,
            notes=[*estimate.notes, *self.notes],
            warnings=lambda: [*self.warnings, *own()],
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Made:
    """An estimate that a function makes."""

    _estimate: Callable[[Wanted], Estimate]


def apart(fits: Mapping[str, Fit | Calibration]) -> Made:
    """Places that were fitted alone, each with draws of its own."""

    def estimate(wanted: Wanted) -> Estimate:
        each = {name: fit._estimate(Wanted()) for name, fit in fits.items()}
        days = wanted.days or Estimate([x.places[0] for x in each.values()]).days
        for index, (name, fit) in enumerate(fits.items()):
            each[name] = fit._estimate(wanted._replace(seed=wanted.seed + index * 2**32, days=days))
        first = next(iter(each.values()))
        return Estimate(
            [dataclasses.replace(x.places[0], name=name) for name, x in each.items()],
            "each place's own fit",
            lambda: [
                text for name, x in each.items() for text in prefixed(f"{name}: ", x.warnings())
            ],
            first.notes,
        )

    return Made(estimate)


def is_result(reference: str | Path, verbs: Sequence[str]) -> bool:
    """Whether this names a folder that one of the verbs wrote."""
    return (folder := folder_of(reference)) is not None and read_summary(folder).get(
        "verb"
    ) in verbs


def folder_of(reference: str | Path) -> Path | None:
    path = Path(reference)
    folder = path.parent if path.name == SUMMARY else path
    return folder.absolute() if (folder / SUMMARY).is_file() else None


def stored_basis(study: Study) -> Basis:
    """That of the study's `estimate`. What the study sets differently acts after the estimates."""
    assert study.estimate is not None
    folder, summary = study.estimate.folder, read_summary(study.estimate.folder)
    if summary.get("verb") not in ESTIMATING:
        raise InputError(
            f"{folder} was written by `epijax {summary.get('verb')}`, and holds no estimates. Name "
            "a result of `fit` or `sample`."
        )
    settings = later_settings(study, summary)
    if (change := change_since(folder)) and change.is_certain:
        raise InputError(change.text)
    make = _of_fit if summary["verb"] == "fit" else _of_sample
    basis = make(folder, load_study(folder), summary)
    notes = [f"The model and its estimates are those of {folder}.", *basis.notes]
    notes += [f"After the estimates, {', '.join(settings)} was set."] * bool(settings)
    warnings = [change.text] if change else []
    return dataclasses.replace(basis, settings=settings, notes=notes, warnings=warnings)


def later_settings(study: Study, summary: Mapping[str, Any]) -> dict[str, Any]:
    """What a study sets differently from the result that it starts from."""
    stored, later = summary["study"]["model"], study.estimate.set if study.estimate else {}
    if Path(stored["name"]).name != Path(study.model.name).name:
        kind = "posterior" if summary["verb"] == "sample" else summary["verb"]
        raise InputError(
            f"That result is a {kind} of {stored['name']}, but the study is of {study.model.name}."
        )
    differing = {
        name: x for name, x in study.model.set.items() if plain(x) != stored["set"].get(name)
    }
    return differing | later


def _of_fit(folder: Path, study: Study, summary: Mapping[str, Any]) -> Basis:
    try:
        fits = stored_fits(folder, study, summary)
    except InputError as error:
        if (best := best_values(folder, study, summary)) is None:
            raise
        return Basis(Made(functools.partial(_without_errors, best, str(error))))
    problem = next(iter(fits.values())).problem
    if "" in fits:
        return Basis.of(fits[""], problem)
    sources = {name: sha for fit in fits.values() for name, sha in fit.problem.sources.items()}
    return Basis(apart(fits), data=problem.data, sources=sources)


def _without_errors(best: Estimate, reason: str, wanted: Wanted) -> Estimate:
    if wanted.draws:
        raise InputError(
            f"This fit's draws need its data. {reason} Or ask for its best values alone, with "
            "draws = 0."
        )
    return best


def _of_sample(folder: Path, study: Study, summary: Mapping[str, Any]) -> Basis:
    from epijax.studies.posteriors import stored_posterior, with_economy_of_whole

    posterior = stored_posterior(folder)
    source = Made(with_economy_of_whole(study, posterior))
    return Basis.of(source, posterior.problem, ["Its best values are the posterior's mode."])
