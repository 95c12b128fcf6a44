"""Runs by chance, against exact laws. A seed is fixed, and each test allows for sampling error."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import epijax
from epijax import Flow, InputError
from epijax.solve.whole_numbers import binomial_quantile
from tests.flows.toys import Sir, model_of

RARE = 1e-3  # a p-value


def fits(counts, chances):
    """Pearson's test, with the rare values taken together."""
    seen = np.bincount(np.asarray(counts, int), minlength=len(chances))
    due = np.append(chances, np.zeros(len(seen) - len(chances))) * len(counts)
    usual = due > 5
    seen, due = (np.append(x[usual], len(counts) - x[usual].sum()) for x in (seen, due))
    return stats.chi2.sf(np.sum((seen - due) ** 2 / np.maximum(due, 1)), len(due) - 1) > RARE


def final_sizes(people, r0):
    """By following the jump chain from one case."""

    @functools.cache
    def from_state(s, i):
        if not (s and i):
            return np.eye(people)[people - 1 - s]
        infects = r0 * s / (r0 * s + people)
        return infects * from_state(s - 1, i + 1) + (1 - infects) * from_state(s, i - 1)

    return from_state(people - 1, 1)


@pytest.mark.parametrize(("trials", "chance"), [(5, 0.3), (40, 0.9), (1e6, 9e-6), (200, 0.06)])
def test_binomial_draws_have_the_law(trials, chance):
    levels = (np.arange(20_000) + 0.5) / 20_000
    counts = binomial_quantile(levels, trials, np.full(len(levels), chance))
    values = np.unique(counts)
    reached = np.searchsorted(counts, values, "right") / len(levels)
    np.testing.assert_allclose(reached, stats.binom(trials, chance).cdf(values), atol=1e-3)


def test_final_sizes_in_a_household_of_ten():
    runs = epijax.simulate(Sir(population=10), runs=20_000, seed=1)
    assert runs["i"].shape == (20_000, 120)
    assert fits(runs["infections"][:, -1], final_sizes(10, r0=2))


@pytest.mark.parametrize("seeds", [1, 3])
def test_the_chance_of_dying_out(seeds):
    runs = epijax.simulate(Sir(population=1e7, seeds=seeds), runs=2000, seed=2)
    died = int(np.sum(runs["i"][:, -1] == 0))
    assert stats.binomtest(died, 2000, 0.5**seeds).pvalue > RARE
    for path in runs.outputs.values():
        assert path.min() >= 0 and not (path % 1).any()
    np.testing.assert_array_equal(runs["s"] + runs["i"] + runs["r"], 1e7)


def test_in_a_large_population_the_mean_is_that_of_the_equations():
    model = Sir(population=1e8, seeds=1e4)
    runs, equations = epijax.simulate(model, runs=200, seed=3), epijax.simulate(model)
    for name in ("s", "i", "r"):
        np.testing.assert_allclose(runs[name].mean(axis=0), equations[name], rtol=0.01)


@pytest.mark.long
def test_leaps_keep_the_mean_and_the_spread_of_exact_runs():
    leaping, exact = (
        epijax.simulate(Sir(seeds=50, days=60, exact_below=x), runs=1500, seed=5)["i"].max(axis=1)
        for x in (40, np.inf)
    )
    assert stats.ttest_ind(leaping, exact).pvalue > RARE
    assert stats.bartlett(leaping, exact).pvalue > RARE


class Immigration(epijax.FlowModel):
    arrivals: float = epijax.parameter(3, "a day")

    def initial(self):
        return {"here": 0}

    def flows(self, t, x):
        return {"in": Flow(None, "here", self.arrivals), "out": Flow("here", None, 0.5)}


@pytest.mark.long
@pytest.mark.parametrize("arrivals", [3, 30, 3000])
def test_immigration_and_death_give_poissons_law_in_events_and_in_leaps(arrivals):
    runs = epijax.simulate(Immigration(arrivals=arrivals, days=21), runs=10_000, seed=4)
    for day in (1, 20):
        law = stats.poisson(2 * arrivals * -np.expm1(-0.5 * day))
        counts = runs["here"][:, day]
        assert abs(counts.mean() - law.mean()) < 4 * law.std() / 100
        assert counts.var() == pytest.approx(law.var(), rel=4 * (2 / 10_000) ** 0.5)
        assert arrivals > 100 or fits(counts, law.pmf(np.arange(200)))


@pytest.mark.long
def test_stages_branches_and_any_times():
    model = model_of(lambda x: {"go": Flow("a", {"b": 0.3, None: 0.7}, 1 / 6, stages=3)})
    runs = epijax.simulate(model, times=[0.5, 4.25], runs=4000)
    assert fits(
        runs["b"][:, 1], stats.binom(100, 0.3 * stats.gamma(3, scale=2).cdf(4.25)).pmf(range(101))
    )
    assert [*runs.to_frame()["day"][:3]] == [0.5, 4.25, 0.5]


def test_eulers_solver_gives_a_daily_chain():
    model = model_of(lambda x: {"go": Flow("a", "b", 0.1)}).set(solver="euler")
    runs = epijax.simulate(model, runs=4000)
    assert fits(runs["a"][:, 10], stats.binom(100, 0.9**10).pmf(range(101)))


@pytest.mark.long
def test_a_trigger_holds_each_run_between_its_thresholds():
    rule = epijax.Trigger("i", start=50, stop=20, on=0.9)
    runs = epijax.simulate(Sir(seeds=30, lockdown=rule), runs=64)
    assert runs["i"].max() < 62 and (runs.days_on("lockdown") > 0).all()
    assert (runs["lockdown"][runs["i"] > 50] == 0.9).all()
    assert (runs["lockdown"][runs["i"] < 20] == 0).all()


def test_a_run_depends_on_the_seed_and_its_number_alone():
    few, many, other = (
        epijax.simulate(Sir(), runs=n, seed=x) for n, x in [(5, 7), (70, 7), (5, 8)]
    )
    np.testing.assert_array_equal(few["i"], many["i"][:5])
    assert (few["i"] != other["i"]).any()
    assert few.to_xarray()["i"].dims == ("run", "time")


@pytest.mark.long
def test_the_same_runs_come_on_any_number_of_cores():
    code = (
        "import epijax; from toys import Sir; import jax;"
        "print(jax.device_count(), epijax.simulate(Sir(), runs=100, seed=7)['i'].sum())"
    )
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], env=variables, cwd=Path(__file__).parent, text=True
    )
    assert printed.split() == ["3", str(epijax.simulate(Sir(), runs=100, seed=7)["i"].sum())]


@pytest.mark.parametrize(
    ("model", "runs", "words"),
    [
        (Sir(), 0, "whole number from 1"),
        (epijax.models.Lu(), 10, "FlowModel"),
        (Sir(population=1, seeds=0.01), 10, "numbers of people"),
        (Sir(gamma=-0.1), 10, "'recoveries' has a negative rate"),
    ],
)
def test_what_cannot_run_by_chance_is_refused(model, runs, words):
    with pytest.raises(InputError, match=words):
        epijax.simulate(model, runs=runs)
