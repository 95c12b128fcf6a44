"""Each verb's compiled programs lower for CUDA, with no call back to the host.

That needs no GPU. Nothing is run either: a program is lowered where the verb would call it, and
made-up results let the verb carry on to the next.
"""

import contextlib
import importlib
import re

import jax
import numpy as np
import pytest

import epijax
from epijax.models import Flaschel, GiuliMaugeri, KempBenedict, Lu
from epijax.runtime import parallel

JITTED = (
    "solve.simulation._simulate",
    "inference.sample.density._linearise",
    "inference.forecast.prediction._reports",
    "policy.runs.compiled",
)


class Enough(BaseException):
    """The last program of interest has been lowered."""


def lower_for_cuda(program, *arguments):
    exported = jax.export.export(getattr(program, "jitted", program), platforms=["cuda"])(
        *arguments
    )
    assert exported.platforms == ("cuda",)
    calls = set(re.findall(r"custom_call @([\w.]+)", exported.mlir_module()))
    assert not [name for name in calls if "callback" in name or "lapack" in name]
    return jax.tree.unflatten(exported.out_tree, exported.out_avals)


def made_up(like):
    if like.ndim == 2 and like.shape[0] == like.shape[1] > 1:
        return np.eye(like.shape[0], dtype=like.dtype)
    return np.full(like.shape, 0.5).astype(like.dtype)


@pytest.fixture
def lowered(monkeypatch):
    """`lowered(verb, until=name)` gives the names of the verb's programs, as far as that one."""

    def run(verb, until):
        names = []

        def lowering(name, program):
            def call(*arguments):
                if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
                    return program(*arguments)
                results = lower_for_cuda(program, *arguments)
                names.append(name)
                if name == until:
                    raise Enough
                return jax.tree.map(made_up, results)

            call.eval_shape = program.eval_shape
            return call

        def lowering_each(make):
            return lambda function, *more: lowering(
                getattr(function, "__name__", type(function).__name__), make(function, *more)
            )

        for path in JITTED:
            module, _, name = f"epijax.{path}".rpartition(".")
            program = getattr(importlib.import_module(module), name)
            monkeypatch.setattr(importlib.import_module(module), name, lowering(name, program))
        monkeypatch.setattr(parallel, "device_program", lowering_each(parallel.device_program))
        with contextlib.suppress(Enough):
            verb()
        return names

    return run


@pytest.fixture(scope="module")
def problem():
    return epijax.load_problem("demo")


def test_a_host_callback_would_be_noticed():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lower_for_cuda(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), np.ones(3))


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "scenario"),
    [
        (GiuliMaugeri, "m1"),
        (Flaschel, "lockdown"),
        (Lu, "lockdown"),
        (KempBenedict, "macro-sd75-u10"),
    ],
)
def test_simulate(lowered, kind, scenario):
    assert lowered(lambda: epijax.simulate(kind.scenario(scenario)), "_simulate") == ["_simulate"]


@pytest.mark.long
def test_fit(lowered, problem):
    assert lowered(lambda: epijax.fit(problem), "_by_gauss_newton") == ["_by_gauss_newton"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("outcome", "design"), [("max(infected)", "derivatives"), ("min(output)", "sobol")]
)
def test_sweep_in_the_blocks_of_an_accelerator(lowered, monkeypatch, outcome, design):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = GiuliMaugeri.scenario("m1")
    names = lowered(lambda: epijax.sweep(model, ["eta", "mu"], outcome, design=design), "_AtRow")
    assert names == ["_AtRow"]


@pytest.mark.long
@pytest.mark.parametrize("model", [GiuliMaugeri.scenario("m1"), Flaschel()])
def test_sweep_in_float32(lowered, monkeypatch, model):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    arguments = model, {"gamma": 0.1}, "max(infected)"
    assert lowered(lambda: epijax.sweep(*arguments, precision="float32"), "_AtRow") == ["_AtRow"]


@pytest.mark.long
def test_optimise(lowered):
    model, weekly = GiuliMaugeri.scenario("m1"), [epijax.Control("eta", every=7)]
    names = lowered(lambda: epijax.optimise(model, weekly, "output_loss"), "compiled")
    assert names[-1] == "compiled"


@pytest.mark.long
def test_sample(lowered, problem):
    start = epijax.Fit(problem, problem.space.typical.mean(axis=0), 1.0, True, np.ones(1))
    names = lowered(lambda: epijax.sample(problem, start=start), "run_segment")
    assert names[-1] == "run_segment"


@pytest.mark.long
def test_forecast(lowered, problem):
    assert lowered(lambda: epijax.forecast(problem), "_reports")[-1] == "_reports"
