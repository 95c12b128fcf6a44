import pickle

import jax
import numpy as np
import pytest

import epijax
from epijax import InputError, Window, couple, simulate
from epijax.models import EichenbaumEconomy, GiuliMaugeri, GiuliMaugeriEconomy, Lu, LuEconomy
from epijax.runtime.pickling import dumps
from tests.solve.blocks import TRANSMISSION, Shares, Sird


class Weekly(Sird):
    beta, gamma, mu = TRANSMISSION, 7 * 0.995 / 18, 7 * 0.005 / 18
    days, time_unit = 250, "week"

    def initial(self):
        return {"susceptible": 999e3, "infected": 1e3, "recovered": 0, "deceased": 0}


def prices(employment, step, rate=0.1):
    price, path = 1 / rate, []
    for mean in np.reshape(employment, (-1, step)).mean(axis=1)[::-1]:
        price = (step * mean + price) / (1 + step * rate)
        path.append(price)
    return np.repeat(path[::-1], step)


@pytest.mark.long
def test_an_economy_with_a_longer_period_reads_the_means():
    run = simulate(couple(Sird, Shares, period=5)().set(rate=0.05, beta=0.3))
    np.testing.assert_allclose(run["value"], prices(run["employment"], 5, 0.05), rtol=1e-12)
    np.testing.assert_allclose(run["infected"], simulate(Sird(beta=0.3))["infected"], rtol=1e-14)


@pytest.mark.long
def test_feedback_is_the_fixed_point_of_the_two_blocks():
    class Wary(Sird):
        value_deviation: float = 0.0

        def outputs(self, t, state):
            outputs = super().outputs(t, state)
            outputs["infection_risk"] *= 1 + 3 * self.value_deviation
            return outputs

    run = simulate(couple(Wary, Shares, feedback="value_deviation", period=5)())
    alone = simulate(Wary(value_deviation=epijax.Series(run["value_deviation"], 0)))
    np.testing.assert_allclose(run["infected"], alone["infected"], rtol=1e-11)
    np.testing.assert_allclose(run["value"], prices(alone["employment"], 5), rtol=1e-11)
    assert run["value_deviation"].min() < -0.03


@pytest.mark.long
def test_ones_own_sir_under_eichenbaums_households_is_their_model():
    model = couple(Weekly, EichenbaumEconomy, feedback=["contacts"])()
    run = simulate(model, news={30: {"tax": Window(0.3, 30, 62)}})
    assert run["infected"].max() / 1e4 == pytest.approx(4.96673, abs=5e-6)
    assert run["deceased"][-1] / 1e4 == pytest.approx(0.246245, abs=5e-7)
    assert 100 * run["consumption_deviation"][29] == pytest.approx(-8.91374, abs=5e-6)


def test_daily_rates_reach_a_weekly_economy_as_weekly_ones():
    model = couple(Sird, EichenbaumEconomy, feedback=["contacts"])()
    assert model.economy_period == 7
    assert model.rest()["death_rate"] == pytest.approx(0.005 / 18)
    assert model.join.inward({"death_rate": 0.001, "step": 7.0}) == {"death_rate": 0.007, "step": 1}


def test_the_joined_model_has_the_parameters_of_both():
    kind = couple(Sird, GiuliMaugeriEconomy, rename={"beta": "discount"})
    model = kind().set(beta=0.3, discount=0.999, **{"lambda": 0.5})
    assert (model.beta, model.discount, model.lambda_, model.days) == (0.3, 0.999, 0.5, 60)
    assert model.rest() == GiuliMaugeri(beta=0.999, lambda_=0.5).rest()
    assert pickle.loads(dumps(model)).discount == 0.999
    with pytest.raises(InputError, match="above its upper bound"):
        model.set(discount=2)


def test_the_economy_keeps_its_checks_and_feedback_cannot_be_set():
    with pytest.raises(InputError, match="welfare is infinite"):
        couple(Sird, LuEconomy)().set(rho_bar=0)
    with pytest.raises(InputError, match="Unknown parameter 'contacts'"):
        couple(Sird, EichenbaumEconomy, feedback=["contacts"])().set(contacts=0.5)


def test_a_shared_parameter_is_one():
    model = couple(Sird, GiuliMaugeriEconomy, shared=["beta"])(beta=0.99)
    assert model.rest() == GiuliMaugeri(beta=0.99).rest()


@pytest.mark.parametrize(
    ("blocks", "options", "message"),
    [
        ((Sird, GiuliMaugeriEconomy), {}, "'beta' is a parameter of Sird and a parameter of Giuli"),
        ((Sird, EichenbaumEconomy), {}, r'pass feedback=\["contacts"\]'),
        ((Sird, Shares), {"rename": {"employment": "jobs"}}, "Shares needs 'jobs'"),
        ((Sird, Shares), {"rename": {"value": "infected"}}, "'infected' is an output of Sird and"),
        ((Sird, Shares), {"rename": {"rat": "r"}}, "Did you mean 'rate'"),
        ((Sird, Shares), {"rename": {"rate": "value"}}, "'value' twice"),
        ((Sird, Shares), {"feedback": ["contacts"]}, "Unknown output of Shares in feedback"),
        ((Sird, Shares), {"feedback": ["value"]}, "Unknown parameter of Sird in feedback"),
        ((Sird, Shares), {"shared": ["gamma"]}, "parameter of both"),
        ((Sird, Shares), {"period": 0.5}, "whole number of days"),
        ((Sird, EichenbaumEconomy), {"feedback": "contacts", "period": 3}, "are for one week"),
        ((Shares, Sird), {}, "The epidemic comes first"),
        ((Sird, Lu), {}, "no epidemic of its own"),
        ((Sird, "lu"), {}, "two classes"),
    ],
)
def test_a_missing_or_doubled_name_is_refused(blocks, options, message):
    with pytest.raises(InputError, match=message):
        couple(*blocks, **options)


def test_reading_the_economy_in_a_one_way_step_points_to_the_two_way_form():
    class Hopeful(Sird, Shares):
        def step(self, t, state):
            return state | {"infected": state["infected"] * state["value"]}

    with pytest.raises(InputError, match=r"reads 'value'.*feedback=.*EquilibriumModel"):
        jax.eval_shape(simulate, Hopeful())
