"""A user's own error law, against SciPy, closed forms and the named laws."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, special, stats

import epijax
from epijax import Observations, Problem, Target
from epijax.datasets.reports import Reports
from epijax.inference.observation.error_laws import ScoredReports
from tests.inference import toys
from tests.inference.toys import START, Seir

seir = functools.partial(toys.seir, exposed=30.0)
DAYS = np.arange(60)
MODEL = Seir().set(initial_exposed=30, initial_infected=100, initial_recovered=0)
MEANS = np.diff(seir()[1])
COUNTS = np.random.default_rng(0).negative_binomial(20, 20 / (20 + MEANS)).astype(float)


def heavy(mean, sd):
    return dist.StudentT(4, mean, sd * jnp.sqrt(mean + 1))


def overdispersed(mean, sd):
    return dist.NegativeBinomial2(mean + 1e-9, sd**-2)


def data_of(counts, place="", **limits):
    reports = Reports.of("count", DAYS, np.append(0, counts), start=DAYS - 1, **limits)
    return Observations.from_reports({"cases": reports}, START, place=place)


def posed(error, data=None, sd=None, **options):
    target = Target("cases", error=error, form="daily", sd=sd)
    return Problem(MODEL, free="beta", data=data or data_of(COUNTS), targets=[target], **options)


def law_of(function):
    return Target("cases", error=function).law().build(ScoredReports("", COUNTS, None, None, None))


def gamma_information(mean, shape):
    return [[shape / mean**2, 0], [0, special.polygamma(1, shape) - 1 / shape]]


@pytest.mark.parametrize(
    ("function", "exact", "tolerance"),
    [
        (dist.Normal, lambda m, s: np.diag([1, 2]) / s**2, 1e-3),
        (dist.Laplace, lambda m, s: np.eye(2) / s**2, 2e-2),
        (dist.Cauchy, lambda m, s: np.eye(2) / 2 / s**2, 3e-2),
        (lambda m, s: dist.StudentT(4, m, s), lambda m, s: np.diag([5, 8]) / 7 / s**2, 1e-3),
        (
            lambda m, s: dist.Normal(m, s * m),
            lambda m, s: [[(s**-2 + 2) / m**2, 2 / m / s], [2 / m / s, 2 / s**2]],
            1e-3,
        ),
        (lambda m, s: dist.LogNormal(jnp.log(m), s), lambda m, s: np.diag([m**-2, 2]) / s**2, 1e-3),
        (lambda m, shape: dist.Gamma(shape, shape / m), gamma_information, 1e-2),
        (lambda m, s: dist.Poisson(m), lambda m, s: np.diag([1 / m, 0]), 1e-3),
        (lambda m, s: dist.Poisson(m, validate_args=True), lambda m, s: np.diag([1 / m, 0]), 0.1),
    ],
)
def test_the_information_is_that_of_closed_forms(function, exact, tolerance):
    means = np.array([0.2, 3, 8, 40, 1e5])
    found = jax.jit(lambda law: law._fisher(means, jnp.array(0.6)))(law_of(function))
    for mean, own in zip(means, found, strict=True):
        scale = np.sqrt(np.diag(exact(mean, 0.6))) + 1e-100
        assert np.abs((own - np.array(exact(mean, 0.6))) / np.outer(scale, scale)).max() < tolerance


def test_the_information_of_counts_with_extra_zeros_is_that_of_their_sum():
    def function(mean, sd, gate):
        return dist.ZeroInflatedDistribution(overdispersed(mean, sd), gate=gate)

    def log_chances(x):
        counts = np.arange(20_000)
        chances = (1 - x[2]) * stats.nbinom(x[1] ** -2, 1 / (1 + x[0] * x[1] ** 2)).pmf(counts)
        return np.log(chances + x[2] * (counts == 0) + 1e-300)

    means = np.array([1.5, 12, 900])
    found = jax.jit(lambda law: law._fisher(means, jnp.array([0.4, 0.2])))(law_of(function))
    for mean, own in zip(means, found, strict=True):
        at = np.array([mean, 0.4, 0.2])
        scores = optimize.approx_fprime(at, log_chances, 1e-7 * at).T
        exact = scores * np.exp(log_chances(at)) @ scores.T
        assert np.abs((own - exact) / np.sqrt(np.outer(*[np.diag(exact)] * 2))).max() < 0.02


def test_a_fit_finds_scipys_maximum():
    def loss(x):
        means = np.diff(seir(x[0])[1])
        return -stats.t(4, means, x[1] * np.sqrt(means + 1)).logpdf(COUNTS).sum()

    best = optimize.minimize(loss, [0.3, 2], method="Nelder-Mead", options={"xatol": 1e-9})
    found = epijax.fit(posed(heavy), starts=4)
    assert found.converged and found.agreeing > 1
    assert list(found.to_frame().index) == ["beta", "daily cases sd"]
    np.testing.assert_allclose(found.vector, best.x, rtol=1e-4)
    assert (found.log_likelihood, found.aic) == pytest.approx((-best.fun, 4 + 2 * best.fun))


def test_a_given_sd_is_held():
    problem = posed(heavy, sd=2.5)
    assert problem.space.labels == ["beta"]
    assert problem.loss() == pytest.approx(
        -stats.t(4, MEANS, 2.5 * np.sqrt(MEANS + 1)).logpdf(COUNTS).sum()
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("normal", dist.Normal),
        ("log-normal", lambda mean, sd: dist.LogNormal(jnp.log(mean), sd)),
        ("poisson", dist.Poisson),
        ("negative-binomial", overdispersed),
    ],
)
def test_a_copy_of_a_named_law_gives_its_estimates_and_errors(name, function):
    data = data_of(np.append(0, COUNTS[1:]))
    named, own = (epijax.fit(posed(error, data), starts=4) for error in (name, function))
    np.testing.assert_allclose(own.vector, named.vector, rtol=1e-5)
    assert own.standard_errors["beta"] == pytest.approx(named.standard_errors["beta"], rel=2e-3)
    assert own.aic == pytest.approx(named.aic)
    assert len(own.problem.notes) == len(named.problem.notes)


@pytest.mark.long
def test_standard_errors_allow_for_a_spread_that_mimics_the_mean():
    found = epijax.fit(posed(lambda mean, sd: dist.Normal(mean, 3 * sd * mean)), starts=4)
    beta, sd = found.vector
    slopes = np.diff(np.log([np.diff(seir(beta + h)[1]) for h in (-1e-6, 1e-6)]), axis=0)[0] / 2e-6
    mixed = 2 * slopes.sum() / sd
    information = [[((3 * sd) ** -2 + 2) * slopes @ slopes, mixed], [mixed, 2 * 59 / sd**2]]
    np.testing.assert_allclose(found.uncertainty.covariance, np.linalg.inv(information), rtol=1e-3)


@pytest.mark.parametrize(
    ("function", "peer", "below"),
    [
        (overdispersed, lambda m: stats.nbinom(4, 4 / (4 + m)), 60),
        (heavy, lambda m: stats.t(4, m, 0.5 * np.sqrt(m + 1)), 60.5),
        (lambda m, sd: dist.Gamma(sd**-2, sd**-2 / m), lambda m: stats.gamma(4, 0, m / 4), 60.5),
    ],
)
def test_a_censored_report_counts_by_its_probability(function, peer, below):
    is_hidden = COUNTS <= 60
    data = data_of(np.where(is_hidden, np.nan, COUNTS), lower=0, upper=60)
    law = peer(MEANS)
    exact = (law.logpmf if function is overdispersed else law.logpdf)(COUNTS)
    problem = posed(function, data, sd=0.5)
    assert 5 < is_hidden.sum() < 50
    assert -problem.loss() == pytest.approx(np.where(is_hidden, law.logcdf(below), exact).sum())
    far_off = jax.jit(lambda x: x.linearise(np.array([0.4])))(problem.objective)
    assert all(np.isfinite(x).all() for x in far_off)


@pytest.mark.long
def test_several_places_take_it_too():
    rng = np.random.default_rng(1)
    means = {name: np.diff(seir(beta)[1]) for name, beta in {"A": 0.27, "B": 0.3}.items()}
    data = [data_of(rng.negative_binomial(20, 20 / (20 + x)), name) for name, x in means.items()]
    own = epijax.fit(posed(overdispersed, data, shared=["daily cases sd"]))
    named = epijax.fit(posed("negative-binomial", data, shared=["daily cases spread"]))
    assert (abs(own.vector - named.vector) < named.uncertainty.standard_errors / 100).all()
    np.testing.assert_allclose(own.standard_errors["beta"], named.standard_errors["beta"], 0.03)


@pytest.mark.long
def test_the_posterior_is_that_of_quadrature():
    posterior = epijax.sample(posed(heavy), priors={"daily cases sd": dist.HalfCauchy(10)})
    betas, sds = np.linspace(0.285, 0.315, 200), np.linspace(1, 8, 200)
    means = np.array([np.diff(seir(beta)[1]) for beta in betas])[:, None]
    logs = stats.t(4, means, sds[:, None] * np.sqrt(means + 1)).logpdf(COUNTS).sum(axis=-1)
    logs += stats.halfcauchy(0, 10).logpdf(sds)
    logs += stats.lognorm(np.log(6) / 2, scale=0.06**0.5).logpdf(betas)[:, None]
    table = posterior.to_frame()
    for name, values in {
        "beta": betas[:, None] + 0 * sds,
        "daily cases sd": sds + 0 * logs,
    }.items():
        error = table.loc[name, "sd"] / table.loc[name, "ess_bulk"] ** 0.5
        mean = np.average(values, weights=np.exp(logs - logs.max()))
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=4 * error)
    assert posterior.converged and 0.75 < posterior.checks()["within_90"].item() <= 1


@pytest.mark.long
def test_a_forecast_keeps_it():
    def narrow(mean, sd):
        return dist.Normal(mean, 0.01 * sd * mean + 1e-6)

    def width(error, sd):
        made = epijax.forecast(posed(error, data_of(MEANS), sd=sd))
        assert not any("errors" in note for note in made.notes)
        return np.ptp(made.quantiles["cases"][0, [2, 20]])

    assert width(narrow, 100.0) > 2 * width(narrow, 1.0)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (lambda mean, sd: mean, "must return a NumPyro distribution"),
        (lambda: dist.Normal(), "must take the expected value"),
        (lambda mean, sd: dist.Normal(mean, sd * jnp.ones(59)), "own expected value alone"),
        (lambda mean, sd: dist.Normal(mean, sd * mean.max()), "own expected value alone"),
        (lambda mean, sd: dist.Beta(mean * sd, (1 - mean) * sd), "no density, at any sd"),
        ("nowhere.py:law", "no error law file"),
        (f"{toys.__file__}:delay", "Did you mean 'delayed'"),
        (3, "Unknown error '3'"),
    ],
)
def test_a_bad_law_is_refused(error, message):
    with pytest.raises(epijax.InputError, match=message):
        posed(error)


STUDY = f"""
[model]
name = '{toys.__file__}:Seir'
set = {{ initial_exposed = 30, initial_infected = 100, initial_recovered = 0 }}
[data]
cases = "cases.csv"
population = 5e6
[fit]
free = ["beta"]
starts = 4
targets = [{{ output = "cases", form = "daily", error = "laws.py:heavy" }}]
"""
LAWS = """import jax.numpy as jnp
import numpyro.distributions as dist
def heavy(mean, sd):
    return dist.StudentT(4, mean, sd * jnp.sqrt(mean + 1))
"""


def write_study(folder, laws):
    dates = pd.date_range(START, periods=60)
    frame = pd.DataFrame({"date": dates, "new_cases": np.append(0, COUNTS)})
    frame.to_csv(folder / "cases.csv", index=False)
    (folder / "laws.py").write_text(laws)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.mark.long
def test_a_study_names_it_by_file_and_can_be_repeated(cli, tmp_path):
    first = json.loads(
        cli("fit", write_study(tmp_path, LAWS), "--out", tmp_path / "a", "--json").out
    )
    again = json.loads(cli("fit", tmp_path / "a", "--out", tmp_path / "b", "--json").out)
    assert first["loss"] == again["loss"] == pytest.approx(epijax.fit(posed(heavy), starts=4).loss)


def test_a_fault_in_the_file_is_blamed_on_its_line(cli, tmp_path):
    done = cli("fit", write_study(tmp_path, LAWS.replace("sqrt", "root")), "--out", tmp_path / "a")
    assert done.code == 2 and "laws.py, line 4" in done.err
