"""DAEDALUS's policy as a page of JAX, for SciPy's SLSQP.

A daily Runge-Kutta step, with the contacts built once a period, and the days before the first
choice run once. The logarithms of each period's peak and of the final R are four constraints, and
the supplies a matrix. It shares nothing with epijax but the tables.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

EDGES = (245, 306, 367, 426)


class Slsqp:
    def __init__(self, tables, beds=18_000, delta=0.72, school_floor=0.8, edges=EDGES):
        self.t, self.beds, self.delta, self.edges = tables, beds, delta, edges
        self.n = n = len(tables.names)
        self.age = np.r_[np.full(n, 2), np.arange(4)]
        self.leisure, self.schools, essential = (
            np.isin(tables.names, tables.roles[x]) for x in ("leisure", "school", "essential")
        )
        self.h, self.g = (
            tables.hospitalised[self.age] / 4.5,
            (1 - tables.hospitalised[self.age]) / 4,
        )
        self.u = 0.4 * 0.58 * 2.1 + 0.6 / (self.h + self.g)
        level = np.minimum(tables.lockdown_level, 1)
        self.lower = np.maximum(
            np.where(essential, level, 0.8 * level), school_floor * self.schools
        )
        self.upper = np.maximum(tables.lockdown_level, 1)
        needed = np.where(essential, tables.lockdown_level, 0.8 * level)
        self.room = np.minimum(6 * tables.net_use @ needed, 0)
        self.months = 6 / (len(edges) - 1)

        self.beta, self.first = jax.jit(self._history)()
        self.limits, self.slopes = jax.jit(self._limits), jax.jit(jax.jacrev(self._limits))

    def people(self, x):
        others = jnp.asarray(self.t.others, float).at[2].add(self.t.workers @ (1 - x))
        return jnp.append(self.t.workers * x, others)

    def contacts(self, x, home):
        t, n, people = self.t, self.n, self.people(x)
        share, adult = people / people.sum(), self.age == 2
        site, x_all = jnp.append(1 - home, jnp.zeros(4)), jnp.append(x, jnp.zeros(4))
        pad = lambda values: jnp.append(values, jnp.zeros(4))  # noqa: E731
        mean = lambda kept: (t.workers * kept) @ x / (t.workers @ kept)  # noqa: E731
        d = t.community[np.ix_(self.age, self.age)] * jnp.where(adult, people / (people @ adult), 1)
        d += jnp.outer(mean(self.leisure) * t.leisure[self.age], share)
        d += jnp.outer(x_all * pad(t.customers) * site, share)
        d += jnp.outer(pad(t.travel) * site, site * x_all * share)
        own = jnp.append(x * t.colleagues * site[:n] ** 2, mean(self.schools) * t.school)
        return (d + jnp.diag(own)) / people

    def period(self, y, x, matrix, length, steps):
        """The state at the end, and the beds in use after each step."""
        seeding, fatality, dt = 1e-7 / self.people(x), self.t.fatality[self.age], length / steps

        def rates(y):
            s, e, a, i, h, _ = y
            new, onset = s * (matrix @ (0.58 * a + i) + seeding), e / 4.6
            ill = [0.4 * onset - a / 2.1, 0.6 * onset - (self.h + self.g) * i]
            return jnp.stack([-new, new - onset, *ill, self.h * i - h / 11.1, fatality * h / 11.1])

        def step(y, _):
            k1 = rates(y)
            k2 = rates(y + dt / 2 * k1)
            k3 = rates(y + dt / 2 * k2)
            y += dt / 6 * (k1 + 2 * k2 + 2 * k3 + rates(y + dt * k3))
            return y, y[4].sum()

        return jax.lax.scan(step, y, length=steps)

    def moved(self, y, old, new):
        mix, hired = y / self.people(old), self.t.workers * (new - old)
        arriving = hired * jnp.where(hired > 0, mix[:, self.n + 2, None], mix[:, : self.n])
        return y.at[:, : self.n].add(arriving).at[:, self.n + 2].add(-arriving.sum(axis=1))

    def radius(self, susceptible, matrix):
        """By the power method, with the derivative of a simple eigenvalue."""
        k = susceptible[:, None] * matrix * self.u
        fixed = jax.lax.stop_gradient(k)

        def iterate(_, pair):
            left, right = pair[0] @ fixed, fixed @ pair[1]
            return left / left.sum(), right / right.sum()

        left, right = jax.lax.fori_loop(0, 200, iterate, (jnp.ones(len(k)),) * 2)
        return left @ k @ right / (left @ right)

    def _history(self):
        ones, level = jnp.ones(self.n), jnp.asarray(self.t.lockdown_level)
        free, people = self.contacts(ones, 0 * ones), self.people(ones)
        beta = 2.75 / self.radius(people, free)
        y = jnp.zeros((6, self.n + 4)).at[0].set(people)
        y, _ = self.period(y, ones, beta * free, 87.6062 + 61.3373, 600)
        locked = beta * 0.565 * self.contacts(level, self.t.home_working)
        return beta, self.period(self.moved(y, ones, level), level, locked, 245 - 87.6062, 600)[0]

    def run(self, policy):
        """The last state, each period's peak, and the last R."""
        y, old, peaks = self.first, self.t.lockdown_level, []
        spans = itertools.pairwise(self.edges)
        for x, (start, end) in zip(policy.reshape(-1, self.n), spans, strict=True):
            matrix = self.beta * self.delta * self.contacts(x, self.t.home_working)
            y, beds = self.period(self.moved(y, old, x), x, matrix, end - start, end - start)
            old, peaks = x, [*peaks, beds.max()]
        return y, jnp.stack(peaks), self.radius(y[0], matrix)

    def _limits(self, policy):
        _, peaks, number = self.run(policy)
        return -jnp.log(jnp.append(peaks / self.beds, number))

    def solve(self):
        """GDP, the policy, and the number of steps, from the lockdown's levels."""
        periods, t = len(self.edges) - 1, self.t
        gains, supplies = (self.months * np.tile(x, periods) for x in (t.value_added, t.net_use))
        size = -np.diag(t.net_use)
        constraints = [
            {"type": "ineq", "fun": self.limits, "jac": self.slopes},
            {
                "type": "ineq",
                "fun": lambda x: (self.room - supplies @ x) / size,
                "jac": lambda _: -supplies / size[:, None],
            },
        ]
        scale = gains.mean()  # so that its first steps have a useful length
        result = minimize(
            lambda x: -gains @ x / scale,
            np.tile(np.clip(t.lockdown_level, self.lower, self.upper), periods),
            jac=lambda _: -gains / scale,
            bounds=np.tile([self.lower, self.upper], periods).T,
            constraints=constraints,
            method="SLSQP",
            options={"maxiter": 300, "ftol": 1e-8 * gains.sum() / scale},
        )
        return gains @ result.x if result.success else np.nan, result.x, result.nit
