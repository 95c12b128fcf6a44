"""The NumPyro model, its priors and its error models, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import epijax
from epijax.inference.engine.arrowhead import Arrowhead
from epijax.inference.engine.gaussian import Gaussian
from epijax.inference.observation import error_laws
from epijax.inference.parameters.priors import distribution
from epijax.inference.sample.density import Density, linearise
from epijax.inference.sample.nuts import glide
from epijax.studies.schema import PriorSection
from tests.inference.sample.toys import START, Outbreak, infected, outbreak_problem

COUNTS = np.round(infected(0.6, 0.3) * np.exp(0.05 * np.sin(np.arange(40) / 3)))
COUNTS[[4, 5, 17]] = np.nan
SEEN = np.flatnonzero(np.isfinite(COUNTS))
LOGS = error_laws.LogSquares(jnp.ones(()))


def density_of(model):
    return jax.jit(lambda values: log_density(model, (), {}, values)[0])


@pytest.mark.long
def test_an_extended_model_has_the_density_of_its_parts():
    problem = outbreak_problem(COUNTS, error="autocorrelated")
    base = epijax.numpyro_model(problem, priors={"first": dist.Beta(2.0, 3.0)})

    def with_survey():
        numpyro.sample("survey", dist.Normal(base().second, 0.1), obs=0.4)

    def expected(first, second, spread, memory):
        errors = np.log((COUNTS + 1) / (infected(first, second) + 1))[SEEN]
        covariance = spread**2 * np.exp(-np.abs(SEEN[:, None] - SEEN) / memory)
        return (
            stats.multivariate_normal(cov=covariance).logpdf(errors)
            + stats.beta(2, 3).logpdf(first)
            + stats.lognorm(2, scale=0.3).logpdf(spread)
            + stats.gamma(2, scale=1 / 0.15).logpdf(memory)
            + stats.norm(second, 0.1).logpdf(0.4)
        )

    names, density = problem.space.labels, density_of(with_survey)
    points = [(0.6, 0.3, 0.05, 4.0), (0.5, 0.7, 0.2, 30.0)]
    found = [density(dict(zip(names, point, strict=True))) for point in points]
    assert found[0] - found[1] == pytest.approx(expected(*points[0]) - expected(*points[1]))
    assert density(dict(zip(names, (0.6, 1.2, 0.05, 4.0), strict=True))) == -np.inf


@pytest.mark.long
def test_the_gauss_newton_model_is_that_of_the_sampled_density():
    problem = outbreak_problem(COUNTS, error="autocorrelated")
    density = Density(problem.with_priors({"first": dist.Beta(0.5, 0.7)}))
    point = density.coordinates.transform.points(np.array([0.6, 0.3, 0.05, 4.0]))
    loss, gradient, _ = linearise(density, point)
    at = jax.jit(lambda point: density.loss(point))
    differences = [(at(point + step) - at(point - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert loss == pytest.approx(float(at(point)), rel=1e-12)
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)


@pytest.mark.long
def test_the_information_on_spread_and_memory_is_that_of_a_normal_vector():
    error = error_laws.Autocorrelated(LOGS, jnp.asarray(np.diff(SEEN, prepend=0), float))
    lags = np.abs(SEEN[:, None] - SEEN)
    covariance = 0.04 * np.exp(-lags / 6)
    scores = np.linalg.solve(covariance, [2 * covariance / 0.2, covariance * lags / 36])
    found = jax.jit(type(error).spread_information)(error, jnp.ones(len(SEEN)), jnp.array([0.2, 6]))
    np.testing.assert_allclose(found.sum(axis=0), np.einsum("aij,bji->ab", scores, scores) / 2)


def test_a_thinned_level_keeps_the_last_seen_day_of_each_period():
    term = outbreak_problem(COUNTS, error="log", every=11).objective.terms[0]
    assert term.index.tolist() == [6, 16, 28, 39]


@pytest.mark.long
def test_replicated_data_follow_their_error_models():
    gaps = jnp.full(20_000, 2.0)
    errors = {
        "poisson": (error_laws.Poisson(), 1.0),
        "negative-binomial": (error_laws.NegativeBinomial(), 0.5),
        "student-t": (error_laws.StudentT(LOGS), 0.5),
        "autocorrelated": (error_laws.Autocorrelated(LOGS, gaps), jnp.array([0.5, 4])),
    }
    draw = jax.jit(lambda k, mean: {n: e.draw(k, mean, s) for n, (e, s) in errors.items()})
    found = jax.device_get(draw(jax.random.key(0), jnp.full(len(gaps), 9.0)))
    whole = np.arange(60)
    for name, law in {
        "poisson": stats.poisson(9),
        "negative-binomial": stats.nbinom(4, 4 / 13),
    }.items():
        assert np.abs((found[name][:, None] <= whole).mean(axis=0) - law.cdf(whole)).max() < 0.014
    heavy, lasting = (np.log((found[name] + 1) / 10) for name in ("student-t", "autocorrelated"))
    assert stats.kstest(heavy, stats.t(4, scale=0.5).cdf).pvalue > 0.001
    assert lasting.std() == pytest.approx(0.5, rel=0.03)
    assert np.corrcoef(lasting[1:], lasting[:-1])[0, 1] == pytest.approx(np.exp(-0.5), abs=0.02)


@pytest.fixture(scope="module")
def segmented():
    return epijax.Problem(
        Outbreak(),
        free=["first", "second"],
        data=epijax.Observations(START, {"infected": COUNTS}),
        targets=[epijax.Target("infected", error="log")],
        breaks=["2021-03-11", "2021-03-21"],
        walks={"second": 0.3},
    )


@pytest.mark.long
def test_priors_by_name_by_label_and_as_walks_are_cut_off_at_the_bounds(segmented):
    priors = {"first": dist.Normal(0.9, 0.3), "first[1]": dist.Uniform(0.2, 0.4)}
    first, second, _ = epijax.numpyro_model(segmented, priors=priors).priors
    draw = jax.jit(jax.vmap(lambda key: (first.draw(key), second.draw(key))))
    values, walks = jax.device_get(draw(jax.random.split(jax.random.key(0), 2000)))

    def step_from(last):
        return stats.truncnorm(-last / 0.3, (1 - last) / 0.3, last, 0.3)

    assert stats.kstest(values[:, 2], step_from(0.9).cdf).pvalue > 0.001
    assert stats.kstest(values[:, 1], stats.uniform(0.2, 0.2).cdf).pvalue > 0.001
    assert stats.kstest(step_from(walks[:, 1]).cdf(walks[:, 2]), "uniform").pvalue > 0.001
    expected = step_from(walks[0, :-1]).logpdf(walks[0, 1:]).sum()
    assert jax.jit(type(second).log_density)(second, walks[0]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"frist": dist.Normal()}}, "Did you mean 'first'"),
        ({"priors": {"first": 0.5}}, "must be a NumPyro distribution"),
        ({"priors": {"first": dist.Uniform(2, 3)}}, "no value within its bounds, 0 to 1"),
        ({"priors": {"first": dist.Poisson(2)}}, "must be continuous"),
        ({"priors": {"first": dist.Normal(np.zeros(2))}}, "for 3 value"),
        ({"priors": {"second[1]": dist.Normal()}}, "is a random walk"),
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 100.5}, "draws must be"),
        ({"acceptance": 1}, "acceptance must be less than 1"),
        ({"start": [0.5, 0.5]}, "must be a fit of this problem"),
    ],
)
def test_bad_arguments_are_named(segmented, options, message):
    with pytest.raises(epijax.InputError, match=message):
        epijax.sample(segmented, **options)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"kind": "uniform", "lower": -1, "upper": 3}, stats.uniform(-1, 4)),
        ({"kind": "log-uniform", "lower": 0.1, "upper": 3}, stats.loguniform(0.1, 3)),
        ({"kind": "normal", "mean": -1, "sd": 3}, stats.norm(-1, 3)),
        ({"kind": "log-normal", "median": 2, "sigma": 3}, stats.lognorm(3, scale=2)),
        ({"kind": "half-normal", "sd": 3}, stats.halfnorm(scale=3)),
        ({"kind": "exponential", "mean": 3}, stats.expon(scale=3)),
        ({"kind": "gamma", "mean": 6, "sd": 3}, stats.gamma(4, scale=1.5)),
        ({"kind": "beta", "mean": 0.4, "sd": 0.2}, stats.beta(2, 3)),
    ],
)
def test_a_studys_priors_are_what_their_keys_say(keys, exact):
    density = jax.jit(lambda law: distribution(law).log_prob(0.3))
    assert density(PriorSection(**keys).law()) == pytest.approx(exact.logpdf(0.3))


@pytest.mark.long
def test_bouncing_keeps_energy_and_can_be_undone():
    covariance, bounds = np.array([[1, -0.9], [-0.9, 1]]), np.array([[0, -np.inf], [1, 0.8]])
    start, momentum, move = np.array([0.2, 0.5]), np.array([3.0, -1.0]), jax.jit(glide)
    end, turned, arrived = jax.device_get(move(start, momentum, 2.0, covariance, bounds))
    assert arrived and (bounds[0] <= end).all() and (end <= bounds[1]).all()
    assert turned @ covariance @ turned == pytest.approx(momentum @ covariance @ momentum)
    np.testing.assert_allclose(move(end, turned, -2.0, covariance, bounds)[:2], [start, momentum])


@pytest.mark.long
def test_laplace_draws_are_a_truncated_normal_on_a_ridge_that_ends_on_a_bound():
    precision, centre = np.array([[400, 396], [396, 400.0]]), np.array([1.3, -0.1])
    point, bounds = np.array([1, 0.197]), np.array([[0, 0], [1, 1.0]])
    curvature = Arrowhead.dense(precision)
    gaussian = Gaussian(point, precision @ (point - centre), curvature, bounds, np.ones(2))
    rng = np.random.default_rng(0)
    exact = rng.multivariate_normal(centre, np.linalg.inv(precision), 50_000)
    exact = exact[((exact >= 0) & (exact <= 1)).all(axis=1)]
    draws = gaussian.truncated_draws(rng, 3000)
    for direction in ([1, 0], [0, 1], [1, 1]):
        assert stats.ks_2samp(draws @ direction, exact @ direction).pvalue > 0.001
