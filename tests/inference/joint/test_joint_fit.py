import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import epijax
from epijax import InputError, Observations, Problem, Target, Walk, fit
from tests.inference.joint.outbreaks import START, Level, Outbreak, cases, weekly

COUNTS = [Target("cases", form="counts", error="poisson")]
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
REPEATS = np.array([1, 3, 1, 2, 4, 2, 3, 1])
NOISE = 6.0


@pytest.fixture(scope="module")
def levels():
    data = [
        Observations.at_times(np.arange(1.0, n + 1), {"x": np.full(n, y)})
        for y, n in zip(EFFECTS, REPEATS, strict=True)
    ]
    priors = {"level": dist.Normal(0, 50), "level between places": dist.HalfNormal(20)}
    target = Target("x", error="normal", sd=NOISE)
    problem = Problem(
        Level(), free=["level"], data=data, targets=[target], pooled=["level"], priors=priors
    )
    return fit(problem, starts=1)


def exactly(log_sd):
    """In closed form: the marginal loss, and each level's mean and variance."""
    errors, sd = np.diag(NOISE**2 / REPEATS), np.exp(log_sd)
    prior = 50**2 + sd**2 * np.eye(len(EFFECTS))
    gain = prior @ np.linalg.inv(prior + errors)
    loss = (
        -stats.multivariate_normal(cov=prior + errors).logpdf(EFFECTS) + (sd / 20) ** 2 / 2 - log_sd
    )
    return loss, gain @ EFFECTS, np.diag(gain @ errors)


@pytest.mark.long
def test_a_pools_sd_is_the_mode_with_the_places_integrated_out(levels):
    log_sd = optimize.minimize_scalar(lambda x: exactly(x)[0], bounds=(-3, 4)).x
    _, means, variances = exactly(log_sd)
    pool = levels.pools.loc["level"]
    assert levels.converged
    assert pool["sd"] == pytest.approx(np.exp(log_sd), rel=2e-3)
    np.testing.assert_allclose(levels.parameters["level"][:, 0], means, atol=0.02)

    doubt = np.log(pool["sd_upper"] / pool["sd"]) / 1.96
    bend = (exactly(log_sd + 0.01)[0] + exactly(log_sd - 0.01)[0] - 2 * exactly(log_sd)[0]) / 1e-4
    assert doubt == pytest.approx(bend**-0.5, rel=0.02)
    slopes = (exactly(log_sd + 1e-4)[1] - means) / 1e-4
    errors = np.sqrt(variances + (slopes * doubt) ** 2)
    np.testing.assert_allclose(levels.standard_errors["level"][:, 0], errors, rtol=2e-3)
    np.testing.assert_allclose(levels.draws(640)[:, :, 0].std(axis=0), errors, rtol=0.12)


@pytest.fixture(scope="module")
def uneven():
    rng = np.random.default_rng(1)
    return [
        weekly(rng, 0.30, 2e5, weeks=14, name="North"),
        weekly(rng, 0.36, 5e4, weeks=10, late=9, missing=[2], name="South"),
        weekly(rng, 0.25, 1e5, weeks=12, late=3, name="West"),
    ]


def poisson_loss(data, betas, gamma):
    total = 0
    for place, beta in zip(data, betas, strict=True):
        reports, path = place.reports("cases"), cases(beta, place.population, 99, gamma=gamma)
        means = path[reports.end.astype(int)] - path[reports.start.astype(int)]
        total -= stats.poisson.logpmf(reports.values, means).sum()
    return total


def lowest(loss, start):
    options = {"xatol": 1e-8, "fatol": 1e-9, "maxfev": 5000}
    return optimize.minimize(loss, start, method="Nelder-Mead", options=options)


@pytest.mark.long
@pytest.mark.parametrize("most", [0.5, 0.14])
def test_places_of_unlike_windows_share_a_value_and_one_program(uneven, most):
    arguments = {"targets": COUNTS, "shared": ["gamma"], "bounds": {"gamma": (0.02, most)}}
    problem = Problem(Outbreak(), free=["beta", "gamma"], data=uneven, **arguments)
    best = fit(problem, starts=2)
    peer = lowest(lambda x: poisson_loss(uneven, x[:3], min(x[3], most)), [0.3, 0.36, 0.25, 0.15])
    assert best.converged
    assert len(problem.joint_objective.blocks.groups) == 1
    assert best.loss == pytest.approx(peer.fun, abs=1e-5)
    np.testing.assert_allclose(best.parameters["beta"], peer.x[:3, None], rtol=1e-4)
    np.testing.assert_allclose(best.parameters["gamma"], [min(peer.x[3], most)], rtol=1e-4)
    assert best.on_bound == (["gamma (all)"] if most < 0.15 else [])
    assert [(x.start_date, x.days) for x in best.models] == [(x.start, x.days) for x in uneven]


@pytest.mark.long
def test_a_cluster_takes_the_blocks_and_changes_nothing(uneven, monkeypatch):
    distributed = pytest.importorskip("distributed")
    problem = Problem(
        Outbreak(), free=["beta", "gamma"], data=uneven, targets=COUNTS, shared=["gamma"]
    )
    here = fit(problem, starts=2)
    monkeypatch.setattr("epijax.inference.engine.joint_objective._WORTH_SPREADING", 0)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    local |= {"scheduler_port": 0, "worker_dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        distributed.Client(
            n_workers=1, threads_per_worker=1, set_as_default=False, **local
        ) as client,
        epijax.cluster(client),
    ):
        there = fit(problem, starts=2)
        assert client.cluster.workers[0].state.executed_count > len(uneven)
    np.testing.assert_allclose(there.vectors, here.vectors, rtol=1e-9)


