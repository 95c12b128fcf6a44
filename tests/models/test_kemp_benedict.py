import functools

import jax
import numpy as np
import pytest

import epijax
from epijax import Piecewise, Ramp, Series, Window
from epijax.models import KempBenedict
from epijax.models.kemp_benedict import economy, epidemic

U10, U100 = "macro-sd75-u10", "macro-sd75-u100"
COMPARTMENTS = ("susceptible", "exposed", "infected", "recovered", "deceased")
LATER = 300


def run(scenario, **changes):
    outputs = epijax.simulate(KempBenedict.scenario(scenario).set(**changes)).outputs
    return jax.tree.map(np.asarray, outputs)


def percent(fractions):
    return np.round(100 * np.array(fractions), 1).tolist()


@pytest.mark.parametrize(
    ("scenario", "deaths", "peak", "peak_day"),
    [
        ("baseline", 3_762_174, 49_338, 225),
        ("iv", 3_356_420, 35_538, 237),
        ("ii90", 80_935, 1_908, 145),
        ("sd75", 109_323, 2_126, 148),
        ("sd75-end", 3_709_376, 44_886, 338),
        ("macro-ii90-u10", 80_748, 1_903, 145),
        (U10, 109_066, 2_121, 148),
        (U100, 109_066, 2_121, 148),
        ("macro-sd75-ii90-u10", 114_797, 2_121, 148),
    ],
)
def test_scenarios(scenario, deaths, peak, peak_day):
    out = run(scenario)
    assert round(out["deceased"][548]) == deaths
    assert (round(out["daily_deaths"].max()), out["daily_deaths"].argmax()) == (peak, peak_day)
    np.testing.assert_allclose(sum(out[name] for name in COMPARTMENTS), 327e6, rtol=1e-13)
    np.testing.assert_allclose(out["cases"], 0.13 * sum(out[n] for n in COMPARTMENTS[2:]))
    assert KempBenedict().cautions(out) == []
    if "macro" in scenario:
        assert np.abs(out["accounts_residual"] / out["output"]).max() < 1e-14


def test_calendar_and_mean_stays():
    dates = [str(KempBenedict().date_of(day)) for day in (120, 148, 199, 548)]
    assert dates == ["2020-03-28", "2020-04-25", "2020-06-15", "2021-05-30"]
    stays = [1 + np.cumprod(1 - h).sum() for h in (epidemic.ONSET_HAZARD, epidemic.ENDING_HAZARD)]
    assert np.round(stays, 3).tolist() == [4.762, 14.582]
    assert round(2.25 / 16 * stays[1], 2) == 2.05


def test_mortality_with_and_without_a_bed():
    mortality = 100 * run("sd75-end")["mortality"]
    assert (round(mortality[0], 3), round(mortality.max(), 2)) == (0.741, 1.47)
    assert round(100 * float(epidemic.mortality(KempBenedict(), 1.0)), 3) == 1.482


def test_balanced_start():
    def first_day(model):
        start, origin = economy.balanced_start(model)
        today = economy.activity(model, start, origin, economy.Conditions.undisturbed())
        spent = today.spending
        return (
            *(start.expected_wages, start.distributed_profit, spent.investment),
            *(spent.core, spent.social, spent.hospital, origin.essentials),
            *(*today.output, *start.capital, *origin.sector_wages),
        )

    found = [round(float(f"{x:.7g}")) for x in jax.jit(first_day)(KempBenedict().at(0))]
    assert found == [
        *(10_864_230, 5_018_178, 3_983_045, 8_949_163, 3_138_368, 785_484, 4_241_612),
        *(26_152_730, 2_950_066, 785_484, 49_297_620, 5_881_660, 1_721_360),
        *(7_180_495, 1_249_353, 423_101),
    ]


