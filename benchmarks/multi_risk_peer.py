"""The multi-risk model in CasADi, for IPOPT: multiple shooting by weeks, a Runge-Kutta step a day.

It is set up as an expert would: exact sparse second derivatives, a start that satisfies the
equations, and only the states that matter under the default parameters, as shares of their group.
"""

import casadi
import numpy as np

WEEKS = 78
SHARES, IFR = np.array([0.53, 0.26, 0.21]), np.array([0.001, 0.01, 0.06])
WAGES = np.array([0.0032527264352980667, 0.0032527264352980667, 0.0008457088731774973])
CAREERS = np.array([32.86372225892164, 11.267668012370963, 2.923110594717296])
BETA, GAMMA, THETA, ETA, HOME, DISCOUNT = 0.1072, 1 / 18, 0.75, 0.9, 0.4, 5.4869787746500076e-05
FIRST = np.repeat([0.99, 0.005], 3)
PER_DEATH = 100  # brings deaths to the size of the economic loss


def _rates(t, y, lockdown):
    """Of the susceptible, the infected, the economic loss, deaths and discounted deaths."""
    s, i, active = y[:3], y[3:6], 1 - THETA * lockdown
    new = BETA * s * active * casadi.dot(SHARES * ETA, i * active)
    dying = GAMMA * IFR * SHARES * (1 + casadi.dot(IFR * SHARES, i) / (IFR @ SHARES)) * i
    idle = SHARES * (lockdown * s + (1 - ETA * (1 - lockdown)) * i)
    lost = (1 - HOME) * casadi.dot(WAGES, idle) + casadi.dot(CAREERS, dying)
    discount, dead = casadi.exp(-DISCOUNT * t), PER_DEATH * casadi.sum1(dying)
    return casadi.vertcat(-new, new - GAMMA * i, discount * lost, dead, discount * dead)


def _week():
    state, lockdown, start = casadi.SX.sym("y", 6), casadi.SX.sym("L", 3), casadi.SX.sym("t")
    y = casadi.vertcat(state, 0, 0, 0)
    for day in range(7):
        t = start + day
        a = _rates(t, y, lockdown)
        b = _rates(t + 0.5, y + a / 2, lockdown)
        c = _rates(t + 0.5, y + b / 2, lockdown)
        y = y + (a + 2 * b + 2 * c + _rates(t + 1, y + c, lockdown)) / 6
    return casadi.Function("week", [state, lockdown, start], [y[:6], y[6:]])


class Ipopt:
    """`follows` says which choice each age follows."""

    def __init__(self, follows):
        self.follows, self.count, week = follows, max(follows) + 1, _week()
        self.times, self.run = 7.0 * np.arange(WEEKS)[None], week.mapaccum(WEEKS)
        choices, ends = casadi.MX.sym("L", self.count, WEEKS), casadi.MX.sym("y", 6, WEEKS)
        starts, weights = casadi.horzcat(FIRST, ends[:, :-1]), casadi.MX.sym("weights", 3)
        reached, costs = week.map(WEEKS)(starts, choices[follows, :], self.times)
        totals = casadi.sum2(costs)
        problem = {
            "x": casadi.veccat(choices, ends),
            "p": weights,
            "f": casadi.dot(weights, totals),
            "g": casadi.vertcat(casadi.vec(reached - ends), totals[:2]),
        }
        options = {"print_level": 0, "sb": "yes", "tol": 1e-6, "obj_scaling_factor": 100}
        self.solver = casadi.nlpsol("peer", "ipopt", problem, {"ipopt": options, "print_time": 0})

    def solve(self, level, weights, loss, deaths):
        """The least weighted sum of the loss, deaths and discounted deaths, from a constant."""
        ends, _ = self.run(FIRST, np.full((3, WEEKS), level), self.times)
        most = [[0.7, 0.7, 1][self.follows.index(choice)] for choice in range(self.count)]
        scale = PER_DEATH if weights[1] else 1
        result = self.solver(
            x0=np.r_[np.full(self.count * WEEKS, level), ends.full().T.ravel()],
            lbx=0,
            ubx=np.r_[np.tile(most, WEEKS), np.full(6 * WEEKS, np.inf)],
            lbg=np.r_[np.zeros(6 * WEEKS), -np.inf, -np.inf],
            ubg=np.r_[np.zeros(6 * WEEKS), loss, PER_DEATH * deaths],
            p=scale * np.divide(weights, [1, PER_DEATH, PER_DEATH]),
        )
        return float(result["f"]) / scale if self.solver.stats()["success"] else np.inf
