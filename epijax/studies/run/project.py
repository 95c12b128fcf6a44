"""`epijax project`: a study's scenarios under its estimate, and their appraisal."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from epijax.estimates.estimate import estimate_of
from epijax.model.base import Model
from epijax.model.trajectory import REPRODUCTION_NUMBER
from epijax.projection.project import AS_IS, project
from epijax.projection.result import Projection
from epijax.projection.scenarios import Relative
from epijax.report.document import with_place
from epijax.report.project import Question, appraisal_of, projection_report
from epijax.runtime.errors import ComputationError, InputError
from epijax.solve.simulation import own_outputs
from epijax.studies.basis import basis_of, stated_draws, stated_vary, usual_outcomes
from epijax.studies.building import model_settings
from epijax.studies.outcome import Outcome, stacked
from epijax.studies.outlook import check_panels
from epijax.studies.schema import ProjectSection
from epijax.studies.study import Study

_RELATIVE = Relative._fields
_BENEFIT = "net_benefit"


def run_project(study: Study) -> Outcome:
    """`trajectory.csv` has each scenario at the best values, and `outcomes.csv` every draw."""
    section = study.project or ProjectSection()
    draws = stated_draws(section.draws)
    check_panels(study)
    basis = basis_of(study, posterior=section.posterior)
    best = estimate_of(basis, 0, 0)
    scenarios = {name: _scenario(best.calendar, name, x) for name, x in section.scenarios.items()}
    outcomes = section.outcomes or usual_outcomes(study, best)
    options = section.model_dump(include={"days", "until", "start", "walks", "runs"})
    ahead = project(
        basis,
        scenarios or {AS_IS: {}},
        outcomes,
        draws=draws,
        vary=stated_vary(section.vary),
        seed=study.seed,
        **options,
    )
    benefit = section.benefit or (_BENEFIT if _BENEFIT in outcomes else None)
    question = Question(
        section.against or ahead.scenarios[0],
        section.levels,
        section.units,
        outcomes,
        section.cost,
        section.effect,
        benefit,
        study.panels,
    )
    appraisal, warnings = appraisal_of(ahead, question), section.warnings
    try:
        bands = ahead.bands(levels=section.levels)
    except ComputationError as error:  # an economy that no outcome needs must not cost the result
        bands = ahead.bands(own_outputs(best.calendar), levels=section.levels)
        warnings = [*warnings, f"The economy has no bands. {error}"]
    place = basis.data.place if basis.data and not best.has_places else None
    report = projection_report(
        with_place(study.title, place), ahead, question, bands, appraisal, warnings
    )
    tables = _tables(ahead, question, bands) | {x: y.reset_index() for x, y in appraisal.items()}
    return Outcome(study, _findings(ahead, question, appraisal), tables, report, basis.sources)


def with_scenarios(study: Study, scenarios: Mapping[str, Any]) -> Study:
    """With these in place of the study's own, except for the one that they are set against."""
    if not scenarios:
        return study
    section = study.project or ProjectSection()
    base = section.against or next(iter(section.scenarios), AS_IS)
    kept = {base: section.scenarios.get(base, {}), **scenarios}
    return study.model_copy(update={"project": section.model_copy(update={"scenarios": kept})})


def _tables(ahead: Projection, question: Question, bands: pd.DataFrame) -> dict[str, pd.DataFrame]:
    runs = {name: run.to_frame() for name, run in ahead.trajectories.items()}
    tables = {"trajectory": stacked(runs, "scenario"), "outcomes": ahead.to_frame()}
    if len(ahead.scenarios) > 1:
        tables["differences"] = ahead.differences(question.against)
    reproduction = bands[bands["output"] == REPRODUCTION_NUMBER].drop(columns="output")
    tables |= {"bands": bands, "reproduction-number": reproduction}
    tables["draws"] = ahead.draws.reset_index() if ahead.draws.size else ahead.draws[:0]
    return {name: table for name, table in tables.items() if len(table)}


def _findings(
    ahead: Projection, question: Question, appraisal: Mapping[str, pd.DataFrame]
) -> dict[str, Any]:
    def by_scenario(against: str | None) -> dict[str, Any]:
        table = ahead.summary(against, levels=question.levels)
        return {name: table.loc[name].to_dict("index") for name in table.index.unique("scenario")}

    found = {"draws": len(ahead.draws), "failed": ahead.failed, "outcomes": by_scenario(None)}
    if len(ahead.scenarios) > 1:
        found |= {"against": question.against, "differences": by_scenario(question.against)}
    return found | {name.replace("-", "_"): x.to_dict("index") for name, x in appraisal.items()}


def _scenario(model: Model, name: str, table: Mapping[str, Any] | str) -> Any:
    """A table like `[model.set]`, in which a value may also be changed relative to each draw's."""
    if isinstance(table, str):
        return table
    relative = {k: x for k, x in table.items() if isinstance(x, dict) and x.keys() & {*_RELATIVE}}
    for key, change in relative.items():
        if change.keys() - {*_RELATIVE} or not all(
            isinstance(x, int | float) for x in change.values()
        ):
            raise InputError(
                f"In the scenario '{name}', {key} may have only numbers for {', '.join(_RELATIVE)}."
            )
    settings = dict(model_settings(model, {k: x for k, x in table.items() if k not in relative}))
    return settings | {key: Relative(**change) for key, change in relative.items()}
