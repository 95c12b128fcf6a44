import datetime as dt

import pytest

import epijax
from epijax.studies.building import build_model
from epijax.studies.study import load_study, ready_made

STUDY = """\
title = "Città"
[model]
name = "giuli-maugeri"
set.alpha = { kind = "piecewise", values = [0.1, 0.2], breaks = [2020-03-05] }
[data]
cases = "counts.csv"
start = 2020-03-01
[fit]
free = ["b"]
targets = [{ output = "infected", error = "log" }]
"""


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "study.toml"
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.mark.parametrize("name", ready_made())
def test_every_ready_made_study_is_valid(name):
    assert load_study(name).verbs


def test_files_are_relative_to_the_study_and_dates_become_days(write, tmp_path):
    study = load_study(write(STUDY))
    assert study.data.cases == [tmp_path / "counts.csv"]
    assert study.data.start == dt.date(2020, 3, 1)
    assert build_model(study).alpha.breaks.tolist() == [11]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_any_editor_may_have_saved_it(write, encoding, line_end):
    clean = load_study(write(STUDY))
    assert load_study(write(STUDY.replace("\n", line_end), encoding)) == clean


@pytest.mark.parametrize("spelling", ['"2020/03/01"', '"1 Mar 2020"', "\xa020200301"])
def test_a_date_may_be_spelt_in_any_unambiguous_way(write, spelling):
    study = load_study(write(STUDY.replace("start = 2020-03-01", f"start ={spelling}")))
    assert study.data.start == dt.date(2020, 3, 1)


def test_a_study_extends_another_and_options_override_both(write):
    study = load_study(
        write('extends = "italy"\n[data]\nlag = 7\nregion = "Lazio"'), {("data", "lag"): 9}
    )
    assert (study.data.lag, study.data.region, study.fit.free) == (
        9,
        "Lazio",
        ["kappa1", "kappa2", "mu"],
    )


def test_a_number_given_for_a_schedule_keeps_its_timing(write):
    alpha = build_model(load_study(write(STUDY)).with_settings({"alpha": 0.5})).alpha
    assert (alpha.values.tolist(), alpha.breaks.tolist()) == ([0.5, 0.5], [11])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("free =", "fre =", r"key in \[fit\] 'fre'. Did you mean 'free'"),
        ("[data]", "[dta]", "Did you mean 'data'"),
        ('error = "log"', 'eror = "log"', "Did you mean 'error'"),
        ('error = "log"', 'error = "gauss"', "'fit.targets.0.error' is 'gauss'.*'poisson'"),
        ('name = "giuli-maugeri"', "", "'model.name' is missing"),
        ("start = 2020-03-01", 'start = "1/3/2020"', "'data.start'.*like 2020-07-22"),
        ("start = 2020-03-01", "start = 5", "'data.start'.*like 2020-07-22"),
        ("start = 2020-03-01", "lag = -3", "'data.lag' is -3"),
        ('"Città"', "“Città”", "not valid TOML.*line 1"),
        ("title", 'extends = "study.toml"\ntitle', "circle"),
        ('"piecewise"', '"picewise"', "Did you mean 'piecewise'"),
        ("values =", "value =", "'model.set.alpha'.*Did you mean 'values'"),
        ("0.1, 0.2", "0.1, 2", "alpha = 2 is above its upper bound 1"),
    ],
)
def test_errors_name_the_key(write, old, new, message):
    with pytest.raises(epijax.InputError, match=message):
        build_model(load_study(write(STUDY.replace(old, new))))


NESTINGS = {
    "arrays": lambda n: "x = " + "[" * n + "]" * n,
    "inline tables": lambda n: "x = " + "{a=" * n + "1" + "}" * n,
    "dotted keys": lambda n: "a." * n + "a = 1",
    "quoted keys": lambda n: """'a' . "b\\".".""" * n + "a = 1",
    "headings": lambda n: "[" + "a." * n + "a]",
    "both": lambda n: "x = " + ("{" + "a." * 20 + "a=") * (n // 20) + "1" + "}" * (n // 20),
}


@pytest.mark.parametrize("depth", [60, 3_000, 50_000])
@pytest.mark.parametrize("kind", NESTINGS)
def test_a_deeply_nested_study_is_bad_input(write, kind, depth):
    with pytest.raises(epijax.InputError, match=r"\.toml nests"):
        load_study(write(f'[model]\nname = "lu"\n[model.set]\n{NESTINGS[kind](depth)}'))


def test_a_long_list_of_decimals_is_not_nesting(write):
    text = f'[model]\nname = "lu"\nset.theta = {[0.5] * 500}'
    assert len(load_study(write(text)).model.set["theta"]) == 500
