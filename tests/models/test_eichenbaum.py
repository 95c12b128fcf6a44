"""Against an independent implementation in CasADi, to its printed digits."""

import decimal

import jax
import numpy as np
import pytest

import epijax
from epijax import Window
from epijax.models import Eichenbaum

# Nearly all runs share one compiled program, in which the tax is a window.
BASIC = Eichenbaum(tax=Window(0, 10, 62))


def figures(run):
    infected, consumption = np.asarray(run["infected"]), np.asarray(run["consumption_deviation"])
    return {
        "U0": run["welfare"][0],
        "peak": 100 * infected.max(),
        "week": infected.argmax(),
        "deaths": 100 * run["deceased"][-1],
        "ever": 100 * (1 - run["susceptible"][-1]),
        "year": 100 * consumption[:52].mean(),
        "trough": 100 * consumption.min(),
        **{f"C{week}": 100 * consumption[week] for week in (29, 34)},
    }


def assert_printed(found, names, printed):
    for name, text in zip(names.split(), printed.split(), strict=True):
        digit = 10.0 ** decimal.Decimal(text).as_tuple().exponent
        assert float(found[name]) == pytest.approx(float(text), abs=digit / 2), name


def test_calibration():
    found = jax.jit(Eichenbaum.calibration)(Eichenbaum())
    expected = [7.840842440607786e-08, 0.00012442165221122054, 0.39018630133438764]
    np.testing.assert_allclose([found[f"pi{n}"] for n in "123"], expected, rtol=1e-11)


@pytest.mark.long
def test_plain_sir():
    run = epijax.simulate(BASIC.set(share_consumption=0, share_work=0))
    found = figures(run) | {"R": (0.999 - run["susceptible"][1]) / 0.001 / (7 / 18)}
    printed = "6.82030 31 0.300000 -0.688455 -1.50816 1.50350"
    assert_printed(found, "peak week deaths year trough R", printed)
    first = 0.999 - epijax.simulate(BASIC)["susceptible"][1]
    assert_printed({"R": first / 0.001 / (7 / 18)}, "R", "1.45260")


@pytest.mark.long
@pytest.mark.parametrize(
    ("scenario", "tax", "printed"),
    [
        ("basic", 0, "8282.571189 5.23290 33 0.267897 53.5795 -4.66622 -9.76556"),
        ("basic", 0.3, "8284.254375 3.68767 36 0.234303 46.8605 -13.2862 -18.5446"),
        ("medical", 0, "8271.655015 4.71018 32 0.398910 51.6206 -6.83540 -17.6261"),
        ("treatment", 0, "8283.585504 5.25906 33 0.268518 53.7035 -4.48501 -9.40815"),
        ("vaccine", 0, "8292.475644 5.16157 33 0.266943 53.3886 -5.07076 -10.2727"),
        ("benchmark", 0, "8287.357694 4.67897 32 0.397289 51.6153 -7.04702 -17.5101"),
    ],
)
def test_variants(scenario, tax, printed):
    run = epijax.simulate(Eichenbaum.scenario(scenario).set(tax=Window(tax, 10, 62)))
    assert_printed(figures(run), "U0 peak week deaths ever year trough", printed)
    np.testing.assert_allclose(run["hours_deviation"], run["consumption_deviation"], atol=1e-13)


@pytest.mark.long
@pytest.mark.parametrize(
    ("settings", "printed"),
    [
        ({"attack_rate": 0.5}, "-3.42382 3.20939 0.218845"),
        ({"attack_rate": 0.7}, "-5.21396 8.15031 0.317451"),
        ({"phi": 0.7}, "-4.61776 4.85103 0.260030"),
        ({"share_consumption": 1 / 12, "share_work": 1 / 12}, "-2.77568 6.15472 0.287478"),
        ({"share_consumption": 1 / 3, "share_work": 1 / 3}, "-7.24833 3.25679 0.218567"),
        ({"ifr": 0.01}, "-8.25846 4.74983 0.512776"),
        ({"annual_discount": 0.94}, "-3.37053 5.42235 0.272398"),
    ],
)
def test_robustness_table(settings, printed):
    assert_printed(figures(epijax.simulate(BASIC.set(**settings))), "year peak deaths", printed)


@pytest.mark.long
def test_news_table():
    known = epijax.simulate(Eichenbaum(tax=Window(0.3, 30, 62)))
    assert_printed(figures(known), "peak deaths year C29", "4.92869 0.245883 -9.28722 -9.53383")
    learnt = epijax.simulate(BASIC, news={30: {"tax": Window(0.3, 30, 62)}})
    # The year is printed as -9.15293, which this gives if it is first rounded to -9.152925.
    assert_printed(figures(learnt), "peak deaths year C29", "4.96673 0.246245 -9.1529245 -8.91374")
    lifted = epijax.simulate(BASIC.set(tax=0.3), news={35: {"tax": 0}})
    assert_printed(figures(lifted), "peak deaths year C34", "3.95903 0.255474 -9.84099 -18.4426")


@pytest.mark.long
def test_a_thousand_draws_across_the_robustness_ranges_converge():
    ranges = {
        "attack_rate": (0.5, 0.7),
        "phi": (0.7, 0.8),
        "share_consumption": (1 / 12, 1 / 3),
        "share_work": (1 / 12, 1 / 3),
        "ifr": (0.005, 0.01),
        "annual_discount": (0.94, 0.96),
        "kappa": (0, 0.9),
        "cure": (0, 1 / 52),
        "vaccine": (0, 1 / 52),
    }
    for draw in np.random.default_rng(0).uniform(*np.transpose([*ranges.values()]), (1000, 9)):
        run = epijax.simulate(BASIC.set(**dict(zip(ranges, draw, strict=True))))
        np.testing.assert_allclose(run["hours_deviation"], run["consumption_deviation"], atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"share_consumption": 0.6, "share_work": 0.6}, "add up to 1.2"),
        ({"attack_rate": 0.1, "initial_infected": 0.2}, "must be above initial_infected"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(epijax.InputError, match=message):
        Eichenbaum().set(**settings)
