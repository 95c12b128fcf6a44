"""`epijax backtest`: the origins that a study asks for, and the summary, tables and report."""

import datetime as dt

import pandas as pd

from epijax.datasets.observations import Observations
from epijax.inference.forecast.backtest import backtest, mondays
from epijax.report import forecast_charts
from epijax.report.document import Chart, Report, Table
from epijax.report.forecast_tables import score_table
from epijax.runtime.errors import InputError
from epijax.studies.outcome import Outcome
from epijax.studies.run.forecast import forecasting_problem, heading, notes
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
    caption = "WIS is the weighted interval score; lower is better. A relative WIS of 1 is the "
    caption += "flat baseline's."
    report = Report(
        title=heading(study, problem, "backtest"),
        lead=f"{tested.series.capitalize()}, from {len(origins)} origins between {origins[0]} and "
        f"{origins[-1]}: relative WIS {tested.relative_wis:.3f}; the 90% intervals cover "
        f"{tested.coverage_90:.0%} and the 50% intervals {tested.coverage_50:.0%}.",
        blocks=[
            Chart(
                "Forecasts and outcomes",
                forecast_charts.plot_backtest(tested),
                forecast_charts.BANDS,
            ),
            Table("Scores by weeks ahead", score_table(main), caption, headline=True),
            Table("Scores by series", score_table(overall), headline=len(overall) > 1),
        ],
        warnings=[f"{origin}: {reason}" for origin, reason in tested.failures.items()],
        notes=notes(study, problem, tested.forecasts[-1]),
    )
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
