"""DAEDALUS against a separate NumPy implementation's figures, and the authors' saved optima."""

import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.models import Daedalus
from epijax.reproduce.daedalus import CASES, optimum

DEATHS = {
    "A2": 25_471.6,
    "B1": 20_282.5,
    "B2": 23_594.7,
    "B3": 25_983.3,
    "B2_73": 23_458.5,
    "B2_6x1": 22_839.7,
}


@pytest.fixture(scope="module")
def uk(data_file):
    data_file("daedalus/UK63.mat")
    return Daedalus().set(tables="uk")


def test_the_synthetic_economy_keeps_its_people_and_says_that_it_is_made_up():
    model = Daedalus(open=epijax.Piecewise([np.full(12, 0.5), np.full(12, 0.9)], [300]))
    run = epijax.simulate(model)
    people = sum(
        run.total(x) for x in ("susceptible", "infected", "hospital", "recovered", "deceased")
    )
    np.testing.assert_allclose(people, model.workers.sum() + model.others.sum(), rtol=1e-9)
    assert "synthetic" in model.cautions(run.to_numpy())[0]
    assert Daedalus().set(tables="synthetic").beta == pytest.approx(float(Daedalus().beta))


@pytest.mark.long
def test_the_uk_before_any_choice_and_fully_open(uk):
    run = epijax.simulate(uk)
    beds, day = np.asarray(run.total("hospital")), 245 - uk.first_day
    assert uk.beta == pytest.approx(0.06990046, rel=1e-7)
    assert [beds[day], run.total("deceased")[day]] == pytest.approx([462.9645, 10_508.46], 1e-5)
    assert [beds[:day].max(), beds.max()] == pytest.approx([20_931, 90_018], rel=2e-4)
    assert run["gdp"][day:-1].sum() == pytest.approx(889_067, abs=0.5)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_the_authors_policies_and_our_optima(uk, data_file, case):
    settings, breaks, published = CASES[case]
    policy = optimum(uk.set(**settings), breaks)
    assert -policy.objective == pytest.approx(float(published.replace(",", "")), rel=1e-4)
    assert policy.score.violation < 1e-6

    saved = pd.read_csv(data_file("daedalus/published_policies.csv"), index_col=[0, 1]).loc[case]
    theirs = policy.problem.levers.write(policy.problem.model, saved.to_numpy().ravel())
    deaths = epijax.simulate(theirs).total("deceased")[-1]
    assert deaths == pytest.approx(DEATHS[case], rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["beds", "delta", "beta", "school_floor"])
def test_the_optimum_moves_with_levels_rates_and_bounds_as_further_searches_do(uk, name):
    value, moves = float(getattr(uk, name)), optimum(uk).sensitivity([name])
    low, high = (optimum(uk.set(**{name: value * x})) for x in (1 - 1e-3, 1 + 1e-3))
    step = 2e-3 * value
    assert moves.objective[name] == pytest.approx((high.objective - low.objective) / step, 0.01)
    slopes = (high.controls["open"] - low.controls["open"]) / step
    np.testing.assert_allclose(moves.controls[name]["open"], slopes, atol=0.03 * abs(slopes).max())


@pytest.mark.long
def test_the_study_on_the_synthetic_economy(cli, tmp_path):
    summary = cli(
        "optimise", "daedalus-policy", "--set=tables=synthetic", "--out=result", "--json"
    ).summary
    assert summary["converged"] and summary["objective"] == pytest.approx(
        -713_253.5, rel=1e-6
    )  # SLSQP's
    assert len(pd.read_csv(tmp_path / "result/shadow_prices.csv")) == 3 + 1 + 12
    assert "delta" in pd.read_csv(tmp_path / "result/sensitivity.csv")["parameter"][:3].tolist()
