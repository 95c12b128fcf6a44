import jax
import numpy as np
import pytest

import epijax
from epijax import InputError, Piecewise, Window, simulate
from epijax.models import GiuliMaugeri, Lu
from tests.solve.blocks import Shares, Sird


class Market(Sird, Shares):
    days = 60


def test_without_foresight_news_is_a_schedule():
    news = {20: {"beta": Window(0.05, 0, 40, otherwise=0.3)}, "2020-01-31": {"beta.end": 35}}
    run = simulate(Sird().set(start_date="2020-01-01"), news=news)
    expected = simulate(Sird(beta=Piecewise([0.2, 0.05, 0.3], [20, 35])))
    np.testing.assert_allclose(run["beta"], expected["beta"], rtol=1e-14)
    np.testing.assert_allclose(run["infected"], expected["infected"], rtol=1e-13)


@pytest.mark.long
def test_each_price_discounts_what_was_expected_at_the_time():
    def expected(first, second):
        jobs = simulate(Sird(beta=Piecewise([0.2, first, second], [20, 40])))["employment"]
        weights = np.triu(1.1 ** (np.arange(60)[:, None] - np.arange(60) - 1.0))
        return 10 + weights @ (jobs - 1)

    def value(first):
        return simulate(Market(), news={20: {"beta": first}, 40: {"beta": 0.5}})["value"]

    def spliced(x):
        parts = expected(0.2, 0.2)[:20], expected(x, x)[20:40], expected(x, 0.5)[40:]
        return np.concatenate(parts)

    total, slope = jax.jit(jax.value_and_grad(lambda x: value(x) @ np.arange(60)))(0.1)
    assert total == pytest.approx(spliced(0.1) @ np.arange(60), rel=1e-13)
    difference = (spliced(0.1 + 1e-6) - spliced(0.1 - 1e-6)) / 2e-6
    assert slope == pytest.approx(difference @ np.arange(60), rel=1e-6)


@pytest.mark.long
def test_news_in_lus_steady_state_is_the_lockdown_scenario_later():
    late = simulate(Lu(days=330), news={30: {"theta": Window(0.9, 30, 84, otherwise=1)}})
    np.testing.assert_allclose(late["consumption_deviation"][:30], 0, atol=1e-12)
    assert 100 * late["consumption_deviation"][30] == pytest.approx(-0.11272, abs=5e-6)
    assert late["capital"][84] == pytest.approx(87_483.61, abs=5e-3)


@pytest.mark.long
def test_giuli_maugeri_keeps_its_past_and_its_baseline():
    model = GiuliMaugeri(days=200, capital_gap=-0.1)
    plain, run = simulate(model), simulate(model, news={61: {"phi": 0.6, "eta": 0.8}})
    assert plain["capital_deviation"][0] == pytest.approx(-0.1)
    for name in ("exposed", "consumption", "output_deviation"):
        np.testing.assert_allclose(run[name][:60], plain[name][:60], rtol=1e-10)
        assert abs(run[name][60] / plain[name][60] - 1) > 1e-4
    assert run["capital"][60] == pytest.approx(float(plain["capital"][60]), rel=1e-12)
    np.testing.assert_allclose(run["output"] / (1 + run["output_deviation"]), 15.637857132106)


@pytest.mark.parametrize(
    ("news", "message"),
    [
        ({30: 0.3}, "news takes settings by the day"),
        ({60: {"beta": 1}}, "outside the run, days 0 to 59"),
        ({7.5: {"beta": 1}}, "at day 7 or 8"),
        ({"soon": {"beta": 1}}, "day number or a date"),
        ({5: {"beta": 1}, "5": {"mu": 1}}, "two pieces of news"),
        ({5: {"bta": 1}}, "Did you mean 'beta'"),
        ({5: {"days": 9}}, "is an option"),
        ({5: {"beta": epijax.Trigger("infected", 2, 1)}}, "trigger"),
    ],
)
def test_bad_news_is_refused(news, message):
    with pytest.raises(InputError, match=message):
        simulate(Sird(), news=news)


def test_news_comes_when_the_economy_makes_its_plans():
    with pytest.raises(InputError, match="at day 7 or 14, not at 10"):
        simulate(epijax.couple(Sird, Shares, period=7)(), news={10: {"beta": 1}})