def test_baseline_grows_steadily():
    out = run(U10, seed=0, SD=0, cut=0)
    assert round(100 * (out["output"][365] / out["output"][0] - 1), 2) == 2.02
    np.testing.assert_allclose(out["utilisation"], 0.85, rtol=1e-12)
    np.testing.assert_allclose([out["household_saving"], out["benefits_paid"]], 0, atol=1e-5)
    assert set(np.round(100 * out["profit_rate"], 2)) == {10.13}
    assert set(np.round(100 * out["firms_profit_rate"], 2)) == {13.67}
    assert round(out["wage_share"][0], 3) == 0.629
    assert round(out["public_saving"][0] / 1_622_000, 3) == 0.434


@pytest.mark.parametrize(
    "changes", [{"gamma": 0.05, "kappa": 0.5, "tw": 0.2}, {"theta": 0.5}, {"gamma": 0, "delta": 0}]
)
def test_deviations_are_from_a_run_with_no_epidemic_whatever_the_parameters(changes):
    out, calm = run(U100, **changes), run(U100, seed=0, SD=0, cut=0, **changes)
    for name in ("output", "consumption", "capital", "utilisation", "profit_rate"):
        expected = out[name] / calm[name] - 1
        np.testing.assert_allclose(out[f"{name}_deviation"], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("scenario", "gdp", "profit", "firms", "saving", "benefits"),
    [
        (U10, [-6.5, -6.5], [-10.1, -6.2], [-7.5, -4.6], 1_427, 82),
        (U100, [-4.3, -4.0], [-7.3, -2.6], [-5.4, -2.0], 1_444, 634),
    ],
)
def test_recession_under_distancing(scenario, gdp, profit, firms, saving, benefits):
    out = run(scenario)
    for name, expected in {
        "output": gdp,
        "profit_rate": profit,
        "firms_profit_rate": firms,
    }.items():
        path = out[f"{name}_deviation"]
        assert percent([path.min(), path[LATER]]) == expected
    assert out["profit_rate_deviation"].argmin() == 151
    assert [round(billions(out, n)) for n in ("household_saving", "benefits_paid")] == [
        saving,
        benefits,
    ]


def billions(out, name):
    """The total by the start of the last day."""
    return out[name][:-1].sum() / 365 / 1e3


def test_tracing_spares_the_economy_and_ends_the_recession():
    out = run("macro-ii90-u10")
    assert percent([out["output_deviation"].min(), out["output_deviation"].max()]) == [0, 0.2]
    assert round(billions(out, "household_saving"), 1) == 1.5
    assert round(billions(out, "benefits_paid")) == 15
    assert percent(run("macro-sd75-ii90-u10")["output_deviation"][198:200]) == [-6.5, 0.4]


@pytest.mark.long
@pytest.mark.parametrize(
    ("scenario", "changes", "deaths"),
    [
        ("sd75", {"visible_isolation": 1, "visible_isolation.start": -31}, 21_543),
        ("sd75", {"visible_isolation": 1}, 96_907),
        ("sd75", {"corrected_load": True}, 81_408),
        ("sd75", {"seed": 5_500}, 122_679),
        ("sd75", {"cut": 0}, 118_979),
        ("macro-sd75-ii90-u10", {"isolation.start": 168}, 104_521),
    ],
)
def test_deaths_under_other_readings(scenario, changes, deaths):
    assert round(run(scenario, **changes)["deceased"][-1]) == deaths


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "gdp", "profit"),
    [
        ({"c0": 0.5}, [-7.1, -4.7], -10.7),  # c = 0.80
        ({"alpha": 0.25}, [-7.8, -3.8], -13.2),
        ({"theta": 1.25}, [-6.5, -4.3], -10.1),
        ({"theta": (0.02 + 0.25) / 0.02}, [-6.5, -4.1], -9.7),
        ({"h": 0.1 / (1 - 0.277)}, [-6.5, -4.1], -11.4),  # a tenth of gross wages
        ({"q": 0.4}, [-5.2, -3.4], None),
        ({"profit_closure": "actual"}, [-9.9, -5.7], -12.7),
        ({"corrected_load": True}, None, -6.7),
    ],
)
def test_troughs_under_other_readings(changes, gdp, profit):
    runs = [run(scenario, **changes) for scenario in (U10, U100)]
    assert gdp in (None, percent([out["output_deviation"].min() for out in runs]))
    assert profit in (None, percent(runs[0]["profit_rate_deviation"].min()))
    assert np.abs(runs[0]["accounts_residual"] / runs[0]["output"]).max() < 1e-14


