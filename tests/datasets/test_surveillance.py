"""Publishers' own files, against totals worked out in pandas."""

import numpy as np
import pandas as pd
import pytest

from epijax.datasets import load, places

pytestmark = pytest.mark.real_data


@pytest.fixture
def sample(data_file):
    def find(name, **options):
        path = data_file(f"samples/surveillance/{name}.csv")
        return path, pd.read_csv(path, keep_default_na=False, na_values=[""], **options)

    return find


def agree(data, name, dates, totals, least=1.0):
    """Each report is the total on its date, the last total is reached, and `least` are read."""
    expected = pd.Series(np.asarray(totals, float), pd.DatetimeIndex(dates)).sort_index().dropna()
    found = pd.Series(data.series[name], pd.date_range(data.start, data.end)).dropna()
    np.testing.assert_array_equal(found, expected[found.index])
    assert found.iloc[-1] == expected[: str(data.end)].iloc[-1]
    assert len(found) >= least * len(expected[str(data.start) : str(data.end)])


def sundays(weeks):
    return pd.to_datetime(weeks.str.replace("W", "") + "-7", format="%G-%V-%u")


def test_cdc_states(sample):
    path, frame = sample("cdc-states", parse_dates=["submission_date"])
    for state, rows in frame.groupby("state"):
        data = load(path, region=state)
        agree(data, "cases", rows.submission_date, rows.tot_cases, 0.95)
        agree(
            data, "deceased", rows.submission_date, rows.tot_death, 0.5 if state == "WY" else 0.95
        )


def test_ecdc_daily(sample):
    path, frame = sample("ecdc-daily", parse_dates=["dateRep"])
    for country, rows in frame.sort_values("dateRep").groupby("countriesAndTerritories"):
        data = load(path, country=country, indices=())
        agree(data, "cases", rows.dateRep, rows.cases.cumsum(), 0.9)
        agree(data, "deceased", rows.dateRep, rows.deaths.cumsum(), 0.9)


@pytest.mark.long
def test_ecdc_weekly(sample):
    path, frame = sample("ecdc-weekly")
    frame["value"] = pd.to_numeric(frame.value, errors="coerce")
    for country, rows in frame.groupby("location_name"):
        data = load(path, country=country, indices=())
        for indicator, name in (("cases", "cases"), ("deaths", "deceased")):
            own = rows[rows.indicator == indicator]
            agree(data, name, sundays(own.year_week), own.value.cumsum(), 0.8)
    assert "NAM" not in places(path, "country")  # The code of the EU's total is NA.


@pytest.mark.long
def test_flusight(sample):
    path, frame = sample("flusight", parse_dates=["date"])
    frame["value"] = pd.to_numeric(frame.value, errors="coerce")
    for state, rows in frame.sort_values("date").groupby("location_name"):
        data = load(path, region=state, indices=())
        agree(data, "admissions", rows.date, rows.value.cumsum(), 0.9)
    assert load(path, region="Texas").population == pytest.approx(31e6, rel=0.03)


def test_ilinet(sample):
    path, frame = sample("ilinet")
    saturdays = pd.date_range("1997-10-04", periods=len(frame), freq="7D")
    totals = frame.ILITOTAL.cumsum().where(frame["TOTAL PATIENTS"] > 0)
    agree(load(path, indices=()), "cases", saturdays, totals)


@pytest.mark.long
def test_rki_cases_by_age(sample):
    path, frame = sample("rki-cases-age", parse_dates=["Meldedatum"])
    totals = frame.pivot(index="Meldedatum", columns="Altersgruppe", values="Faelle_gesamt")
    agree(load(path, indices=()), "cases", totals.index, totals.pop("00+"))
    data = load(path, by="Altersgruppe", indices=())
    np.testing.assert_array_equal(data.series["cases"], totals)
    people = frame.groupby("Altersgruppe").Bevoelkerung.last()
    assert (data.population, data.populations.tolist()) == (people.pop("00+"), people.tolist())


def test_rki_deaths_by_land(sample):
    path, frame = sample("rki-deaths-Bundeslaender")
    for land, rows in frame.groupby("Region_Name"):
        agree(load(path, region=land), "deceased", sundays(rows.Datum), rows.Todesfaelle_gesamt)
    whole = frame.groupby("Datum", as_index=False).Todesfaelle_gesamt.sum()
    data = load(path, country="DE", indices=())
    agree(data, "deceased", sundays(whole.Datum), whole.Todesfaelle_gesamt)


def test_uk_nation(sample):
    path, frame = sample("uk-nation", parse_dates=["date"])
    data, rows = load(path), frame.sort_values("date")
    agree(data, "cases", rows.date, rows.newCasesBySpecimenDate.cumsum())
    agree(data, "deceased", rows.date, rows.cumDailyNsoDeathsByDeathDate)
    agree(data, "hospitalised", rows.date, rows.hospitalCases)


def test_who(sample):
    path, frame = sample("who-weekly-2025", parse_dates=["Date_reported"])
    for country, rows in frame.groupby("Country_code"):
        data = load(path, country=country, indices=())
        for name, noun in (("cases", "cases"), ("deceased", "deaths")):
            totals = rows[f"Cumulative_{noun}"]
            is_reported = rows[f"New_{noun}"].notna() | (totals.diff() != 0) | (totals == 0)
            agree(data, name, rows.Date_reported, totals.where(is_reported), 0.7)


def test_the_european_hubs_truth(data_file):
    files = [data_file("hub/truth-daily.csv.gz"), data_file("hub/populations.csv")]
    people = pd.read_csv(files[1], index_col="location").population
    for country, rows in pd.read_csv(files[0], parse_dates=["date"]).groupby("location"):
        data = load(files, country=country, indices=())
        assert data.population == people[country]
        agree(data, "cases", rows.date, rows.cases.cumsum(), 0.7)
        agree(data, "deceased", rows.date, rows.deaths.cumsum(), 0.65)  # Ireland paused


def test_eurostats_download(data_file):
    path = data_file("samples/namq_10_gdp__custom_3482359_page_linear.csv.gz")
    rows = pd.read_csv(path).query("geo == 'IT'").dropna(subset="OBS_VALUE")
    expected = dict(zip(rows.TIME_PERIOD.str.replace("-", ""), rows.OBS_VALUE, strict=True))
    assert load(accounts=path, indices=()).quarterly == {"output": expected}
