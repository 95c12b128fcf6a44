"""Every published model through jit, vmap, grad and jacfwd, against finite differences."""

import functools

import jax
import numpy as np
import pytest

import epijax
from epijax.model.selection import Selection
from epijax.models import MODELS

pytestmark = pytest.mark.long

# By model: a scenario, its settings, the parameters to vary, and the output whose trough is taken.
CASES = {
    "giuli-maugeri": ("m1", {}, ["kappa", "alpha", "lambda"], "output"),
    "flaschel": ("lockdown", {"days": 150}, ["beta0", "cap", "lockdown.start"], "wage_share"),
    "lu": ("lockdown", {"days": 100}, ["theta", "gamma", "epsilon"], "consumption"),
    "kemp-benedict": ("macro-sd75-u100", {"days": 250}, ["fv", "SD", "kappa"], "profit_rate"),
    "eichenbaum": ("benchmark", {}, ["share_consumption", "ifr", "attack_rate"], "consumption"),
    "influenza": (None, {}, ["beta", "latency", "immunity"], "susceptible"),
    "daedalus": (
        "synthetic",
        {"days": 180, "solver": "euler"},
        ["beta", "latent_days"],
        "susceptible",
    ),
}
STEP = 1e-4
# These programs run once, so optimising their machine code would be most of the test's time.
jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@pytest.mark.parametrize("name", MODELS)
def test_jit_vmap_grad_and_jacfwd(name):
    scenario, settings, varied, output = CASES[name]
    model = (MODELS[name].scenario(scenario) if scenario else MODELS[name]()).set(**settings)
    chosen = Selection(model, varied)
    values, ones = chosen.read(model), np.ones(len(varied))

    def outcomes(factors):
        run = epijax.simulate(chosen.write(model, factors * values), outputs=[output, "infected"])
        return jax.numpy.stack([run[output].min(), run["infected"].mean()])

    offsets = np.array([-2, -1, 0, 1, 2])[:, None, None] * STEP * np.eye(len(varied))
    with_slopes = jax.jacfwd(lambda x: (outcomes(x),) * 2, has_aux=True)
    slopes, batch = jit(jax.vmap(with_slopes))(ones + offsets.reshape(-1, len(varied)))
    samples = np.reshape(batch, (5, len(varied), 2))
    level = samples[2, 0]
    elasticities = np.tensordot([1, -8, 0, 8, -1], samples, 1).T / (12 * STEP) / level[:, None]
    assert np.abs(elasticities[0]).min() > 1e-6, "each parameter must move the trough"

    forward = slopes[2 * len(varied)] / level[:, None]
    trough, reverse = jit(jax.value_and_grad(lambda x: outcomes(x)[0] / level[0]))(ones)
    assert trough == pytest.approx(1, rel=1e-9)
    np.testing.assert_allclose(forward, elasticities, rtol=1e-6, atol=1e-11)
    np.testing.assert_allclose(reverse, elasticities[0], rtol=1e-6, atol=1e-11)
