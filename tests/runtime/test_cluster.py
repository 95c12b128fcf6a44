"""A real scheduler and two worker processes, all on loopback."""

import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.runtime.parallel import run_tasks
from epijax.runtime.progress import listening
from epijax.studies.model_files import model_class

distributed = pytest.importorskip("distributed")

MODEL = """
from typing import NamedTuple
import epijax

class State(NamedTuple):
    infected: epijax.Scalar
    deceased: epijax.Scalar

def grown(rate, people):
    return (1 + rate) * people

class Base(epijax.DailyModel):
    def initial(self):
        return State(100.0, 0.0)

class Growth(Base):
    rate: epijax.Scalar = epijax.parameter(0.05, "growth", bounds=(0, 0.2))
    mu: epijax.Scalar = epijax.parameter(0.01, "deaths", bounds=(0, 0.1))
    days: int = 30

    def initial(self):
        return super().initial()

    def step(self, t, state):
        return State(grown(self.rate, state.infected), state.deceased + self.mu * state.infected)
"""

STUDY = """
model.name = "growth.py:Growth"
data = { cases = "cases.csv", region = "all" }
fit = { free = ["rate"], starts = 2, targets = [{ output = "infected", error = "log" }] }
"""


def start_scheduler():
    return distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


class Workers:
    def __init__(self, address, folder):
        self.address, self.folder, self.processes = address, folder, {}

    def fill(self):
        options = "--no-nanny --nthreads 1 --host 127.0.0.1 --no-dashboard"
        command = [sys.executable, "-m", "dask", "worker", self.address, *options.split()]
        command += ["--dashboard-address", "127.0.0.1:0", "--local-directory", self.folder]
        flags = [flag for flag in os.environ["XLA_FLAGS"].split() if "while_loop" not in flag]
        bare = os.environ | {"XLA_FLAGS": " ".join(flags)}  # without what importing epijax adds
        while len(self.processes) < 2:
            process = subprocess.Popen(
                command, cwd=self.folder, env=bare, stderr=subprocess.DEVNULL
            )
            self.processes[process.pid] = process
        with distributed.Client(self.address) as client:
            client.wait_for_workers(2, timeout=120)

    def kill(self, pid):
        process = self.processes.pop(pid)
        process.kill()
        process.wait()

    def killing_one_midway(self):
        def listener(what, done, total):
            if done == 1 and len(self.processes) == 2:
                self.kill(next(iter(self.processes)))

        return listening(listener)


@pytest.fixture(scope="module")
def shared_workers(tmp_path_factory):
    with start_scheduler() as scheduler:
        workers = Workers(scheduler.scheduler_address, tmp_path_factory.mktemp("workers"))
        yield workers
        for pid in list(workers.processes):
            workers.kill(pid)


