"""The options that say how to read a file, from the command line and in a study."""

import json
import tomllib
from pathlib import Path

import openpyxl
import pytest

from epijax.studies.building import build_data
from epijax.studies.study import load_study
from tests.datasets.tabulate import dated

ROWS = "".join(
    f"2021,{week},{zone},{age},{'' if week == 12 else week * k}\n"
    for week in range(10, 16)
    for zone in ("East", "West")
    for k, age in ((1, "0-59"), (2, "60+"))
)
ROLES = ("--column", "new_deaths=n", "--column", "region=zone", "--weeks", "mmwr")


@pytest.fixture
def file(cli):
    Path("f.csv").write_text(f"year,week,zone,age,n\n{ROWS}")
    return "f.csv"


def test_check_shows_how_a_file_is_read(cli, file):
    found = json.loads(cli("data", "check", file, *ROLES, "--by", "age", "--json").out)
    assert found["files"][0]["regions"] == ["East", "West"]
    assert found["files"][0]["roles"]["n"] == "deceased: new counts"
    assert (found["place"], found["start"], found["groups"]) == (
        "East",
        "2021-03-13",
        {"age": ["0-59", "60+"]},
    )
    assert [found["series"][0][key] for key in ("every", "reports", "missing")] == ["week", 5, 1]
    shown = cli("data", "check", file, *ROLES, "--plot", "f.svg").out
    for words in ("MMWR weeks", "groups, added up", "--region chooses another", "deceased |"):
        assert words in shown
    assert "Deceased, new per day" in Path("f.svg").read_text()


def test_init_writes_the_options_and_errors_that_suit_counts(cli, file):
    assert "MMWR weeks" in cli("init", "--cases", file, *ROLES, "--region", "West").out
    (target,) = tomllib.loads(Path("study.toml").read_text())["fit"]["targets"]
    assert target == {"output": "deceased", "error": "negative-binomial", "form": "counts"}
    data = build_data(load_study("study.toml"))
    assert (data.place, data.reports("deceased").values.tolist()) == ("West", [30, 33, 39, 42, 45])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "data check FILE"),
        (("f.csv", "--column", "n"), "ROLE=HEADING"),
        (("f.csv", "--by", "x"), "zone, age"),
    ],
)
def test_bad_options(cli, file, arguments, message):
    assert message in cli("data", "check", *arguments).err


def test_a_study_says_when_its_window_cuts_the_users_file(write):
    write("date,infected\n" + "".join(f"2021-03-{day},5\n" for day in range(13, 20)), "f.csv")
    study = write(
        'model.name = "giuli-maugeri"\n[data]\ncases = "f.csv"\nwindow = [2021-01-01, 2021-03-15]',
        "s.toml",
    )
    cut = build_data(load_study(study))
    assert cut.days == 3
    assert "--end 2021-03-19" in cut.notes[-1]
    whole = build_data(load_study(study, {("data", "end"): "2021-03-19"}))
    assert (whole.days, whole.notes) == (7, ())


def test_init_writes_how_a_workbooks_totals_are_read(cli):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Totals")
    for row in [("date", "cases"), *dated(["1.000", "2.000", "500", "700"], start="2029-12-30")]:
        sheet.append(row)
    book.save("f.xlsx")
    flags = ("--sheet", "2", "--restarts", "2030-01-01", "--decimal", "comma", "--keep-spikes")
    assert cli("init", "--cases", "f.xlsx", *flags, "--column", "cases=cases").code == 0
    study = load_study("study.toml")
    assert (study.data.sheet, study.data.keep_spikes) == ("2", True)
    assert build_data(study).series["cases"].tolist() == [1000, 2000, 2500, 2700]


@pytest.mark.parametrize(
    ("heading", "series", "output"),
    [("new_admissions", "admissions", "cases"), ("icu", "icu", "infected")],
)
def test_init_takes_patients_as_a_share_of_an_output(cli, heading, series, output):
    Path("f.csv").write_text(f"date,{heading}\n2030-01-05,24\n2030-01-12,25\n")
    assert cli("init", "--cases", "f.csv", "--population", 2e6).code == 0
    (target,) = load_study("study.toml").fit.targets
    assert (target.output, target.series, target.share) == (output, series, 0.05)
