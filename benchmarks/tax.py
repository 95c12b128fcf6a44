"""The 250 weekly taxes of Eichenbaum, Rebelo and Trabandt, against full-space IPOPT.

Both sides start from no tax, and neither compiling nor building is timed. IPOPT has exact sparse
second derivatives, scaled unknowns, and the equilibrium under no tax as its first guess.
"""

import casadi
import numpy as np

import epijax
from benchmarks.equilibrium import VALUE_I, VALUE_S, casadi_system
from benchmarks.harness import Figure, best_time, speed_up
from epijax.models import Eichenbaum

BOUNDS = (-0.5, 2)


def ipopt(model):
    x, mu, residuals, plain_sir = casadi_system(model)
    seed = float(model.initial_infected)
    problem = {
        "x": casadi.vertcat(mu, x),
        "f": -(1 - seed) * x[VALUE_S] - seed * x[VALUE_I],
        "g": residuals,
    }
    options = {"print_level": 0, "sb": "yes", "max_iter": 50, "tol": 1e-6, "mu_init": 1e-6}
    solver = casadi.nlpsol("peer", "ipopt", problem, {"ipopt": options, "print_time": False})
    weeks, free = model.days, np.full(x.numel(), np.inf)

    def solve(guess, lowest, highest):
        lower, upper = np.r_[np.full(weeks, lowest), -free], np.r_[np.full(weeks, highest), free]
        return solver(x0=guess, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full().ravel()

    untaxed = solve(np.r_[np.zeros(weeks), plain_sir], 0, 0)
    return lambda: solve(untaxed, *BOUNDS)[:weeks]


def optimal_tax(model):
    weekly = epijax.Control("tax", every=1, bounds=BOUNDS)
    policy = epijax.optimise(model, weekly, {"first(welfare)": -1}, starts=1)
    assert policy.converged
    return policy.controls["tax"]


def measure():
    gaps = []
    for name in ("basic", "benchmark"):
        model = Eichenbaum.scenario(name)
        our_time, ours = best_time(lambda model=model: optimal_tax(model))
        their_time, theirs = best_time(ipopt(model))
        yield speed_up(f"250 weekly taxes, {name}", our_time, their_time, "IPOPT", at_least=1)
        gaps.append(np.abs(ours - theirs).max())
    yield Figure("Largest gap between the two sides' taxes", max(gaps), at_most=1e-3)