@pytest.mark.long
def test_a_survey_of_the_total_identifies_a_share_that_no_place_can():
    rng, people, betas = np.random.default_rng(2), np.array([3e5, 5e4]), np.array([0.22, 0.25])
    data = [weekly(rng, *each, weeks=4, share=0.3) for each in zip(betas, people, strict=True)]
    total = data[0].with_survey("antibodies", 410, 100_000, ("2021-01-24", "2021-01-30"))
    problem = Problem(
        Outbreak(),
        free=["beta", "seeds"],
        data=data,
        targets=[Target("cases", form="counts", error="poisson", share="estimate")],
        shared=["new cases share"],
        total=total,
        total_targets=[Target("cases", error="binomial", series="antibodies")],
        priors={"beta": dist.Uniform(0.05, 2)},
    )
    best = fit(problem, starts=2)

    def loss(x):
        paths = cases(x[:2], people, 29, seeds=np.exp(x[2:4]))
        counts = np.transpose([place.reports("cases").values for place in data])
        chance = paths[20:27].sum(axis=1).mean() / people.sum()
        reported = stats.poisson.logpmf(counts, x[4] * np.diff(paths[::7], axis=0)).sum()
        return -reported - stats.binom.logpmf(410, 100_000, chance)

    peer = lowest(loss, [*betas, -8.5, -8.5, 0.3])
    share = best.to_frame().loc[("all", "new cases share")]
    assert best.converged
    assert share["estimate"] == pytest.approx(peer.x[4], rel=1e-3)
    np.testing.assert_allclose(best.parameters["beta"][:, 0], peer.x[:2], rtol=1e-3)
    steps = np.diag(1e-4 * peer.x)
    bends = [
        [sum(i * j * loss(peer.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    error = 2e-4 * peer.x[4] * np.linalg.inv(bends)[4, 4] ** 0.5
    assert share["standard_error"] == pytest.approx(error, rel=0.03)


@pytest.mark.long
def test_pooling_beats_separate_fits_and_its_intervals_cover():
    rng, sd, places = np.random.default_rng(3), 0.1, 25
    errors, covered, sds = [], [], []
    for _ in range(16):
        truth, people = 0.22 * np.exp(sd * rng.normal(size=places)), rng.uniform(2e3, 2e4, places)
        data = [weekly(rng, *each, weeks=3) for each in zip(truth, people, strict=True)]
        problem = Problem(Outbreak(), free=["beta"], data=data, targets=COUNTS, pooled=["beta"])
        best, grid = fit(problem, starts=1), np.geomspace(0.05, 0.6, 500)
        means = np.diff(cases(grid[:, None], people, 22)[::7], axis=0)
        counts = np.transpose([place.reports("cases").values for place in data])
        alone = grid[stats.poisson.logpmf(counts[:, None], means).sum(axis=0).argmax(axis=0)]
        pooled, error = best.parameters["beta"][:, 0], best.standard_errors["beta"][:, 0]
        errors.append([np.mean((x - truth) ** 2) for x in (pooled, alone)])
        covered += [*(np.abs(np.log(pooled / truth)) < 1.645 * error / pooled)]
        sds.append(best.pools.loc["beta", "sd"])
        assert best.converged
    together, alone = np.mean(errors, axis=0)
    assert together < 0.8 * alone
    assert np.mean(sds) == pytest.approx(sd, rel=0.12)
    assert 0.85 < np.mean(covered) < 0.95


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shared": ["bta"]}, "bta.*beta"),
        ({"shared": ["beta"], "pooled": ["beta"]}, "both shared and pooled"),
        ({"pooled": ["beta"], "walks": {"beta": Walk()}}, "start on different days"),
        ({"pooled": ["beta"], "priors": {"gamma between places": dist.HalfNormal()}}, "pool with"),
        ({"total_targets": COUNTS}, "go together"),
        ({"targets": [Target("infected")]}, "North: .*infected"),
        ({"data": []}, "a list of them"),
    ],
)
def test_a_joint_problem_that_makes_no_sense_is_refused(uneven, arguments, message):
    with pytest.raises(InputError, match=message):
        Problem(Outbreak(), **{"free": ["beta"], "data": uneven, "targets": COUNTS} | arguments)


def test_one_place_has_nothing_to_share(uneven):
    with pytest.raises(InputError, match="several places"):
        Problem(Outbreak(), free=["beta"], data=uneven[0], targets=COUNTS, shared=["beta"])


def test_a_model_that_reads_its_date_keeps_it(uneven):
    class Seasonal(Outbreak):
        def initial(self):
            late = (self.start_date - START).days if self.start_date else 0
            return {name: (1 + late) * x for name, x in super().initial().items()}

    problem = Problem(Seasonal(), free=["beta"], data=uneven, targets=COUNTS)
    assert [x.model.start_date for x in problem.objectives] == [x.start for x in uneven]
