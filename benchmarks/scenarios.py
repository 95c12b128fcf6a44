"""`project` against a bare `vmap` of `simulate`, and with ten times the draws."""

import sys

import jax
import numpy as np

import epijax
from benchmarks.harness import CHECKOUT, Figure, best_times, duration, run_python

DRAWS = 4000
STRICTNESS = (0, 0.2, 0.4, 0.6, 0.8)
MODELS = {
    "daily steps": epijax.models.GiuliMaugeri.scenario("m1").set(days=365),
    "adaptive": epijax.models.GiuliMaugeri.scenario("m1").set(days=365, solver="adaptive"),
}


def drawn(count):
    rng = np.random.default_rng(0)
    return {"b": rng.uniform(0.3, 0.4, count), "mu": rng.uniform(0.002, 0.01, count)}


def projected(model, draws):
    scenarios = {f"{eta:g}": {"eta": eta} for eta in STRICTNESS}
    return epijax.project(model, scenarios, {"deaths": "final(deceased)"}, draws=draws)


def bare(model):
    """Compiled once for all the scenarios, and keeping only the outcome."""

    def deaths(eta, b, mu):
        return epijax.simulate(model.set(eta=eta, b=b, mu=mu), outputs=["deceased"])["deceased"][-1]

    batch = jax.jit(jax.vmap(deaths, (None, 0, 0)))
    return lambda draws: np.concatenate([batch(float(x), *draws.values()) for x in STRICTNESS])


def measure():
    few, many = drawn(DRAWS), drawn(10 * DRAWS)
    for name, model in MODELS.items():
        peer = bare(model)
        (ours, frame), (theirs, deaths) = best_times(
            lambda model=model: projected(model, few).to_frame(),
            lambda peer=peer: peer(few),
            rounds=3,
        )
        np.testing.assert_allclose(frame["deaths"], deaths, rtol=1e-6)
        what = f"{DRAWS:,} draws of five scenarios, {name}: time over a bare vmap's"
        detail = f"epijax {duration(ours)}, vmap {duration(theirs)}"
        yield Figure(what, ours / theirs, "x", at_most=1.5, detail=detail)
    model = MODELS["daily steps"]
    (short, _), (long, _) = best_times(
        *(lambda x=x: projected(model, x).scenarios for x in (few, many))
    )
    yield Figure("Ten times the draws: time", long / short, "x", at_most=11, detail=duration(long))
    _, peak = run_python("-m", "benchmarks.scenarios", cwd=CHECKOUT)
    yield Figure("The same, with bands of the epidemic: peak memory", peak, " MB", at_most=1500)


if __name__ == "__main__":
    bands = projected(MODELS["daily steps"], drawn(10 * DRAWS)).bands(["infected", "deceased"])
    sys.exit(bands.empty)
