import datetime as dt

import jax
import numpy as np
import pytest

import epijax
from epijax.runtime.parallel import map_devices
from tests.model.strata import Whole


def scaled(item, factor):
    return {"sum": factor * item["a"].sum(), "same": item["b"]}


@pytest.mark.parametrize(("block", "room"), [(1, None), (4, None), (2, 4), (4, 64)])
def test_any_batch_comes_back_whole_and_in_order(block, room):
    batch = {"a": np.arange(22.0).reshape(11, 2), "b": np.arange(11) % 3 == 0}
    found = map_devices(scaled, batch, np.float64(2), block=block, room=room)
    np.testing.assert_array_equal(found["sum"], 2 * batch["a"].sum(axis=1))
    np.testing.assert_array_equal(found["same"], batch["b"])


@pytest.mark.long
def test_an_accelerators_batches_give_the_fit_and_posterior_of_the_cpu(monkeypatch):
    model = Whole(days=40)
    counts = np.random.default_rng(0).poisson(epijax.simulate(model)["infected"])
    data = epijax.Observations(dt.date(2021, 1, 1), {"infected": counts})
    targets = [epijax.Target("infected", error="poisson")]
    problem = epijax.Problem(model, free=["beta"], data=data, targets=targets)
    one_by_one = epijax.fit(problem, starts=8)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    in_step = epijax.fit(problem, starts=8)
    np.testing.assert_allclose(in_step.losses, one_by_one.losses, rtol=1e-8)
    beta = epijax.sample(problem, start=in_step, draws=300, warmup=100).samples["beta"]
    error = one_by_one.uncertainty.standard_errors[0]
    assert beta.mean() == pytest.approx(one_by_one.vector[0], abs=0.3 * error)
    assert beta.std() == pytest.approx(error, rel=0.2)
