"""Whatever one place gets, several get."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import optimize, stats

import epijax
from epijax import InputError, Observations, Problem, Target, Walk, fit
from epijax.inference.sample.density import Density
from epijax.inference.sample.variables import variables_of
from tests.inference.joint.outbreaks import START, Level, Outbreak, cases, weekly

COUNTS = [Target("cases", form="counts", error="poisson")]
BETAS, PEOPLE = np.array([0.3, 0.36, 0.25]), np.array([2e5, 5e4, 1e5])


@pytest.fixture(scope="module")
def data():
    rng, each = np.random.default_rng(1), zip(BETAS, PEOPLE, "ABC", (14, 10, 12), strict=True)
    return [weekly(rng, beta, people, weeks, name=name) for beta, people, name, weeks in each]


def poisson_loss(data, betas, gamma):
    total = 0
    for place, beta in zip(data, betas, strict=True):
        counts = place.reports("cases").values
        means = np.diff(cases(beta, place.population, 7 * len(counts) + 1, gamma=gamma)[::7])
        total -= stats.poisson.logpmf(counts, means).sum()
    return total


@pytest.mark.long
def test_several_places_are_a_problem_with_a_loss(data):
    problem = Problem(Outbreak(beta=0.3), free=["beta"], data=data, targets=COUNTS)
    assert type(problem) is Problem
    assert problem.loss() == pytest.approx(poisson_loss(data, [0.3] * 3, 0.15))
    models = [Outbreak(beta=beta) for beta in BETAS]
    assert problem.loss(models) == pytest.approx(poisson_loss(data, BETAS, 0.15))
    assert problem.places[1].places == [problem.places[1]]
    with pytest.raises(InputError, match=r"problem\.places"):
        problem.model  # noqa: B018


@pytest.mark.long
@pytest.mark.parametrize("error", ["poisson", "log"])
def test_places_that_nothing_ties_have_the_sum_of_their_likelihoods_and_aics(data, error):
    targets = [Target("cases", form="counts", error=error)]
    problem = Problem(Outbreak(), free=["beta", "gamma"], data=data, targets=targets)
    together, apart = fit(problem, starts=4), [fit(place, starts=4) for place in problem.places]
    assert type(together) is epijax.Fit
    assert together.log_likelihood == pytest.approx(sum(x.log_likelihood for x in apart), abs=1e-3)
    assert together.aic == pytest.approx(sum(x.aic for x in apart), abs=1e-3)


@pytest.mark.long
def test_a_pool_counts_for_the_trace_of_its_hat_matrix():
    seen = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    data = [Observations.at_times([1.0], {"x": [y]}) for y in seen]
    priors = {"level": dist.Normal(0, 50), "level between places": dist.HalfNormal(20)}
    arguments = {"targets": [Target("x", error="normal", sd=6)], "priors": priors}
    best = fit(Problem(Level(), free="level", data=data, pooled="level", **arguments), starts=1)
    prior = 50**2 + best.pools.loc["level", "sd"] ** 2 * np.eye(8)
    hat = prior @ np.linalg.inv(prior + 36 * np.eye(8))
    expected = stats.norm.logpdf(seen, hat @ seen, 6).sum()
    assert best.log_likelihood == pytest.approx(expected, abs=5e-3)
    assert best.aic == pytest.approx(2 * (np.trace(hat) + 1 - best.log_likelihood))


@pytest.mark.long
def test_a_shared_value_has_the_profile_that_scipy_finds(data):
    problem = Problem(Outbreak(), free=["beta", "gamma"], data=data, targets=COUNTS, shared="gamma")
    best = fit(problem, starts=2)

    def deviance(gamma):
        each = (
            optimize.minimize_scalar(
                lambda x, place=place: poisson_loss([place], [x], gamma),
                bounds=(0.2, 0.45),
                options={"xatol": 1e-10},
            ).fun
            for place in data
        )
        return 2 * (sum(each) - best.loss)

    for end in epijax.profile(best, "gamma").interval:
        assert deviance(end) == pytest.approx(3.841, abs=0.02)
    own = best.to_frame().loc[("B", "beta"), ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(epijax.profile(best, "beta (B)", points=3).interval, own, rtol=1e-3)


@pytest.mark.long
def test_a_wrong_shared_value_is_warned_of_once(data):
    problem = Problem(Outbreak(), free=["beta"], data=data, targets=COUNTS, shared=["beta"])
    warnings = fit(problem, starts=2).warnings
    assert sum("more than Poisson counts" in text for text in warnings) == 1
    assert any(text.startswith("A, and likewise") and "autocorrelated" in text for text in warnings)


@pytest.mark.long
def test_a_survey_that_the_places_contradict_is_warned_of(data):
    total = data[0].with_survey("antibodies", 100, 1000, ("2021-01-24", "2021-01-30"))
    survey = [Target("cases", error="binomial", series="antibodies")]
    problem = Problem(
        Outbreak(), free="beta", data=data, targets=COUNTS, total=total, total_targets=survey
    )
    best = fit(problem, starts=2)
    chance = cases(best.parameters["beta"][:, 0], PEOPLE, 29)[20:27].sum(1).mean() / PEOPLE.sum()
    expected = stats.binom.logpmf(100, 1000, chance) - poisson_loss(data, best.vector, 0.15)
    assert best.log_likelihood == pytest.approx(expected)
    assert any("misses reports of the total" in text for text in best.warnings)


@pytest.mark.long
@pytest.mark.parametrize("pooled", [[], ["beta"]])
def test_a_common_break_is_found(pooled):
    rng, data = np.random.default_rng(0), []
    for before, after, people in [(0.3, 0.12, 2e5), (0.27, 0.14, 4e5), (0.33, 0.1, 1e5)]:
        truth = Outbreak(population=people, days=64, beta=epijax.Piecewise([before, after], [25]))
        new = rng.poisson(np.diff(epijax.simulate(truth)["cases"]))
        data.append(Observations(START, {"cases": np.append(0, new.cumsum())}, people))
    problem = Problem(Outbreak(), free=["beta"], data=data, targets=COUNTS, pooled=pooled)
    best = epijax.find_breaks(problem, segments=2).best
    assert best.converged
    assert best.problem.breaks == [truth.set(start_date=START).date_of(25)]
    np.testing.assert_allclose(best.parameters["beta"][2], [0.33, 0.1], rtol=0.05)


def test_common_breaks_need_a_common_start():
    rng = np.random.default_rng(0)
    data = [weekly(rng, 0.3, 1e5, late=late) for late in (0, 3)]
    with pytest.raises(InputError, match="start on the same day"):
        epijax.find_breaks(Problem(Outbreak(), free=["beta"], data=data, targets=COUNTS))


@pytest.mark.long
def test_the_numpyro_model_is_the_density_that_is_sampled(data):
    total = data[0].with_survey("antibodies", 30, 1000, ("2021-01-24", "2021-01-30"))
    problem = Problem(
        Outbreak(),
        free=["beta", "gamma", "seeds"],
        data=data,
        targets=COUNTS,
        walks={"beta": Walk(0.05, every=35)},
        shared=["gamma"],
        pooled=["beta"],
        total=total,
        total_targets=[Target("cases", error="binomial", series="antibodies")],
    )
    space, model = problem.space, epijax.numpyro_model(problem)
    variables, density, rng = variables_of(space), Density(problem), np.random.default_rng(0)
    theirs = jax.jit(lambda values: log_density(model, (), {}, values)[0])
    ours, gaps = jax.jit(Density.loss), []
    for _ in range(3):
        point = space.start_at(space.present) + 0.01 * rng.normal(size=len(space.labels))
        log_sds = rng.normal(-2, 0.3, len(space.pools))
        draw = np.append(space.whole_scale.values(point), np.exp(log_sds))
        jacobian = np.log(space.whole_scale.slopes(point)).sum() + log_sds.sum()
        values = {each.site.name: each.read(draw) for each in variables}
        gaps.append(theirs(values) + jacobian + ours(density, np.append(point, log_sds)))
    assert np.ptp(gaps) < 1e-6
    drawn = Predictive(model, num_samples=2)(jax.random.key(0), observed=False)
    assert drawn["beta"].shape == (2, 3, 3)
    assert {"B: new cases", "total: cases", "beta steps between places"} < drawn.keys()


@pytest.mark.long
def test_one_place_has_draws_too(data):
    best = fit(Problem(Outbreak(), free=["beta", "gamma"], data=data[0], targets=COUNTS), starts=4)
    draws = best.draws(640)
    np.testing.assert_allclose(draws[:, 0].std(axis=0), best.uncertainty.standard_errors, rtol=0.1)
    assert best.models_at(draws[0])[0].beta == draws[0, 0, 0]
