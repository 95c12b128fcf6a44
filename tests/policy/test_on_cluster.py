"""Policy searches on a real scheduler and two worker processes, all on loopback."""

from pathlib import Path

import numpy as np
import pytest

import epijax
from tests.runtime.test_cluster import Workers, start_scheduler

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with start_scheduler() as scheduler:
        workers = Workers(scheduler.scheduler_address, tmp_path_factory.mktemp("workers"))
        try:
            workers.fill()
            yield workers.address
        finally:
            for pid in list(workers.processes):
                workers.kill(pid)


@pytest.fixture
def sent(monkeypatch):
    """The tasks that went to the workers."""
    from distributed import Client

    tasks, submit = [], Client.submit
    monkeypatch.setattr(Client, "submit", lambda *x, **y: tasks.append(x) or submit(*x, **y))
    return tasks


def test_a_study_gives_the_same_policy_and_frontier_in_few_tasks(cli, address, sent):
    Path("study.toml").write_text(f"""
        model.name = '{Path(__file__).with_name("toys.py")}:Tanks'
        [optimise]
        controls = [{{ name = "effort", shared = ["small", "large"] }}]
        objective = {{ "sum(strain)" = 1 }}
        at_most = {{ "final(level)" = 6 }}
        trade_off = ["final(level)", "sum(strain)"]
        points = 3
    """)
    arguments = "optimise", "study.toml", "--frontier", "--json", "--out"
    here = cli(*arguments, "here").summary
    assert not sent
    assert cli(*arguments, "there", "--scheduler", address).summary == here
    assert 8 < len(sent) < 64  # the three global searches alone sample 500 policies


def test_long_paths_draws_and_a_function_of_ones_own_travel(address, sent):
    class Chase(epijax.DailyModel):
        speed: epijax.Scalar = epijax.parameter(0, "chosen", bounds=(0, 1))
        goal: epijax.Scalar = epijax.parameter(9, "uncertain", bounds=(0, 99))
        days = 60

        def initial(self):
            return {"gap": self.goal}

        def step(self, t, state):
            return {"gap": state["gap"] - self.speed}

    def cost(run):
        return (run["gap"] ** 2 + 50 * run["speed"] ** 2).mean()

    def best():
        daily = epijax.Control("speed", every=1)
        return epijax.optimise(Chase(), daily, cost, draws={"goal": [8, 12]}, starts=3)

    here = best()
    with epijax.cluster(address):
        there = best()
    assert sent and there.converged and there.objective == here.objective
    np.testing.assert_array_equal(there.controls["speed"], here.controls["speed"])