@pytest.fixture
def workers(shared_workers):
    shared_workers.fill()
    return shared_workers


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A user's folder, whose model file is gone by the time that workers could look for it."""
    folder = tmp_path_factory.mktemp("user")
    (folder / "growth.py").write_text(MODEL)
    model_class(f"{folder}/growth.py:Growth")
    (folder / "growth.py").unlink()
    dates, days = pd.date_range("2021-01-01", periods=30), np.arange(30)
    places = [
        pd.DataFrame({"date": dates, "region": name, "infected": np.round(100 * growth**days)})
        for name, growth in (("North", 1.1), ("South", 1.03))
    ]
    pd.concat(places).assign(deceased=0).to_csv(folder / "cases.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return model_class(f"{folder}/growth.py:Growth")()


@pytest.mark.long
def test_workers_are_set_up_alike_and_keep_nested_tasks(workers):
    def describe(number):
        time.sleep(0.2)
        nested = next(run_tasks(lambda _: os.getpid(), [0], "inner"))
        set_up = str(jax.numpy.ones(()).dtype), "while_loop" in os.environ["XLA_FLAGS"]
        return number, os.getpid(), nested, set_up

    with epijax.cluster(workers.address):
        numbers, pids, nested, set_up = zip(*run_tasks(describe, range(12), "outer"), strict=True)
    assert numbers == tuple(range(12))
    assert set(pids) == set(workers.processes)
    assert nested == pids
    assert set(set_up) == {("float64", True)}
    assert next(run_tasks(lambda _: os.getpid(), [0], "after")) == os.getpid()


@pytest.mark.long
def test_few_tasks_are_in_flight_and_an_error_comes_back_as_it_is(workers, tmp_path):
    def task(number):
        (tmp_path / str(number)).touch()
        if number == 1:
            raise epijax.InputError("Not this one.")

    with epijax.cluster(workers.address), pytest.raises(epijax.InputError, match="Not this one"):
        list(run_tasks(task, range(10_000), "tasks"))
    assert len(list(tmp_path.iterdir())) < 12


@pytest.mark.long
def test_many_places_are_fitted_by_workers_that_lack_the_model_file(cli, workers, folder):
    local = cli("fit", folder / "study.toml", "--json").summary
    remote = cli("fit", folder / "study.toml", "--json", "--scheduler", workers.address).summary
    assert remote["places"] == local["places"]
    assert remote["places"]["North"]["parameters"]["rate"] == pytest.approx([0.1], rel=0.01)


@pytest.mark.long
def test_a_sweep_equals_the_local_one_also_when_a_worker_is_killed(workers, model, tmp_path):
    def run(**options):
        outcomes = {"deaths": lambda run: run["deceased"][-1], "peak": "max(infected)"}
        return epijax.sweep(model, ["rate", "mu"], outcomes, samples=5000, **options).to_frame()

    local = run()
    with epijax.cluster(workers.address):
        assert run().equals(local)
        with workers.killing_one_midway():
            assert run(file=tmp_path / "runs.parquet").equals(local)
    assert len(workers.processes) == 1


@pytest.mark.long
def test_a_fit_equals_the_local_one_when_a_worker_is_killed(workers, folder):
    problem = epijax.load_problem(folder / "study.toml", region="North")
    local = epijax.fit(problem, starts=200)
    with epijax.cluster(workers.address), workers.killing_one_midway():
        remote = epijax.fit(problem, starts=200)
    assert len(workers.processes) == 1
    np.testing.assert_array_equal(remote.vector, local.vector)
    np.testing.assert_array_equal(remote.losses, local.losses)


@pytest.mark.long
def test_a_cluster_without_workers_is_not_waited_for_for_ever():
    with start_scheduler() as scheduler, distributed.Client(scheduler) as client:
        with epijax.cluster(client, patience=0.1), pytest.raises(epijax.ComputationError) as error:
            list(run_tasks(abs, [1], "tasks"))
        assert f"dask worker {scheduler.scheduler_address}" in str(error.value)
        assert client.status == "running"


@pytest.mark.long
def test_jobs_that_are_still_queued_are_waited_for(monkeypatch, caplog):
    with start_scheduler() as scheduler, distributed.Client(scheduler) as client:
        monkeypatch.setattr(type(scheduler), "requested", {"job"})
        threading.Timer(1.5, scheduler.scale, [1]).start()
        with epijax.cluster(client, patience=0.1):
            assert list(run_tasks(abs, [-1], "tasks")) == [1]
    assert "Waiting for queued jobs" in caplog.text


@pytest.mark.long
def test_a_worker_that_has_paused_for_memory_counts_as_absent():
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, memory_limit="10MB", **options
        ) as scheduler,
        distributed.Client(scheduler) as client,
    ):
        while scheduler.scheduler.running:
            time.sleep(0.05)
        assert client.nthreads()
        with epijax.cluster(client, patience=0.1), pytest.raises(epijax.ComputationError) as error:
            list(run_tasks(abs, [1], "tasks"))
        assert "--memory-limit" in str(error.value)


@pytest.mark.long
def test_a_scheduler_that_goes_away_is_reported():
    def close(what, done, total):
        scheduler.close()

    with start_scheduler() as scheduler, epijax.cluster(scheduler.scheduler_address):
        tasks = run_tasks(abs, [1], "tasks")
        with listening(close), pytest.raises(epijax.ComputationError, match="cluster was lost"):
            list(tasks)


@pytest.mark.long
def test_a_scheduler_that_does_not_answer_is_bad_input(cli):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        run = cli("sweep", "demo", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert run.code == 2
    assert "No Dask scheduler answers at tcp://127.0.0.1" in run.err
    assert not Path("results").exists()


def test_without_dask_the_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    run = cli("sweep", "demo", "--scheduler", "anywhere")
    assert run.code == 2
    assert "epijax[cluster]" in run.err


@pytest.mark.long
def test_a_models_neighbours_travel_with_it(workers, tmp_path):
    (tmp_path / "helpers").mkdir()
    (tmp_path / "helpers" / "__init__.py").write_text("def grown(rate, people): return 2 * people")
    text = MODEL.replace("State(grown", "State(helpers.grown")
    (tmp_path / "growth.py").write_text(f"import helpers\n{text}")
    model = model_class(f"{tmp_path}/growth.py:Growth")()
    with epijax.cluster(workers.address):
        (run,) = run_tasks(epijax.simulate, [model], "")
    assert run["infected"][3] == 800


@pytest.mark.long
def test_a_worker_with_other_equations_is_refused(workers, monkeypatch):
    kind = epijax.models.Flaschel
    usual = kind.outputs
    monkeypatch.setattr(kind, "outputs", lambda *given: usual(*given) | {"infected": given[1]})
    with epijax.cluster(workers.address), pytest.raises(epijax.InputError, match="other equations"):
        list(run_tasks(epijax.simulate, [kind()], ""))
