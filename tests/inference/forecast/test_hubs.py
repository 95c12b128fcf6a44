"""What a hub's contributor needs, on made-up files in the hubs' layouts."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.datasets.published.hubs import ModelOutput
from epijax.datasets.published.vintages import Vintages, known_before
from epijax.inference.forecast.scores import LEVELS

DATES = pd.date_range("2021-01-03", periods=196)  # from a Sunday
MONDAYS = [dt.date(2021, 5, 10), dt.date(2021, 5, 24)]
STUDY = """
model.name = "giuli-maugeri"
data.cases = "truth.csv"
forecast.vintages = "vintages.csv"
[fit]
free = ["b", "mu"]
targets = [{ output = "deceased", error = "scaled" }, { output = "cases", error = "scaled" }]
"""


def truth(location="AT", seed=0):
    rng, days = np.random.default_rng(seed), np.arange(len(DATES))
    cases, deaths = (
        size * np.exp(np.sin((days - lag) / 25)) for size, lag in ((2000, 0), (30, 18))
    )
    counts = {"new_cases": rng.poisson(cases), "new_deaths": rng.poisson(deaths)}
    return pd.DataFrame({"location": location, "date": DATES, **counts})


def vintages(final):
    """The last three days before each Monday's weekend were first published a tenth too low."""
    rows = [
        final[final["date"].between(day - pd.Timedelta(days=4), day - pd.Timedelta(days=2))].assign(
            as_of=day
        )
        for day in map(pd.Timestamp, MONDAYS)
    ]
    return pd.concat(rows).assign(new_cases=lambda x: x["new_cases"] * 9 // 10)


def other_model(locations=("AT", "BE")):
    rows = [
        (
            day,
            f"{ahead} wk ahead inc death",
            day + dt.timedelta(7 * ahead - 2),
            place,
            "quantile",
            level,
            400 * level,
        )
        for place in locations
        for day in MONDAYS
        for ahead in range(1, 5)
        for level in LEVELS
    ]
    columns = [
        "forecast_date",
        "target",
        "target_end_date",
        "location",
        "type",
        "quantile",
        "value",
    ]
    return pd.DataFrame(rows, columns=columns)


def load(table, **options):
    return epijax.datasets.load(table, indices=(), country="AT", **options)


def pose(table):
    targets = [epijax.Target(name, error="scaled") for name in ("deceased", "cases")]
    model = epijax.models.GiuliMaugeri()
    return epijax.Problem(model, free=["b", "mu"], data=load(table), targets=targets)


def test_a_vintage_lies_over_the_final_counts_and_stops_on_saturday():
    final = truth()
    data = load(final)
    known = known_before(data, MONDAYS[0], Vintages(vintages(final)).of(data)).reports("cases")
    expected = final.set_index("date")["new_cases"][:"2021-05-08"].to_numpy(copy=True)
    expected[-3:] = expected[-3:] * 9 // 10
    assert known.values.tolist() == expected.tolist()


def test_a_complete_vintage_stops_at_its_own_last_row():
    final = truth()
    data, early = load(final), final[:120].assign(as_of="2021-05-10")
    assert len(known_before(data, MONDAYS[0], Vintages(early).of(data)).reports("cases")) == 120


@pytest.mark.parametrize(
    ("change", "origin", "message"),
    [
        (lambda x: x.drop(columns="as_of"), MONDAYS[0], "lacks a column 'as_of'"),
        (lambda x: x, dt.date(2021, 5, 17), "No vintage was published in the week"),
        (lambda x: x.rename(columns={"new_cases": "total_cases"}), MONDAYS[0], "in one form"),
        (lambda x: pd.concat([x, x]), MONDAYS[0], "one row for each place"),
    ],
)
def test_bad_vintages_are_refused(change, origin, message):
    data = load(truth())
    with pytest.raises(epijax.InputError, match=message):
        known_before(data, origin, Vintages(change(vintages(truth()))).of(data))


def test_whether_zeros_are_reports_is_judged_without_later_rows():
    final = truth()
    final.loc[125:140, "new_deaths"] = 0
    whole, cut = (known_before(load(x), dt.date(2021, 5, 10)) for x in (final, final[:127]))
    assert len(load(final).between(None, "2021-05-09").reports("deceased")) == 125
    assert len(whole.reports("deceased")) == len(cut.reports("deceased")) == 127


def test_both_layouts_of_model_output_are_read_alike():
    old = other_model()
    new = old.rename(columns={"type": "output_type", "quantile": "output_type_id"})
    new = new.assign(
        target="wk inc covid death", reference_date=new.pop("forecast_date") + dt.timedelta(5)
    )
    first, second = (ModelOutput(x, "against").of("Austria", list(LEVELS)) for x in (old, new))
    assert first.shape == (8, 23)
    pd.testing.assert_frame_equal(first, second)
    with pytest.raises(epijax.InputError, match="Its locations are AT, BE"):
        ModelOutput(old, "against").of("Italy", list(LEVELS))


@pytest.mark.long
@pytest.mark.parametrize("is_carried", [False, True])
def test_no_later_count_or_revision_changes_a_forecast(is_carried):
    final, origin = truth(), MONDAYS[0]
    published = vintages(final)
    spoilt, revised = final.copy(), published.copy()
    spoilt.loc[
        spoilt["date"] >= ("2021-05-10" if is_carried else "2021-05-06"),
        ["new_cases", "new_deaths"],
    ] *= 3
    revised.loc[revised["as_of"] > "2021-05-10", "new_cases"] = 1
    tables, options = [final, spoilt], [{"vintages": published}, {"vintages": revised}]
    if is_carried:  # Totals that change on Sundays only.
        tables, options = [carried(x) for x in (final, spoilt, final[:127])], [{}] * 3
    first, *others = (
        epijax.forecast(pose(x), origin=origin, **own)
        for x, own in zip(tables, options, strict=True)
    )
    assert all(first.to_frame().equals(each.to_frame()) for each in others)
    if is_carried:  # The week to score is not the one that Sunday's report has given away.
        scores = epijax.backtest(pose(tables[0]), origins=[origin]).scores.iloc[0]
        assert scores["target_end_date"] == dt.date(2021, 5, 16)
        assert (
            scores["observed"]
            == final.set_index("date")["new_deaths"]["2021-05-10":"2021-05-16"].sum()
        )


def carried(table):
    totals = (
        table[["new_cases", "new_deaths"]].cumsum().where(table["date"].dt.day_of_week == 6).ffill()
    )
    return table[["location", "date"]].join(
        totals.set_axis(["total_cases", "total_deaths"], axis=1)
    )


@pytest.mark.long
def test_deaths_are_still_forecast_when_cases_stop():
    rng, dates = np.random.default_rng(0), pd.date_range("2023-01-01", periods=60, freq="7D")
    cases, deaths = np.where(np.arange(60) < 25, rng.poisson(80_000, 60), 0), rng.poisson(2000, 60)
    table = pd.DataFrame({"Date_reported": dates, "Country_code": "AT", "Country": "Austria"})
    table = table.assign(New_cases=np.where(cases, cases, np.nan), Cumulative_cases=cases.cumsum())
    forecast = epijax.forecast(
        pose(table.assign(New_deaths=deaths, Cumulative_deaths=deaths.cumsum()))
    )
    assert list(forecast.quantiles) == ["deceased"]
    assert forecast.quantiles["deceased"][0, 11] == pytest.approx(2000, rel=0.05)
    assert forecast.quantiles["deceased"][0, 2] < 2000 < forecast.quantiles["deceased"][0, 20]


@pytest.mark.long
def test_several_places_are_scored_against_another_model(cli):
    final = pd.concat([truth("AT"), truth("BE", 1)])
    anomaly = {"target_end_date": ["2021-05-22"], "target_variable": "inc death", "location": "BE"}
    files = {
        "truth": final,
        "vintages": vintages(final),
        "other": other_model(),
        "odd": pd.DataFrame(anomaly),
    }
    for name, table in files.items():
        table.to_csv(f"{name}.csv", index=False)
    Path("hub.toml").write_text(STUDY)
    common = ("hub.toml", "--country", "AT,BE", "--json", "--out")
    summary = cli(
        "backtest", *common, "back", "--against", "other.csv", "--anomalies", "odd.csv"
    ).summary
    assert [x["forecasts"] for x in summary["places"].values()] == [8, 3]

    weekly = final.set_index("date").groupby("location")["new_deaths"].rolling(7).sum()

    def scores(file, scale):
        table = pd.read_csv(file, parse_dates=["target_end_date"])
        table = table[table["target"].str.endswith("death")]
        is_odd = (table["target_end_date"] == "2021-05-22") | (
            table["forecast_date"] == "2021-05-24"
        )
        table = table[~(is_odd & (table["location"] == "BE"))]
        observed = weekly[list(zip(table["location"], table["target_end_date"], strict=True))]
        miss = scale(observed.to_numpy()) - scale(table["value"])
        return (miss * (table["quantile"] - (miss < 0))).groupby(table["location"]).sum()

    for key, scale in (("wis_ratio", np.abs), ("log_wis_ratio", np.log1p)):
        ratios = scores("back/forecast.csv", scale) / scores("other.csv", scale)
        assert summary[key] == pytest.approx(np.sqrt(ratios.prod()))

    assert cli("forecast", *common, "one", "--origin", MONDAYS[0]).summary["converged"]
    table, tested = pd.read_csv("one/hubverse.csv"), pd.read_csv("back/hubverse.csv")
    assert list(table)[-4:] == ["location", "output_type", "output_type_id", "value"]
    assert table["value"].dtype == int and len(table) == 2 * 2 * 4 * 23
    assert table["value"].tolist() == tested.query("origin_date == '2021-05-10'")["value"].tolist()


@pytest.mark.long
def test_a_ready_made_study_forecasts_admissions_alone_to_the_files_end(cli):
    table = truth()[["date", "new_deaths"]].rename(columns={"new_deaths": "new_admissions"})
    table.assign(date=DATES + pd.Timedelta(weeks=52), region="Dale").to_csv("a.csv", index=False)
    options = ("--region", "Dale", "--population", 5e6, "--json", "--out", "run")
    summary = cli("forecast", "italy", "--cases", "a.csv", *options).summary
    assert summary["forecast_date"] == "2022-07-17"
    expected = 30 * np.exp(np.sin((np.arange(196, 203) - 18) / 25)).sum()  # the curve goes on
    lower, upper = summary["interval_90"]["admissions"][0]
    assert lower < expected < upper < 2 * lower
    assert any("no policy index" in note for note in summary["notes"])
