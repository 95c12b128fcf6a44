"""The perfect-foresight economy of Giuli and Maugeri's m1, against econpizza."""

import tempfile
from pathlib import Path

import econpizza
import jax
import jax.numpy as jnp
import numpy as np
from econpizza.utilities.newton import newton_for_tridiag_jac

import epijax
from benchmarks.harness import Figure, best_time, duration, speed_up
from epijax.models import GiuliMaugeri

# The same three unknowns and residuals. A shock is the share of employment lost.
PIZZA = """
variables: [k, cp, hp]
parameters: [phi, delta, beta, theta, share, psi_r, psi_p]
shocks: [lost, lost_next]
aux_equations: |
    n, n1 = 1 - lost, 1 - lost_next
    hr = 1 - (1 + (theta - 1)/(psi_r*n))**(1/(1 - theta))
    hr1 = 1 - (1 + (theta - 1)/(psi_r*n1))**(1/(1 - theta))
    h = n*((1 - share)*hp + share*hr)
    h1 = n1*((1 - share)*hpPrime + share*hr1)
    y = kLag*(h/kLag)**phi
    w = phi*y/h
    c = (1 - share)*cp + share*w*n*hr
equations:
    ~ psi_p*cp*((1 - hp)**(1 - theta) - 1)/(theta - 1)/hp/w = 1
    ~ ((1 - delta)*kLag + y - c)/k = 1
    ~ beta*(1 + (1 - phi)*(h1/k)**phi - delta) = cpPrime/cp
steady_state:
    fixed_values:
"""

simulate = jax.jit(epijax.simulate)


def pizza_model(model):
    rest, (psi_r, psi_p) = model.rest(), model.disutility_weights()
    values = {name: getattr(model, name) for name in ("phi", "delta", "beta", "theta")}
    values |= {"share": model.lambda_, "psi_r": psi_r, "psi_p": psi_p}
    values |= dict(zip(("k", "cp", "hp"), map(rest.get, model.unknowns), strict=True))
    lines = "".join(f"        {name}: {float(value):.20f}\n" for name, value in values.items())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "economy.yml")
        path.write_text(PIZZA + lines)
        pizza = econpizza.load(str(path), verbose=False)
    pizza.solve_stst(verbose=False)
    return pizza


def pizza_solver(model, employment):
    """A function that gives the path of capital, starting from the steady state as epijax does.

    `find_path` takes a shock in the first period only, so the Newton solver beneath it is called
    with the whole path. It stops at the same accuracy, which `measure` checks.
    """
    pizza, periods = pizza_model(model), model.days + 1
    guess, _ = pizza.find_path(horizon=periods, verbose=False)
    shocks = 1 - jnp.stack([employment, jnp.append(employment[1:], 1)], axis=1)
    arguments = (pizza["context"]["jav_func"], 3, periods, guess, shocks)

    def solve():
        path, _, failed, message = newton_for_tridiag_jac(*arguments, verbose=False, tol=1e-5)
        assert not failed, message
        return np.asarray(path)[: model.days, pizza["var_names"].index("k")]

    return solve


def program_bytes(model):
    """All that the compiled program holds while it runs."""
    use = simulate.lower(model).compile().memory_analysis()
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes


def measure():
    model = GiuliMaugeri.scenario("m1")
    ours, run = best_time(lambda: simulate(model), repeats=100)
    peer, capital = best_time(pizza_solver(model, run["employment"]), repeats=20)
    np.testing.assert_allclose(run["capital"], capital, rtol=1e-10)
    what = "Perfect-foresight economy, 732 days (epijax's time includes the epidemic)"
    yield speed_up(what, ours, peer, "econpizza", at_least=5)

    longer = model.set(days=10 * model.days)
    slower, run = best_time(lambda: simulate(longer), repeats=100)
    assert run.ok
    detail = f"{duration(ours)} to {duration(slower)}"
    yield Figure("Ten times the horizon: time", slower / ours, "x", at_most=12, detail=detail)
    small, large = program_bytes(model), program_bytes(longer)
    detail = f"{small / 1e6:.2g} MB to {large / 1e6:.2g} MB of buffers"
    yield Figure("Ten times the horizon: memory", large / small, "x", at_most=12, detail=detail)
