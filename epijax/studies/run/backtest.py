"""`epijax backtest`: the origins that a study asks for, and its findings."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import pandas as pd

from epijax.datasets.observations import Observations
from epijax.datasets.published.hubs import Anomalies, ModelOutput
from epijax.inference.forecast.backtest import backtest, default_origins, offered_origins, rival_of
from epijax.inference.forecast.results import hubverse_table
from epijax.inference.forecast.scoring import Backtest
from epijax.report.backtest import backtest_report
from epijax.runtime.errors import InputError
from epijax.studies.outcome import Outcome, stacked
from epijax.studies.places import failure_among, study_for_each_place
from epijax.studies.run.forecast import (
    hub_of,
    notes,
    problems_of,
    settings_of,
    sources_of,
    together,
    vintages_of,
)
from epijax.studies.schema import BacktestSection
from epijax.studies.study import Study


def run_backtest(study: Study) -> Outcome:
    section = study.backtest or BacktestSection()
    against = ModelOutput(section.against, "against") if section.against else None
    anomalies = Anomalies(section.anomalies, "anomalies") if section.anomalies else None
    hub, (problems, failures), vintages = hub_of(study), problems_of(study), vintages_of(study)
    offered = offered_origins(
        rival_of(against, hub, "any"), vintages.dates if vintages else [], hub
    )
    origins = {x: origins_of(section, each.data, offered) for x, each in problems.items()}
    tested = backtest(
        together(study, problems),
        horizon=section.horizon,
        origins=sorted(set().union(*origins.values())),
        series=section.series,
        settings=settings_of(study),
        seed=study.seed,
        vintages=vintages,
        against=against,
        anomalies=anomalies,
        hub=hub,
        disease=section.disease,
    )
    made = [each for own in tested.values() for each in own.forecasts]
    flat = [each for own in tested.values() for each in own.baselines]
    tables = {
        "forecast": pd.concat([each.to_frame() for each in made]),
        "hubverse": hubverse_table(made),
        "baseline": pd.concat([each.to_frame() for each in flat]).dropna(),
    }
    paths = {x: each.forecasts[-1].trajectory.to_frame() for x, each in tested.items()}
    remarks = {x: notes(study, problems[x], each.forecasts[-1]) for x, each in tested.items()}
    sources = sources_of(problems, hub, vintages, against, anomalies)
    if not study_for_each_place(study):
        ((place, own),) = tested.items()
        report = backtest_report(study.title, own, {}, remarks)
        tables |= {"scores": own.scores, "trajectory": paths[place]}
        return Outcome(study, _findings(own), tables, report, sources, failure=_failure(own))

    failures |= tested.failures | {x: text for x in tested if (text := _failure(tested[x]))}
    series, overall = next(iter(tested.values())).series, tested.to_frame().xs("all", level="place")
    findings = {
        "series": series,
        **overall.to_dict("index")[series],
        "by_series": overall.to_dict("index"),
        "converged": not failures,
        "failures": failures,
        "places": {x: _findings(each) | {"notes": remarks[x]} for x, each in tested.items()},
    }
    report = backtest_report(study.title, tested, failures, remarks)
    tables |= {"scores": tested.scores, "trajectory": stacked(paths, "place")}
    failure = failure_among(tested, failures)
    return Outcome(study, findings, tables, report, sources, failure=failure)


def origins_of(
    section: BacktestSection, data: Observations, offered: Sequence[dt.date] | None = None
) -> list[dt.date]:
    """`first_origin` to `last_origin`, or else those `offered`, or else what fills the `window`."""
    first, last = section.first_origin, section.last_origin
    if section.window and not offered:
        try:
            usable = default_origins(data, every=1)
        except InputError:  # short data may still do for the origins that were asked for
            usable = []
        inside = [date for date in usable if section.window[0] <= date <= section.window[1]]
        if inside and (first or inside[0]) <= (last or inside[-1]):
            first, last = first or inside[0], last or inside[-1]
    return default_origins(data, offered, first, last, section.every)


def _findings(tested: Backtest) -> dict[str, Any]:
    scores = tested.to_frame()
    overall = scores.xs("all", level="horizon").to_dict("index")
    return {
        "series": tested.series,
        **overall[tested.series],
        "by_horizon": scores.loc[tested.series].drop("all").to_dict("index"),
        "by_series": overall,
        "converged": not tested.failures,
        "failures": tested.failures,
        "place": tested.data.place,
        "origins": tested.origins,
    }


def _failure(tested: Backtest) -> str | None:
    failed = len(tested.failures)
    return f"{failed} of {len(tested.origins)} origins failed." if failed else None
