"""A model's fingerprint changes with its equations and all that they use, and with nothing else."""

import datetime as dt

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.models import MODELS
from tests.solve.blocks import Growth

SETTINGS = {"loss": 0.1}


def decay(step, **members):
    body = {
        "__annotations__": {"rate": float},
        "rate": 0.5,
        "days": 4,
        "initial": lambda self: {"a": 1.0, "b": 1.0},
        "step": step,
    }
    return type("Decay", (epijax.DailyModel,), body | members)()


def usual(self, t, x):
    return {"a": self.rate * x["a"], "b": x["b"] + x["a"]}


def priced(prices):
    return decay(usual, outputs=lambda self, t, x: {"cost": jnp.asarray(prices)[t.astype(int)]})


def test_the_way_of_writing_and_the_values_do_not_count():
    def rewritten(model, day, state):
        jnp.exp(day)
        later = jax.jit(lambda x: x["b"] + x["a"])(state)
        state["a"] = model.rate * state["a"]
        return state | {"b": later}

    model = decay(usual)
    assert decay(rewritten).fingerprint() == model.fingerprint()
    assert model.set(rate=epijax.Window(1, 1, 2), days=9).fingerprint() == model.fingerprint()


def test_every_change_to_the_equations_counts():
    table = np.ones(2000)
    models = [
        decay(usual),
        decay(lambda self, t, x: usual(self, t, x) | {"a": self.rate * x["b"]}),
        decay(lambda self, t, x: usual(self, t, x) | {"a": jnp.where(t < 900, x["a"], 0)}),
        decay(lambda self, t, x: usual(self, t, x) | {"a": jnp.where(t < 901, x["a"], 0)}),
        decay(usual, initial=lambda self: {"a": 1.0, "b": 1.0000001}),
        decay(usual, constrain=lambda self, x: x | {"a": jnp.abs(x["a"])}),
        decay(usual, baseline=lambda self, t: {"a": 2.0}),
        decay(usual, lead=1),
        priced(table),
        priced(table + (np.arange(2000) == 1234)),
        Growth(),
        type("Growth", (Growth,), {"terminal": lambda *_: {"consumption": 1.0}})(),
    ]
    assert len({model.fingerprint() for model in models}) == len(models)


def test_a_schedule_of_ones_own_is_an_equation():
    def wave(period):
        class Wave(epijax.Schedule):
            def __call__(self, day):
                return self.values * jnp.cos(day / period)

        return decay(usual).set(rate=Wave(jnp.ones(())))

    assert wave(7).fingerprint() == wave(7).fingerprint() != wave(8).fingerprint()


def test_each_published_model_has_its_own():
    assert len({kind().fingerprint() for kind in MODELS.values()}) == len(MODELS)


@pytest.mark.long
def test_a_sweep_is_not_resumed_for_other_constants(tmp_path, monkeypatch):
    model = decay(lambda self, t, x: x | {"a": (self.rate - SETTINGS["loss"]) * x["a"]})

    def cost(price):
        outcome = {"cost": lambda run, prices=np.full(4, price): (run["a"] * prices)[1]}  # noqa: B008
        epijax.sweep(model, {"rate": (0.4, 0.6)}, outcome, samples=64, file=tmp_path / "runs")
        runs = pd.read_parquet(tmp_path / "runs")
        np.testing.assert_allclose(runs["cost"], price * (runs["rate"] - SETTINGS["loss"]))

    cost(1.0)
    cost(100.0)
    monkeypatch.setitem(SETTINGS, "loss", 0.3)
    cost(100.0)


def test_a_value_that_is_set_stays_set_through_a_jitted_function():
    from tests.inference.toys import Seir

    data = epijax.Observations(dt.date(2030, 1, 7), {"infected": 40 * 1.15 ** np.arange(9)}, 5e4)

    def posed(model):
        return epijax.Problem(model, free=["beta"], data=data).model

    same, model = jax.jit(lambda model: model), posed(Seir())
    same(model)
    assert posed(same(model.set(initial_infected=7.0))).initial_infected == 7
    assert posed(same(model)).initial_infected == 40