@pytest.mark.long
def test_payouts_and_public_wages_cushion_the_recession():
    assert round(100 * run(U10)["distributed_profit_deviation"][LATER]) == 11
    troughs = []
    for out in map(run, (U10, U100)):
        normal = out["output"] / (1 + out["output_deviation"])
        troughs.append(np.min((out["output"] - normal) / (normal + out["public_wages"])))
    assert percent(troughs) == [-5.8, -3.8]


def test_an_uncontrolled_second_wave_rations_the_core_and_is_flagged():
    out = run("sd75-end", macro=True)
    deviation = 100 * out["output_deviation"]
    assert (round(deviation.max()), round(deviation.min())) == (3, -12)
    assert np.abs(out["accounts_residual"] / out["output"]).max() < 1e-14
    (caution,) = KempBenedict().cautions(out)
    assert f"from day {np.argmax(out['core_demand_met'] < 1)}" in caution


@pytest.mark.long
def test_without_inhomogeneity_overflow_is_the_plain_shortage():
    out = run("baseline", cv=0, cut=0)
    shortage = np.maximum(out["hospital_load"] - 0.36 / 0.64, 0)
    np.testing.assert_allclose(out["without_bed"] * out["hospital_load"], shortage, atol=1e-9)


@functools.cache
def with_other_schedules():
    days = np.arange(549)
    return KempBenedict.scenario("macro-sd75-ii90-u10").set(
        distancing=Series(jax.vmap(Ramp(0.75, 120, 199, 31))(days), start=0),
        isolation=Piecewise(0.9 * np.arange(32) / 31, breaks=200 + np.arange(31)),
        benefits=Window(0.1, start=0, end=600),
    )


def burden(model):
    out = epijax.simulate(model, outputs=["deceased", "output_deviation"])
    return out["deceased"][-1] / 1e6 - out["output_deviation"].mean()


burden_and_gradient = jax.jit(
    jax.value_and_grad(burden), compiler_options={"xla_backend_optimization_level": 0}
)


@pytest.mark.long
def test_any_schedule_can_be_a_policy():
    out = run("macro-sd75-ii90-u10")
    expected = out["deceased"][-1] / 1e6 - out["output_deviation"].mean()
    assert burden_and_gradient(with_other_schedules())[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.long
@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 0},
        {"fv": 0, "eta": 0, "cv": 0},
        {"SD": 0, "ISO": 0, "chi": 0},
        {"SD": 1, "ISO": 1, "chi": 1},
        {"fv": 1, "o0": 1, "cut": 0},
        {"R0": 20, "Ti": 1, "cv": 0},
    ],
)
def test_gradients_are_finite_at_the_edges(changes):
    leaves = jax.tree.leaves(burden_and_gradient(with_other_schedules().set(**changes)))
    assert all(np.isfinite(leaf).all() for leaf in leaves)


@pytest.mark.long
def test_isolation_has_its_full_gradient_at_zero():
    model = with_other_schedules().set(ISO=0, SD=0.6)
    (base, gradient), (moved, _) = map(burden_and_gradient, (model, model.set(ISO=1e-7)))
    np.testing.assert_allclose(gradient.isolation.values.sum(), (moved - base) / 1e-7, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gam": 0.1}, "Did you mean 'gamma'"),
        ({"alpha": 2}, "alpha = 2 is above its upper bound 1"),
        ({"omega": Window([0.5, 0.5], 0, 9)}, r"shape \(3,\), not shape \(2,\)"),
        ({"seed": 4e8}, "more than the population"),
        ({"profit_closure": "actul"}, "Did you mean 'actual'"),
    ],
)
def test_bad_settings(changes, message):
    with pytest.raises(epijax.InputError, match=message):
        KempBenedict().set(**changes)
