"""Daily models as a user would write them, each with its twin in Numba, vectorised across runs.

A twin takes the design and the size of its blocks, and gives each run's peak and final size.
"""

import jax.numpy as jnp
import numba
import numpy as np

import epijax
from epijax import Scalar, parameter

PEOPLE, SEED, AGES = 1e6, 10.0, 16
_ages = np.arange(AGES)
CONTACTS = 0.02 + 0.3 * np.exp(-np.abs(_ages[:, None] - _ages) / 1.5) * np.linspace(1.3, 0.5, AGES)


class Sirs(epijax.DailyModel):
    days = 2000
    beta: Scalar = parameter(0.3, "transmission")
    gamma: Scalar = parameter(0.1, "recovery")
    waning: Scalar = parameter(0.005, "loss of immunity")

    def initial(self):
        return {"s": PEOPLE - SEED, "i": SEED, "r": 0.0}

    def step(self, t, state):
        s, i, r = state["s"], state["i"], state["r"]
        new, recovered, waned = self.beta * s * i / PEOPLE, self.gamma * i, self.waning * r
        return {"s": s - new + waned, "i": i + new - recovered, "r": r + recovered - waned}


@numba.njit(parallel=True, fastmath=True)
def numba_sirs(points, size):
    results = np.empty((len(points), 2))
    for block in numba.prange(len(points) // size):
        rates, ones = points[block * size : (block + 1) * size].T.copy(), np.ones(size)
        beta, gamma, waning = rates[0], rates[1], rates[2]
        s, i, r, peak = (PEOPLE - SEED) * ones, SEED * ones, 0 * ones, SEED * ones
        for _ in range(1999):
            for run in range(size):
                new = beta[run] * s[run] * i[run] / PEOPLE
                recovered, waned = gamma[run] * i[run], waning[run] * r[run]
                now = i[run] + new - recovered
                s[run], r[run] = s[run] - new + waned, r[run] + recovered - waned
                i[run], peak[run] = now, max(peak[run], now)
        results[block * size : (block + 1) * size] = np.column_stack((peak, r))
    return results


class AgeSeir(epijax.DailyModel):
    days = 365
    beta: Scalar = parameter(0.35, "transmission")
    sigma: Scalar = parameter(0.25, "onset")
    gamma: Scalar = parameter(1 / 6, "recovery")
    contacts: Scalar = parameter(CONTACTS, "of one person with each age")

    def initial(self):
        each = jnp.ones(AGES)
        return {"s": (PEOPLE - SEED) * each, "e": 0 * each, "i": SEED * each, "r": 0 * each}

    def step(self, t, state):
        s, e, i, r = (state[name] for name in "seir")
        new = self.beta * s * (self.contacts @ i) / PEOPLE
        onsets, recovered = self.sigma * e, self.gamma * i
        return {
            "s": s - new,
            "e": e + new - onsets,
            "i": i + onsets - recovered,
            "r": r + recovered,
        }


@numba.njit(parallel=True, fastmath=True)
def numba_age_seir(points, size):
    results = np.empty((len(points), 2))
    for block in numba.prange(len(points) // size):
        rates, ones = points[block * size : (block + 1) * size].T.copy(), np.ones((AGES, size))
        beta, sigma, gamma = rates[0], rates[1], rates[2]
        s, e, i, r = (PEOPLE - SEED) * ones, 0 * ones, SEED * ones, 0 * ones
        force, total, peak = 0 * ones, np.zeros(size), np.full(size, AGES * SEED)
        for _ in range(364):
            for age in range(AGES):
                for run in range(size):
                    met = 0.0
                    for other in range(AGES):
                        met += CONTACTS[age, other] * i[other, run]
                    force[age, run] = met
            total[:] = 0
            for age in range(AGES):
                for run in range(size):
                    new = beta[run] * s[age, run] * force[age, run] / PEOPLE
                    onsets, recovered = sigma[run] * e[age, run], gamma[run] * i[age, run]
                    s[age, run] -= new
                    e[age, run] += new - onsets
                    i[age, run] += onsets - recovered
                    r[age, run] += recovered
                    total[run] += i[age, run]
            for run in range(size):
                peak[run] = max(peak[run], total[run])
        results[block * size : (block + 1) * size] = np.column_stack((peak, r.sum(axis=0)))
    return results


@numba.njit(parallel=True, fastmath=True)
def numba_italy(index, segments, points, size):
    people, results = 59_641_488.0, np.empty((len(points), 2))
    for block in numba.prange(len(points) // size):
        rates, ones = points[block * size : (block + 1) * size].T.copy(), np.ones(size)
        s, e, i, d, peak = (people - 229) * ones, 0 * ones, 221 * ones, 7 * ones, 221 * ones
        for day in range(len(index)):
            eta, k = index[day], segments[day]
            kappa1, kappa2, mu = rates[k], rates[5 + k], rates[10 + k]
            for run in range(size):
                contacts = max(1 - kappa1[run] * eta - kappa2[run] * eta * eta, 0.0)
                new, onsets = 0.456 / people * contacts * s[run] * i[run], e[run] / 3
                deaths = mu[run] * i[run]
                now = 0.9 * i[run] + onsets - deaths
                s[run], e[run], d[run] = s[run] - new, e[run] + new - onsets, d[run] + deaths
                i[run], peak[run] = now, max(peak[run], now)
        results[block * size : (block + 1) * size] = np.column_stack((peak, d))
    return results
