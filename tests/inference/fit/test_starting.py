"""The first day: what is set stands, the data give only their own day, and the rest is fitted."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest

import epijax
from epijax import Observations, Problem, Target
from epijax.models import Flaschel, GiuliMaugeri
from tests.inference.fit.reference import seird
from tests.inference.toys import START, Seir, seir

INFECTED, CASES = seir(days=130)
LATE = START + dt.timedelta(70)
LOGS = [Target("infected", error="log")]
TOTALS = [Target("deceased", error="scaled"), Target("cases", error="scaled")]


def posed(model, series, targets=LOGS, start=None):
    data = Observations(START, series).between(start)
    return Problem(model, free="beta", data=data, targets=targets)


@pytest.mark.parametrize("seed", [100, 70])
def test_a_value_that_was_set_stands_even_if_it_is_the_default(seed):
    problem = posed(
        Seir().set(initial_infected=seed), {"infected": 2 * INFECTED, "cases": 0 * CASES}
    )
    assert problem.model.initial_infected == seed
    assert problem.replace(data=problem.data.between(None, LATE)).model.initial_infected == seed


def test_values_from_one_window_do_not_stand_in_another():
    problem = posed(Seir(), {"infected": 2 * INFECTED})
    later = Problem(problem.model, free="beta", data=problem.data.between(LATE), targets=LOGS)
    assert (later.model.start_date, later.model.initial_infected) == (LATE, 2 * INFECTED[70])


def test_an_earlier_fits_seed_stands_on_its_own_day_alone():
    problem = posed(Seir(), {"cases": CASES}, [Target("cases", error="log")])
    fitted = epijax.Fit(problem, np.array([0.3, 5, 70]), 0.0, True, np.zeros(1)).model
    again, later = (
        problem.replace(model=fitted, data=problem.data.between(start)) for start in (None, LATE)
    )
    assert (again.free, again.model.initial_infected) == (["beta"], 70)
    assert later.free == problem.free


def test_a_state_that_the_data_do_not_measure_keeps_the_models_value():
    class Immune(Seir):
        initial_recovered = 4e5

    assert posed(Immune(), {"infected": INFECTED}).model.initial_recovered == 4e5


def test_a_later_day_never_becomes_the_first():
    problem = posed(Seir(), {"infected": np.append([np.nan] * 5, 3 * INFECTED[5:])})
    assert problem.free == ["beta", "initial_exposed", "initial_infected"]
    assert "initial_infected are fitted" in problem.notes[-1]


def test_a_seed_that_the_first_reports_lead_back_to_is_kept():
    class OneCase(Seir):
        initial_infected = 1

    class Dated(OneCase):
        start_date = START - dt.timedelta(1)

    counts = [3.0, 8, 26, 76, 225]
    for problem in (
        posed(OneCase(), {"infected": [np.nan, *counts]}),
        posed(Dated(), {"infected": counts}),
    ):
        assert (problem.free, problem.model.initial_infected) == (["beta"], 1)
        assert problem.objective.terms[0].times.tolist() == [1, 2, 3, 4, 5]
        assert "own" in problem.notes[0]


def test_the_default_objective_warns_that_it_holds_the_exposed():
    problem = posed(Seir(), {"infected": INFECTED, "cases": CASES}, [Target("infected")], LATE)
    assert problem.free == ["beta"]
    assert problem.model.initial_recovered == pytest.approx(CASES[70] - INFECTED[70])
    assert "holds initial_exposed at 0" in problem.doubts[0]


def test_the_population_and_the_first_state_are_checked_together():
    data = Observations(START, {"infected": INFECTED + 200}, 5e6)
    model = Problem(Flaschel(), free=["beta0"], data=data).model
    assert (model.population, model.initial_infected) == (5e6, 300)


def test_a_models_own_first_state_does_not_follow_it_to_another_place():
    model, days = GiuliMaugeri(), np.arange(9.0)
    data = Observations(model.start_date, {"cases": 80_000 + 500 * days}, 1.4e9)
    problem = Problem(model, free="b", data=data, targets=TOTALS[1:])
    assert problem.model.initial_deceased == 0
    assert problem.model.initial_recovered + problem.model.initial_infected == 80_000


def test_a_total_from_another_series_sets_its_state():
    data = Observations(START, {"cumulative": 5000 + 10.0 * np.arange(5)}, 5e7)
    targets = [Target("deceased", series="cumulative", error="scaled")]
    assert (
        Problem(GiuliMaugeri(), free="b", data=data, targets=targets).model.initial_deceased == 5000
    )


@pytest.mark.long
@pytest.mark.parametrize("measured", ["infected", "cases"])
def test_a_fit_in_the_middle_of_a_wave_finds_the_rate_and_the_hidden_states(measured):
    series = {"cases": CASES} | ({"infected": INFECTED} if measured == "infected" else {})
    best = epijax.fit(posed(Seir(), series, [Target(measured, error="scaled")], LATE), starts=8)
    assert best.parameters["beta"] == pytest.approx([0.3], rel=1e-6)
    assert best.model.initial_exposed == pytest.approx(3 * (CASES[71] - CASES[70]), rel=1e-5)
    assert best.model.initial_recovered == pytest.approx(CASES[70] - INFECTED[70], rel=1e-5)


@pytest.fixture(scope="module")
def late_start(tmp_path_factory):
    """Synthetic totals of a wave that begins after 400,000 cases."""
    days = np.ones(120)
    infected, deceased = seird(0.15 * days, 0.001 * days, (2000, 393_000, 5000), 5e6)
    recovered = 393_000 + 0.1 * np.append(0, np.cumsum(infected[:-1]))
    table = {"cases": infected + recovered + deceased, "deaths": deceased}
    dates = pd.date_range("2021-10-03", periods=len(days), name="date")
    path = tmp_path_factory.mktemp("late") / "late.csv"
    pd.DataFrame(table, dates).round().astype(int).to_csv(path)
    return path


@pytest.mark.long
def test_earlier_cases_are_not_todays_infected(late_start):
    data = epijax.datasets.load(late_start, population=5e6, indices=())
    best = epijax.fit(Problem(GiuliMaugeri(), free=["b", "mu"], data=data, targets=TOTALS))
    model = best.model
    found = model.b, model.mu, model.initial_infected, model.initial_recovered
    np.testing.assert_allclose(found, [0.15, 0.001, 2000, 393_000], rtol=2e-3)


@pytest.mark.long
def test_set_on_the_command_line_stands(late_start, tmp_path, cli):
    study = late_start.with_name("study.toml")
    study.write_text(
        'model = { name = "giuli-maugeri" }\n'
        'data = { cases = "late.csv", population = 5000000 }\n'
        '[fit]\nfree = ["b", "mu"]\n'
        'targets = [{ output = "deceased", error = "scaled" },'
        '{ output = "cases", error = "scaled" }]'
    )
    assert cli("fit", study, "--set", "initial_recovered=393000", "--out", "out").code == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    found = [summary["parameters"][name][0] for name in ("b", "mu", "initial_infected")]
    assert pd.read_csv(tmp_path / "out/trajectory.csv")["recovered"][0] == 393_000
    np.testing.assert_allclose(found, [0.15, 0.001, 2000], rtol=2e-3)
    assert summary["aic"] == pytest.approx(2 * (6 - summary["log_likelihood"]))


@pytest.mark.real_data
@pytest.mark.long
def test_germanys_autumn_of_2021_starts_with_a_plausible_number_infected():
    problem = epijax.load_problem("italy", country="DEU", start="2021-10-25", end="2021-12-05")
    model, cases = epijax.fit(problem).model, problem.data.series["cases"]
    assert model.initial_infected < 0.2 * cases[0]
    total = model.initial_infected + model.initial_recovered + model.initial_deceased
    assert total == pytest.approx(cases[0])
