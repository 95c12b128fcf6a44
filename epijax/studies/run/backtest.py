"""`epijax backtest`: the origins that a study asks for, and its findings."""

import datetime as dt

import pandas as pd

from epijax.datasets.observations import Observations
from epijax.inference.forecast.backtest import backtest, mondays
from epijax.report.forecast import backtest_report
from epijax.runtime.errors import InputError
from epijax.studies.outcome import Outcome
from epijax.studies.run.forecast import forecasting_problem, notes
from epijax.studies.schema.forecasting import BacktestSection
from epijax.studies.study import Study


def run_backtest(study: Study) -> Outcome:
    section = study.backtest or BacktestSection()
    problem, settings = forecasting_problem(study)
    origins = origins_of(section, problem.data)
    tested = backtest(
        problem,
        horizon=section.horizon,
        origins=origins,
        series=section.series,
        settings=settings,
        seed=study.seed,
    )
    scores = tested.to_frame()
    main, overall = scores.loc[tested.series], scores.xs("all", level="horizon")
    findings = {
        "series": tested.series,
        **overall.to_dict("index")[tested.series],
        "by_horizon": main.drop("all").to_dict("index"),
        "by_series": overall.to_dict("index"),
        "converged": not tested.failures,
        "failures": tested.failures,
        "place": problem.data.place,
        "origins": origins,
    }
    remarks = notes(study, problem, tested.forecasts[-1])
    report = backtest_report(study.title, tested, origins, remarks)
    tables = {
        "forecast": pd.concat([each.to_frame() for each in tested.forecasts]),
        "baseline": pd.concat([each.to_frame() for each in tested.baselines]).dropna(),
        "scores": tested.scores,
        "trajectory": tested.forecasts[-1].trajectory.to_frame(),
    }
    failed = len(tested.failures)
    failure = f"{failed} of {len(origins)} origins failed." if failed else None
    return Outcome(study, findings, tables, report, problem.data.sources, failure=failure)


def origins_of(section: BacktestSection, data: Observations) -> list[dt.date]:
    """`first_origin` to `last_origin`, or else as much of the `window` as the data cover."""
    first, last = section.first_origin, section.last_origin
    if section.window:
        try:
            usable = mondays(data, every=1)
        except InputError:  # short data may still do for the origins that were asked for
            usable = []
        inside = [date for date in usable if section.window[0] <= date <= section.window[1]]
        if inside and (first or inside[0]) <= (last or inside[-1]):
            first, last = first or inside[0], last or inside[-1]
    return mondays(data, first, last, section.every)
