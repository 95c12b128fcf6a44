"""From a hub's tasks.json to its submission: a made-up hub, and three real ones."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.datasets.published.diseases import disease_in
from epijax.datasets.published.hub_tasks import Hub
from epijax.inference.forecast.scores import LEVELS
from epijax.studies.places import study_for_each_place
from epijax.studies.study import load_study

SATURDAYS = pd.date_range("2031-01-04", periods=40, freq="7D")
ROUND = dt.date(2031, 8, 9)


def tasks(target="wk inc flu hosp", places=("01", "02"), **more_ids):
    dates = SATURDAYS.strftime("%Y-%m-%d").tolist()
    ids = {"reference_date": dates[20:36], "target": [target], "horizon": [-1, 0, 1]}
    ids |= {"location": [*places], "target_end_date": dates} | more_ids
    quantile = {"output_type_id": {"required": [0.025, 0.33, 0.5, 0.975]}}
    about = {"target_id": target, "target_keys": {"target": target}, "target_units": "count"}
    task = {
        "task_ids": {name: {"required": None, "optional": x} for name, x in ids.items()},
        "output_type": {"quantile": quantile | {"value": {"type": "integer", "minimum": 0}}},
        "target_metadata": [about | {"is_step_ahead": True, "time_unit": "week"}],
    }
    due = {"relative_to": "reference_date", "start": -6, "end": -3}
    return {
        "rounds": [{"round_id": "reference_date", "model_tasks": [task], "submissions_due": due}]
    }


def hub(folder, content):
    (file := folder / "tasks.json").write_text(json.dumps(content))
    return file


def counts():
    rng, means = np.random.default_rng(0), 300 * np.exp(np.sin(np.arange(40) / 5))
    return pd.concat(
        pd.DataFrame({"date": SATURDAYS, "location": place, "population": 3e6}).assign(
            new_admissions=rng.poisson(means * size)
        )
        for place, size in (("Alabama", 1), ("Alaska", 0.2))
    )


def test_a_round_is_due_on_wednesday_unless_the_counts_came_on_thursday(tmp_path):
    own = Hub(hub(tmp_path, tasks()))
    assert own.round(ROUND).due == dt.date(2031, 8, 6)
    assert own.round(ROUND).ends == [ROUND + dt.timedelta(days) for days in (-7, 0, 7)]
    assert own.round(ROUND, [dt.date(2031, 7, 30), dt.date(2031, 8, 7)]).due == dt.date(2031, 8, 7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"rounds": 3}, "is not a hub's tasks.json"),
        (tasks(age_group=["young", "old"]), "by age_group, which cannot be made"),
        (tasks(reference_date=["soon"]), "must be dates"),
    ],
)
def test_a_hub_that_cannot_be_served_is_refused(tmp_path, content, message):
    with pytest.raises(epijax.InputError, match=message):
        Hub(hub(tmp_path, content))


def test_a_table_that_the_hub_would_refuse_is_not_written(tmp_path):
    content = tasks()
    content["rounds"][0]["model_tasks"][0]["task_ids"]["location"]["required"] = ["04"]
    own = Hub(hub(tmp_path, content))
    table = own.rows(own.round(ROUND), "Alabama", np.tile([1.0, 2, 3, 4], (3, 1)))
    with pytest.raises(epijax.InputError, match="requires the location 04"):
        own.checked(table)


@pytest.mark.parametrize(
    ("text", "disease"),
    [
        ("wk inc flu hosp", "influenza"),
        ("FluSight-ensemble.csv", "influenza"),
        ("EuroCOVIDhub-ensemble.csv", "COVID-19"),
        ("ILI incidence", "influenza-like illness"),
        ("fluid_counts_sicilia.csv", None),
    ],
)
def test_a_name_may_tell_the_disease(text, disease):
    assert disease_in([text]) == disease


def others(target, size):
    rows = [
        (ROUND, target, ROUND + dt.timedelta(7 * ahead), place, "quantile", level, size * level)
        for place in ("01", "02")
        for ahead in (0, 1)
        for level in LEVELS
    ]
    tasks = ["reference_date", "target", "target_end_date", "location"]
    return pd.DataFrame(rows, columns=[*tasks, "output_type", "output_type_id", "value"])


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("covid.csv", (), "forecasts influenza, but the counts are of COVID-19"),
        ("counts.csv", ("--disease", "rsv"), "but the counts are of RSV"),
        ("counts.csv", (), "say so with --disease influenza"),
        ("covid.csv", ("--hub", "tasks.json"), "the data's file is named for COVID-19"),
    ],
)
def test_another_diseases_forecasts_are_not_scored(cli, tmp_path, file, options, message):
    counts().to_csv(file, index=False)
    others("wk inc flu hosp", 9000).to_csv("other.csv", index=False)
    hub(tmp_path, tasks())
    common = ("backtest", "influenza", "--cases", file, "--region", "all")
    run = cli(*common, "--against", "other.csv", *options)
    assert run.code == 2 and message in " ".join(run.err.split())


@pytest.mark.long
def test_a_submission_is_as_the_hub_asks_and_sees_no_later_count(cli, tmp_path):
    counts().to_csv("all.csv", index=False)
    counts().query("date < '2031-08-06'").to_csv("known.csv", index=False)
    common = ("influenza", "--region", "all", "--hub", hub(tmp_path, tasks()), "--cases")
    assert cli("forecast", *common, "known.csv", "--model-id", "Lab-seir", "--out", "a").code == 0
    table = pd.read_csv("a/2031-08-09-Lab-seir.csv", dtype={"location": str})
    assert [*table][:5] == ["reference_date", "target", "horizon", "location", "target_end_date"]
    assert table["value"].dtype == int and len(table) == 2 * 3 * 4
    assert {*table["location"]} == {"01", "02"}
    assert {*table["output_type_id"]} == {0.025, 0.33, 0.5, 0.975}
    ends = pd.to_datetime(table["target_end_date"]) - pd.Timestamp(ROUND)
    assert (ends.dt.days == 7 * table["horizon"]).all()

    dates = ("--first-origin", ROUND, "--last-origin", ROUND)
    assert cli("backtest", *common, "all.csv", *dates, "--out", "b").code == 0
    assert Path("b/hubverse.csv").read_text() == Path("a/hubverse.csv").read_text()


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("file", "target", "date", "place", "code", "last"),
    [
        ("flusight/tasks.json", "wk inc flu hosp", "2025-01-11", "Texas", "48", "2025-02-01"),
        ("hub/tasks/us-covid.json", None, "2025-01-11", "Puerto Rico", "72", "2025-02-01"),
        ("hub/tasks/respicast-covid.json", None, "2025-01-15", "Czechia", "CZ", "2025-01-26"),
    ],
)
def test_horizon_3_in_three_real_hubs(data_file, file, target, date, place, code, last):
    own = Hub(data_file(file), target)
    round_ = own.round(dt.date.fromisoformat(date))
    quantiles = np.tile(100 * own.levels, (len(round_.ends), 1))
    table = own.checked(own.rows(round_, place, quantiles))
    assert {*table["location"]} == {code}
    assert {*table.query("horizon == 3")["target_end_date"]} == {last}


@pytest.mark.real_data
def test_all_regions_and_their_whole_can_be_asked_for(data_file):
    files = [data_file(f"flusight/{name}") for name in ("target-final.csv.gz", "locations.csv")]
    study = load_study("influenza", {("data", "cases"): files, ("data", "region"): "all,US"})
    *states, whole = study_for_each_place(study)
    assert (len(states), whole) == (52, "US")


@pytest.mark.long
@pytest.mark.real_data
def test_a_respicast_submission_has_the_rows_of_the_hubs_own_ensemble(cli, data_file):
    folder = data_file("hub/tasks/respicast-covid.json").parent
    files = (
        "--cases",
        folder / "latest-hospital_admissions.csv",
        "--hub",
        folder / "respicast-covid.json",
    )
    run = cli(
        "forecast", "influenza", *files, "--country", "CZ,SK", "--round", "2025-01-15", "--out", "a"
    )
    assert run.code == 0
    ours, theirs = (
        pd.read_csv(x).drop(columns="value").query("location == 'CZ' and output_type == 'quantile'")
        for x in ("a/hubverse.csv", folder / "2025-01-15-respicast-hubEnsemble.csv")
    )
    assert {*ours} == {*theirs} and len(ours.merge(theirs)) == len(ours) == len(theirs)
