import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

from epijax import Problem, Target, fit, sample
from tests.inference.joint.outbreaks import Outbreak, weekly

pytestmark = pytest.mark.long

PEOPLE = np.array([3e4, 1e4, 3e4, 1e5])
PRIORS = {"beta": dist.LogNormal(np.log(0.25), 0.3), "gamma": dist.Normal(0.15, 0.01)}


def by_hand(counts):
    mean, gamma = (
        numpyro.sample("beta mean", PRIORS["beta"]),
        numpyro.sample("gamma", PRIORS["gamma"]),
    )
    sd = numpyro.sample("beta between places", dist.HalfNormal(1))
    # Centred, since with counts this telling the other form is a funnel in which a chain sticks.
    beta = numpyro.sample("beta", dist.LogNormal(jnp.log(mean), sd).expand([len(PEOPLE)]))

    def day(state, _):
        infected, total = state
        new = beta * infected * (1 - total / PEOPLE)
        return ((1 - gamma) * infected + new, total + new), new

    new = jax.lax.scan(day, (2e-4 * PEOPLE, 2e-4 * PEOPLE), length=21)[1]
    numpyro.sample(
        "counts", dist.Poisson(new.reshape(3, 7, -1).sum(1), validate_args=False), obs=counts
    )


@pytest.fixture(scope="module")
def best():
    rng = np.random.default_rng(0)
    each = zip([0.2, 0.27, 0.23, 0.3], PEOPLE, "ABCD", strict=True)
    data = [weekly(rng, beta, people, weeks=3, name=name) for beta, people, name in each]
    targets = [Target("cases", form="counts", error="poisson")]
    roles = {"shared": ["gamma"], "pooled": ["beta"], "priors": PRIORS}
    return fit(
        Problem(Outbreak(), free=["beta", "gamma"], data=data, targets=targets, **roles), starts=2
    )


def test_the_posterior_is_that_of_a_numpyro_model_written_by_hand(best, tmp_path):
    posterior = sample(best.problem, start=best, chains=2, draws=1500, acceptance=0.95)
    counts = np.transpose([place.reports("cases").values for place in best.problem.data])
    start = numpyro.infer.init_to_value(
        values={"beta mean": 0.25, "gamma": 0.15, "beta between places": 0.1}
        | {"beta": np.full(len(PEOPLE), 0.25)}
    )
    sampler = NUTS(by_hand, target_accept_prob=0.97, dense_mass=True, init_strategy=start)
    peer = MCMC(sampler, num_warmup=1000, num_samples=4000, progress_bar=False)
    peer.run(jax.random.key(0), counts)
    for name in ("beta", "gamma", "beta mean", "beta between places"):
        ours, theirs = np.concatenate(posterior.samples[name]), peer.get_samples()[name]
        ours, theirs = (np.quantile(np.log(x), [0.1, 0.5, 0.9], axis=0) for x in (ours, theirs))
        assert (np.abs(ours - theirs) < 0.08 * (theirs[2] - theirs[0])).all(), name

    assert posterior.draws(5)["beta"].shape == (5, 4)
    assert "beta[C]" in posterior.to_frame().index
    assert list(posterior.checks().index) == [f"{name}: new cases" for name in "ABCD"]
    assert list(posterior.bands(["cases"], count=20)["place"].unique()) == list("ABCD")
    posterior.save(tmp_path / "joint.nc")
    again = type(posterior).load(tmp_path / "joint.nc", best.problem)
    np.testing.assert_allclose([x.beta for x in again.models], best.parameters["beta"][:, 0])
