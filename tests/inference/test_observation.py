"""The observation model and its likelihoods, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import epijax
from epijax import Observations, Problem, Target, Walk
from epijax.datasets.reports import Reports
from epijax.inference.observation.terms import padded_alike
from epijax.model.trajectory import Trajectory
from tests.inference.toys import START, Seir, delayed, seir

INFECTED, CASES = seir()
DAYS = np.arange(60)
MODEL = Seir().set(initial_exposed=0, initial_infected=100, initial_recovered=0)
RUN = Trajectory.of(MODEL, jax.device_put({"infected": INFECTED, "cases": CASES}))
NOISY = np.round(INFECTED * np.exp(0.1 * np.sin(DAYS)))
WEEKDAY = (1.2, 1.3, 1.1, 1.0, 1.0, 0.8, 0.6)


def posed(reports, target, **options):
    data = Observations.from_reports({target.series or target.output: reports}, START)
    return Problem(MODEL, free="beta", data=data, targets=[target], **options)


def term_of(reports, target):
    return posed(reports, target).objective.terms[0]


def daily(values):
    return Reports.of("count", DAYS, np.append(0, values), start=DAYS - 1)


@jax.jit
def predict(term, vector):
    return term.predict(RUN, vector)


@jax.jit
def log_likelihood(term, vector):
    return term.log_likelihoods(term.predict(RUN, vector), term.noise(vector)).sum()


def test_a_share_a_delay_and_weekdays_shape_the_counts():
    target = Target("cases", error="poisson", form="daily", share=0.4, delay=5, weekday=WEEKDAY)
    term = term_of(daily(np.ones(59)), target)
    expected = 0.4 * delayed(np.diff(CASES), 5) * np.resize(np.roll(WEEKDAY, -1), 59)
    np.testing.assert_allclose(predict(term, np.zeros(1)), expected, rtol=2e-5, atol=1e-9)


def test_a_weekend_puts_reports_off():
    problem = posed(daily(np.ones(59)), Target("cases", form="daily", weekday="weekend"))
    assert problem.space.labels[1:] == ["daily cases weekend", "daily cases lowest day"]
    found = predict(problem.objective.terms[0], np.array([0, 0.5, 6]))
    week = np.asarray(found[6:13] / np.diff(CASES)[6:13])  # from Monday
    assert week.mean() == pytest.approx(1)
    np.testing.assert_allclose(week / week[6], 1 + np.sin(np.pi * np.arange(1, 8) / 7))


def test_estimated_and_drifting_values_act_as_fixed_ones_do():
    target = Target("cases", error="poisson", form="daily", share=Walk(every=30), delay=None)
    problem = posed(daily(np.ones(59)), target)
    assert list(problem.sites) == ["beta", "daily cases share", "daily cases delay"]
    found = predict(problem.objective.terms[0], np.array([0.3, 0.2, 0.5, 0.4, 3.5]))
    share = np.interp(DAYS[1:], [0, 30, 60], [0.2, 0.5, 0.4])
    np.testing.assert_allclose(found, share * delayed(np.diff(CASES), 3.5), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("cv", [0.1, 0.25, 0.7, 1, 1.5])
@pytest.mark.parametrize("delay", [4.3, "estimate"])
def test_a_delay_can_have_any_spread(cv, delay):
    target = Target("cases", error="poisson", form="daily", delay=delay, delay_cv=cv)
    found = predict(term_of(daily(np.ones(59)), target), np.array([0.3, 4.3]))
    quantiles = stats.gamma(cv**-2, scale=4.3 * cv**2).ppf((np.arange(20_000) + 0.5) / 20_000)
    weights = np.maximum(1 - np.abs(quantiles - DAYS[:, None]), 0).mean(axis=1)
    np.testing.assert_allclose(found, np.convolve(np.diff(CASES), weights)[:59], 2e-4, 2e-3)


@pytest.mark.parametrize("delay", [3, 4.3, "estimate"])
def test_a_delay_without_spread_is_a_plain_shift(delay):
    target = Target("cases", error="poisson", form="daily", delay=delay, delay_cv=0)
    days = 11.6 if delay == "estimate" else delay
    found = predict(term_of(daily(np.ones(59)), target), np.array([0.3, days]))
    shifted = np.interp(DAYS[1:] - days, DAYS, np.append(0, np.diff(CASES)))
    np.testing.assert_allclose(found, shifted, rtol=1e-12, atol=1e-9)


@pytest.mark.parametrize("cv", [0, 0.7, 1.5])
def test_a_delay_of_any_spread_has_the_slope_of_finite_differences(cv):
    target = Target("cases", error="poisson", form="daily", delay="estimate", delay_cv=cv)
    term, at, step = term_of(daily(np.ones(59)), target), np.array([0.3, 4.3]), np.array([0, 1e-5])
    slope = jax.grad(lambda x: predict(term, x)[30])(at)[1]
    assert slope == pytest.approx((predict(term, at + step) - predict(term, at - step))[30] / 2e-5)


def test_a_drifting_delay_loses_no_event():
    target = Target("cases", error="poisson", form="daily", delay=Walk(every=59))
    term = term_of(daily(np.ones(59)), target)
    run = Trajectory.of(MODEL, {"cases": np.minimum(CASES, CASES[20])})
    found = jax.jit(type(term).predict)(term, run, np.array([0.3, 1.0, 6.0]))
    assert found.sum() == pytest.approx(CASES[20] - CASES[0], rel=1e-9)


def test_a_list_of_probabilities_can_shift_a_stock():
    term = term_of(Reports.of("stock", DAYS, 0 * NOISY), Target("infected", delay=[0, 0, 1]))
    np.testing.assert_allclose(predict(term, np.zeros(1))[2:], INFECTED[:-2])


@pytest.mark.parametrize(
    ("error", "density"),
    [
        ("normal", lambda y, m: stats.norm(m, 0.3).logpdf(y)),
        ("log-normal", lambda y, m: stats.lognorm(0.3, scale=m).logpdf(y)),
        ("student-t", lambda y, m: stats.t(4, np.log1p(m), 0.3).logpdf(np.log1p(y)) - np.log1p(y)),
        ("scaled", lambda y, m: stats.norm(m, np.sqrt(np.mean((y - m) ** 2))).logpdf(y)),
    ],
)
def test_log_likelihoods_have_every_constant(error, density):
    target = Target("infected", error=error, sd=None if error == "scaled" else 0.3, weight=3)
    term = term_of(Reports.of("stock", DAYS, NOISY), target)
    assert log_likelihood(term, np.zeros(1)) == pytest.approx(density(NOISY, INFECTED).sum())


@pytest.mark.parametrize(
    ("error", "law"),
    [
        ("poisson", lambda m: (stats.poisson(m).logpmf, stats.poisson(m).logcdf(4))),
        ("normal", lambda m: (stats.norm(m, 2).logpdf, stats.norm(m, 2).logcdf(4.5))),
        (
            "student-t",
            lambda m: (
                lambda y: stats.t(4, np.log1p(m), 2).logpdf(np.log1p(y)) - np.log1p(y),
                stats.t(4, np.log1p(m), 2).logcdf(np.log(5.5)),
            ),
        ),
    ],
)
def test_a_censored_report_counts_by_its_probability(error, law):
    means = 0.1 * np.diff(CASES)
    counts = np.round(means)
    hidden = np.append(0, np.where(counts < 5, np.nan, counts))
    reports = Reports.of("count", DAYS, hidden, start=DAYS - 1, lower=0, upper=4)
    sd = None if error == "poisson" else 2
    term = term_of(reports, Target("cases", error=error, form="daily", share=0.1, sd=sd))
    exact, censored = law(means)
    expected = np.where(counts < 5, censored, exact(counts)).sum()
    assert 5 < np.sum(counts < 5) < 50
    assert log_likelihood(term, np.zeros(1)) == pytest.approx(expected)
    slopes = jax.jit(jax.grad(lambda m: term.losses(m, term.noise(m)).sum()))
    assert np.isfinite([slopes(means), slopes(0 * means), slopes(1e4 * means)]).all()


def test_a_survey_is_binomial_about_the_mean_share_of_its_period():
    data = Observations(START, {"infected": NOISY}).with_survey(
        "antibodies", 40, 5000, ("2021-04-10", "2021-04-19")
    )
    target = Target("cases", series="antibodies", error="binomial")
    (term,) = Problem(MODEL, free="beta", data=data, targets=[target]).objective.terms
    expected = stats.binom(5000, CASES[40:50].mean() / 5e6).logpmf(40)
    assert log_likelihood(term, np.zeros(1)) == pytest.approx(expected)


def test_a_total_of_counts_lacks_its_gaps_in_the_model_too():
    counts = np.diff(CASES)
    counts[20:25] = np.nan
    term = term_of(daily(counts), Target("cases", error="scaled"))
    np.testing.assert_allclose(predict(term, np.zeros(1)), term.observed, atol=1e-9)


def test_weeks_follow_the_weekday_of_the_reports_and_stop_at_a_gap():
    ends = np.array([3, 10, 17, 31, 38, 45])  # Thursdays
    weekly = Reports.of("count", ends, CASES[ends] - CASES[np.maximum(ends - 7, 0)], start=ends - 7)
    term = term_of(weekly, Target("cases", error="poisson", form="weekly"))
    assert term.index.tolist() == [10, 17, 31, 38, 45]
    np.testing.assert_allclose(predict(term, np.zeros(1)), term.observed)


def test_padding_changes_no_likelihood():
    target = Target("cases", error="poisson", form="weekly")
    reports = daily(np.round(np.diff(CASES)))
    short, long = (
        posed(reports.take(slice(days)), target, until="2021-04-29").objective.terms[0]
        for days in (28, 56)
    )
    padded, other = padded_alike([short, long])
    assert jax.tree.map(np.shape, padded) == jax.tree.map(np.shape, other)
    assert log_likelihood(padded, np.zeros(1)) == pytest.approx(log_likelihood(short, np.zeros(1)))


def test_other_numbers_compile_nothing_new():
    def shapes(sd, share, delay, step):
        target = Target("cases", error="normal", form="daily", sd=sd, share=share, delay=delay)
        problem = posed(daily(np.ones(59)), target, walks={"beta": Walk(step)})
        return jax.tree.flatten(jax.tree.map(np.shape, problem.objective))

    assert shapes(1, 0.5, 5, 0.1) == shapes(2, 0.7, 6, 0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 0}, "share of cases must be above 0"),
        ({"share": "estimated"}, "'estimate' or a Walk"),
        ({"delay": -1}, "delay of cases must be from 0"),
        ({"delay": [0.5, 0.2]}, "sum to 1"),
        ({"weekday": [1, 2], "form": "daily"}, "seven factors"),
        ({"error": "poisson", "sd": 1}, "has no sd"),
        ({"error": "normal", "sd": np.nan}, "sd of cases must be above 0"),
        ({"error": "binomial"}, "with_survey"),
        ({"error": "poison"}, "Did you mean 'poisson'"),
        ({"delay": 3, "delay_cv": -1}, "delay_cv of cases must be from 0"),
        ({"delay": [0.5, 0.5], "delay_cv": 0}, "left out, with a delay of probabilities"),
    ],
)
def test_a_bad_target_is_refused(options, message):
    with pytest.raises(epijax.InputError, match=message):
        posed(daily(np.ones(59)), Target("cases", **options))
