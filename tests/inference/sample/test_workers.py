"""Chains as tasks for a cluster."""

import pickle

import numpy as np
import pytest

import epijax
from epijax.inference.sample import chains
from epijax.runtime.pickling import dumps
from tests.inference.sample.toys import START, Arrivals


class Workers:
    """Takes each task through a pickle, as a cluster does."""

    tasks = 0

    def map(self, function, tasks):
        self.tasks += len(tasks)
        return [pickle.loads(dumps(function))(pickle.loads(dumps(task))) for task in tasks]


@pytest.mark.long
def test_each_chain_is_a_task_and_the_posterior_is_the_conjugate_one(monkeypatch):
    import numpyro.distributions as dist

    workers = Workers()
    monkeypatch.setattr(chains, "current_cluster", lambda: workers)
    data = epijax.Observations(START, {"cases": 3.0 * np.arange(11)})
    targets = [epijax.Target("cases", error="poisson", form="daily")]
    problem = epijax.Problem(Arrivals(), free="rate", data=data, targets=targets)
    start = epijax.Fit(problem, np.array([3.0]), 0.0, True, np.zeros(1))
    options = {"chains": 2, "warmup": 100, "draws": 300, "acceptance": 0.8}
    draws = epijax.sample(
        problem, start=start, priors={"rate": dist.Gamma(2, 2)}, **options
    ).samples
    assert draws["rate"].shape == (2, 300) and workers.tasks == 2 * (4 + 6)
    assert draws["rate"].mean() == pytest.approx(32 / 12, abs=0.1)
