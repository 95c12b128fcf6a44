"""The `lockdown` problem in CasADi, for IPOPT: every day's state is an unknown.

It is set up as an expert would: scaled variables, exact sparse second derivatives, one build for
all weights and limits, and a start that satisfies the epidemic's equations. The exposed, infected
and deceased are in logarithms, because under suppression they fall far below any tolerance.
"""

import casadi
import numpy as np

DAYS, WEEKS, PEOPLE = 732, 105, 59_641_488
ALPHA, KAPPA, B, EPSILON, GAMMA, MU = 0.5, 0.8, 0.456, 1 / 3, 0.1, 0.02
PHI, DELTA, LAMBDA, RHO = 0.64, 2.74e-4, 0.8, 0.0404 / 365
CAPITAL = ((1 - PHI) / (RHO + DELTA)) ** (1 / PHI) / 3
OUTPUT = CAPITAL ** (1 - PHI) / 3**PHI
RENT = RHO * (1 - PHI) / (PHI * (1 - LAMBDA) * (RHO + DELTA))
CONSUMPTION = PHI * OUTPUT * (1 + RENT)
FIRST = (1 - 229 / PEOPLE, 0.0, 221 / PEOPLE, 7 / PEOPLE)


def _step(s, e, i, d, eta):
    new = B * (1 - KAPPA * eta) * s * i
    return s - new, e + new - EPSILON * e, i + EPSILON * e - (GAMMA + MU) * i, d + MU * i


def _economy(jobs, capital, consumption, hours):
    """The residuals and output, with next day's capital and consumption relative to rest."""
    k, c = CAPITAL * casadi.vertcat(1, capital), CONSUMPTION * consumption
    thumb = 1 - (1 + 1.25 / jobs) ** -0.5
    h = jobs * ((1 - LAMBDA) * hours + LAMBDA * thumb)
    y = k[:-1] ** (1 - PHI) * h**PHI
    wage, effort = PHI * y / h, ((1 - hours) ** -2 - 1) / 2
    saved = y - (1 - LAMBDA) * c - LAMBDA * wage * jobs * thumb
    after = casadi.vertcat(y[1:], k[-1] ** (1 - PHI) / 3**PHI)
    interest = (1 - PHI) * after / k[1:] - DELTA
    residuals = [
        1.6 / (1 + RENT) * c * effort / hours / wage - 1,
        ((1 - DELTA) * k[:-1] + saved - k[1:]) / CAPITAL,
        (1 + interest) / (1 + RHO) - casadi.vertcat(c[1:], CONSUMPTION) / c,
    ]
    return residuals, y


class Ipopt:
    """`warm` trusts the start. Otherwise the barrier may push a search out of a narrow basin."""

    def __init__(self, *, warm=False):
        eta, weight = casadi.SX.sym("eta", WEEKS), casadi.SX.sym("weight")
        s, e, i, d = stocks = [casadi.SX.sym(name, DAYS - 1) for name in "seid"]
        economy = [casadi.SX.sym(name, DAYS) for name in "kch"]
        e, i, d = map(casadi.exp, (e, i, d))
        paths = [casadi.vertcat(*pair) for pair in zip(FIRST, (s, e, i, d), strict=True)]
        daily = eta[(np.arange(DAYS) // 7).tolist()]
        moved = _step(*(path[:-1] for path in paths), daily[1:])
        gaps = [new - path[1:] for new, path in zip(moved, paths, strict=True)]
        gaps[1:] = [casadi.log(moved[k]) - stocks[k] for k in (1, 2, 3)]
        jobs = (1 - paths[2] / (1 - paths[3])) * (1 - ALPHA * daily**2)
        residuals, output = _economy(jobs, *economy)
        problem = {
            "x": casadi.vertcat(eta, *stocks, *economy),
            "p": weight,
            "f": 1 - casadi.sum1(output) / (DAYS * OUTPUT) + weight * d[-1],
            "g": casadi.vertcat(*gaps, *residuals),
        }
        options = {
            "print_level": 0,
            "sb": "yes",
            "max_iter": 300,
            "tol": 1e-5,
            "obj_scaling_factor": 100,
        }
        if warm:
            options |= {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6}
            options |= {"bound_mult_init_method": "mu-based"}
        quiet = {"print_time": False, "show_eval_warnings": False}
        self.solver = casadi.nlpsol("peer", "ipopt", problem, {"ipopt": options} | quiet)

    def solve(self, eta, weight, *, infected=np.inf, deaths=np.inf):
        eta = np.broadcast_to(eta, WEEKS)
        states = [FIRST]
        for day in range(1, DAYS):
            states.append(_step(*states[-1], eta[day // 7]))
        stocks = np.array(states[1:]).T
        stocks[1:] = np.log(stocks[1:])
        guess = np.r_[eta, stocks.ravel(), np.repeat([1, 1, 1 / 3], DAYS)]
        ceilings = np.full_like(stocks, np.inf)
        ceilings[2], ceilings[3, -1] = np.log(infected), np.log(deaths)
        result = self.solver(
            x0=guess,
            lbx=np.r_[np.zeros(WEEKS), np.full(len(guess) - WEEKS, -np.inf)],
            ubx=np.r_[np.ones(WEEKS), ceilings.ravel(), np.full(3 * DAYS, np.inf)],
            lbg=0,
            ubg=0,
            p=weight,
        )
        solved = self.solver.stats()["success"]
        return float(result["f"]) if solved else np.inf, result["x"].full()[:WEEKS, 0]
