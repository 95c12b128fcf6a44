import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.studies.building import build_data
from epijax.studies.run.backtest import origins_of
from epijax.studies.run.forecast import problems_of
from epijax.studies.study import load_study

COLUMNS = ["forecast_date", "target", "target_end_date", "location", "type", "quantile", "value"]


@pytest.mark.long
def test_a_forecast_is_written_in_the_hubs_layout_and_follows_the_policy(cli, tmp_path):
    common = ("forecast", "demo", "--end", "2021-02-28", "--json", "--out")
    (tmp_path / "plan.csv").write_text("date,index\n2021-03-01,0.9\n2021-03-20,0.95\n")
    held, strict = cli(*common, "a").summary, cli(*common, "b", "--future-policy", "@plan.csv")
    assert strict.summary["median"]["deceased"][-1] < 0.8 * held["median"]["deceased"][-1]

    page = (tmp_path / "a/report.html").read_text("utf-8")
    assert re.search(r"[\d,]+ deaths \(90%: [\d,]+ to [\d,]+\) in the week to 27 March 2021", page)

    table = pd.read_csv("a/forecast.csv")
    assert list(table) == COLUMNS
    assert (table.groupby("target").size() == 23).all()
    deaths = table[table["target"] == "4 wk ahead inc death"]
    assert set(deaths["forecast_date"] + " " + deaths["target_end_date"]) == {
        "2021-03-01 2021-03-27"
    }
    assert deaths["quantile"].tolist()[:4] == [0.01, 0.025, 0.05, 0.1]
    assert {"1 wk ahead inc case", "1 wk ahead infected"} < set(table["target"])
    assert epijax.load_result("a").trajectory["date"].iloc[-1] == pd.Timestamp("2021-03-27")


@pytest.mark.long
def test_anyone_can_rescore_a_backtest_from_its_files(cli):
    options = ("--first-origin", "2020-10-01", "--every", 12, "--out", "run", "--json")
    summary = cli("backtest", "demo", *options).summary
    assert summary["origins"][:2] == ["2020-10-05", "2020-12-28"]
    page = Path("run/report.html").read_text("utf-8")
    assert f"{1 - summary['relative_wis']:.0%} less error than a baseline" in page
    assert f"forecasts ({summary['coverage_90']:.0%})" in page
    data = build_data(load_study("demo"))
    totals = pd.Series(data.series["deceased"], pd.date_range(data.start, data.end))

    def deaths(file):
        table = pd.read_csv(f"run/{file}.csv", parse_dates=["target_end_date"])
        table = table[table["target"].str.endswith("inc death")]
        return table.assign(miss=table["target_end_date"].map(totals.diff(7)) - table["value"])

    def score(table):
        return np.mean(table["miss"] * (table["quantile"] - (table["miss"] < 0)))

    ours = deaths("forecast")
    assert summary["relative_wis"] == pytest.approx(score(ours) / score(deaths("baseline")))
    lower, upper = (ours.loc[ours["quantile"] == q, "miss"].to_numpy() for q in (0.05, 0.95))
    assert summary["coverage_90"] == pytest.approx(np.mean((lower >= 0) & (upper <= 0)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("forecast", "--horizon", 0), "--horizon is 0"),
        (("forecast", "--origin", "soon"), "--origin is 'soon'"),
        (("forecast", "--future-policy", "80"), "eta = 80 is above its upper bound 1"),
        (("backtest", "--last-origin", "2023-01-01"), "leaves no week to score"),
        (("backtest", "--end", "2020-04-01"), "There is no Monday"),
        (("backtest", "--series", "deaths"), "Did you mean 'deceased'"),
    ],
)
def test_bad_options_exit_with_2(cli, arguments, message):
    run = cli(arguments[0], "demo", *arguments[1:])
    assert run.code == 2
    assert message in run.err


@pytest.mark.long
@pytest.mark.real_data
def test_italys_weekly_deaths_beat_the_baseline_with_honest_intervals():
    study, settings = load_study("italy"), epijax.load_forecast_settings("italy")
    problem = problems_of(study)[0]["Italy"]
    origins = origins_of(study.backtest, problem.data)
    assert (str(origins[0]), str(origins[-1]), len(origins)) == ("2020-09-07", "2022-01-24", 37)
    tested = epijax.backtest(problem, origins=origins, settings=settings)
    assert not tested.failures
    assert tested.relative_wis <= 0.65
    assert 0.80 <= tested.coverage_90 <= 0.97
    assert set(tested.forecasts[0].to_frame()["location"]) == {"IT"}
