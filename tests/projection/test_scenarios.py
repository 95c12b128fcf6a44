"""Scenarios under given draws, against a loop in NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax
from epijax.model.plausibility import RunWarning
from epijax.runtime.parallel import device_program
from tests.model.strata import Ages
from tests.projection.outbreaks import Sir, by_hand

RNG = np.random.default_rng(1)
DRAWS = {"beta": RNG.uniform(0.2, 0.3, 40), "gamma": RNG.uniform(0.08, 0.12, 40)}
SCENARIOS = {"as is": {}, "no vaccine": {"doses": 0}, "masks": {"beta": lambda x: 0.8 * x}}
DEATHS = {"deaths": "final(deceased)"}


def looped(start):
    later = np.arange(120) >= start
    return {
        name: np.array(
            [by_hand(b * slower, g, doses) for b, g in zip(*DRAWS.values(), strict=True)]
        )
        for name, slower, doses in [
            ("as is", 1, 0.002),
            ("no vaccine", 1, 0.002 * ~later),
            ("masks", 1 - 0.2 * later, 0.002),
        ]
    }


@pytest.fixture(scope="module")
def ahead():
    return epijax.project(Sir(), SCENARIOS, DEATHS, draws=DRAWS, start=30)


@pytest.mark.parametrize("start", [None, 30])
def test_differences_are_paired_draw_by_draw(start):
    ahead = epijax.project(Sir(), SCENARIOS, DEATHS, draws=pd.DataFrame(DRAWS), start=start)
    deaths = {name: runs[:, 2, -1] for name, runs in looped(start or 0).items()}
    table, changes = ahead.to_frame(), ahead.differences("as is")
    assert list(table) == list(changes) == ["scenario", "draw", "deaths"]
    np.testing.assert_allclose(table["deaths"], np.ravel([*deaths.values()]), rtol=1e-12)
    for name, rows in changes.groupby("scenario"):
        np.testing.assert_allclose(rows["deaths"], deaths[name] - deaths["as is"], rtol=1e-10)
    row = ahead.summary("as is", levels=0.9).loc[("masks", "deaths"), ["lower_90", "upper_90"]]
    np.testing.assert_allclose(row, np.quantile(deaths["masks"] - deaths["as is"], [0.05, 0.95]))


def test_bands_are_quantiles_of_paths_and_of_their_differences(ahead):
    runs = looped(30)
    for against, paths in [(None, runs["masks"]), ("as is", runs["masks"] - runs["as is"])]:
        bands = ahead.bands("deceased", levels=[0.5, 0.95], against=against)
        found = bands.query("scenario == 'masks'")[["lower_95", "lower_50", "median", "upper_95"]]
        expected = np.quantile(paths[:, 2], [0.025, 0.25, 0.5, 0.975], axis=0)
        np.testing.assert_allclose(found.T, expected, atol=1e-8)


def test_the_reproduction_number_comes_with_the_bands(ahead):
    found = ahead.bands().query("scenario == 'as is' and output == 'reproduction_number'")
    numbers = (DRAWS["beta"] / DRAWS["gamma"])[:, None] * looped(30)["as is"][:, 0] / 1e6
    np.testing.assert_allclose(found["upper_95"], np.quantile(numbers, 0.975, axis=0), rtol=1e-8)
    assert not ahead.warnings


def test_other_values_and_counts_compile_nothing(ahead):
    before = device_program.cache_info().misses
    others = {"a": {}, "b": {"doses": 0.01}, "c": {"beta": lambda x: x / 2}, "d": {"beta": 0.2}}
    epijax.project(Sir(), others, DEATHS, draws={k: x[:35] for k, x in DRAWS.items()}, start=50)
    assert device_program.cache_info().misses == before


def test_totals_over_groups_are_taken_before_their_quantiles():
    model, draws = Ages().set(days=40), {"beta": np.linspace(0.02, 0.06, 9)}
    bands = epijax.project(model, draws=draws).bands("infected").query("day == 39")
    runs = np.array([epijax.simulate(model.set(beta=x))["infected"][-1] for x in draws["beta"]])
    expected = np.quantile(np.column_stack([runs.sum(axis=1), runs]), 0.975, axis=0)
    np.testing.assert_allclose(bands["upper_95"], expected, rtol=1e-6)
    assert bands["output"].iloc[0] == "infected"


def test_a_function_changes_every_level_of_a_schedule():
    model = Sir().set(beta=epijax.Window(0.1, 20, 40, otherwise=0.3))
    ahead = epijax.project(model, {"half": {"beta": lambda x: x / 2}}, DEATHS)
    rates = np.where((np.arange(120) >= 20) & (np.arange(120) < 40), 0.05, 0.15)
    assert ahead.to_frame()["deaths"].item() == pytest.approx(by_hand(rates)[2, -1])
    assert "no intervals" in ahead.notes[0]


def test_distributions_are_drawn_beside_the_rest():
    law = stats.beta(20, 1980)
    ahead = epijax.project(Sir(), outcomes=DEATHS, draws=DRAWS, vary={"fatality": law})
    assert stats.kstest(ahead.draws["fatality"], law.cdf).statistic <= 1 / 40
    expected = looped(0)["as is"][:, 2, -1] * ahead.draws["fatality"] / 0.01
    np.testing.assert_allclose(ahead.to_frame()["deaths"], expected)


@pytest.mark.long
def test_households_learn_of_a_scenario_at_its_start():
    model = epijax.models.GiuliMaugeri().set(days=120)
    shut = {"eta": epijax.Window(0.8, 70, 100)}
    ahead = epijax.project(model, {"as is": {}, "shut": shut}, start="2020-04-13")
    change = ahead.bands("consumption", against="as is").set_index("day")["mean"]
    assert np.abs(change.loc[:49]).max() < 1e-9 and abs(change.loc[55]) > 1e-3
    heard = epijax.simulate(model, news={50: shut})["consumption"]
    np.testing.assert_allclose(ahead.trajectories["shut"]["consumption"], heard, rtol=1e-8)


def test_a_draw_that_fails_is_left_out_of_every_scenario():
    def fragile(run):
        return (run["deceased"][-1] - 3000) ** 0.5

    with pytest.warns(RunWarning, match="draws failed and are left out"):
        ahead = epijax.project(Sir(), SCENARIOS, {"x": fragile}, draws=DRAWS)
    deaths = np.array([runs[:, 2, -1] for runs in looped(0).values()])
    kept = (deaths > 3000).all(axis=0)
    assert 0 < ahead.failed == np.sum(~kept)
    np.testing.assert_allclose(ahead.summary()["mean"], np.sqrt(deaths[:, kept] - 3000).mean(1))


def test_a_scenario_that_changes_nothing_is_named():
    late = {"as is": {}, "late": {"doses": epijax.Window(0.1, 500, 600, otherwise=0.002)}}
    assert "'late' has the same paths" in epijax.project(Sir(), late).warnings[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": {"x": {"dose": 0}}}, "scenario 'x'.*Did you mean 'doses'"),
        ({"scenarios": {"x": {"doses": 2}}}, "above its upper bound"),
        ({"scenarios": {"x": {"beta": lambda x: 7.5 * x}}}, "Some draws of beta"),
        ({"scenarios": {"x": {"days": 50}}}, "same in all scenarios"),
        ({"scenarios": {"x": {"initial_infected": 5}}, "start": 9}, "Leave the start out"),
        ({"scenarios": {"x": 0.3}}, "must be settings"),
        ({"start": 500}, "the run is from 0 to 119"),
        ({"start": "2030-01-01"}, "no calendar"),
        ({"days": 1.5}, "whole number"),
        ({"walks": "wander"}, "Choose from"),
        ({"outcomes": {"x": "infected"}}, "one number"),
        ({"outcomes": {"a": {"b": 1}, "b": {"a": 1}}}, "made of each other"),
        ({"outcomes": {"a": {"final(cases)": "dear"}}}, "finite number"),
        ({"draws": {"beta": [0.2, np.nan]}}, "Draw 1 of beta"),
        ({"draws": {"beta": stats.norm()}}, "belongs in `vary`"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(epijax.InputError, match=message):
        epijax.project(Sir(), **{"draws": DRAWS} | arguments)
