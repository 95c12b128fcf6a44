"""An SEIR of 16 ages by chance, in epydemix and in Numba. Both give each run's daily infected."""

# ruff: noqa: NPY002 (Numba's threads cannot share a Generator)

import datetime as dt

import numba
import numpy as np

PEOPLE, SEEDS, DAYS = np.full(16, 1e5), np.full(16, 10.0), 200
CONTACTS = np.random.default_rng(0).uniform(0.2, 1, (16, 16))
BETA, SIGMA, GAMMA = 0.05, 1 / 3, 1 / 5


def by_epydemix(runs, steps, seed):
    """With so many steps a day."""
    from epydemix import EpiModel
    from epydemix.population import Population

    people = Population()
    people.add_population(PEOPLE)
    people.add_contact_matrix(CONTACTS)
    model = EpiModel(compartments=[*"SEIR"])
    model.set_population(people)
    model.add_transition("S", "E", kind="mediated", params=(BETA, "I"))
    model.add_transition("E", "I", kind="spontaneous", params=SIGMA)
    model.add_transition("I", "R", kind="spontaneous", params=GAMMA)
    first = {"S": PEOPLE - SEEDS, "E": 0 * SEEDS, "I": SEEDS, "R": 0 * SEEDS}
    start = dt.date(2021, 1, 1)
    ends = str(start), str(start + dt.timedelta(DAYS - 1))
    found = model.run_simulations(*ends, first, Nsim=runs, dt=1 / steps, rng=seed)
    return found.get_stacked_compartments()["I_total"]


@numba.njit(parallel=True, fastmath=True)
def by_numba(runs, steps):
    """Binomial leaps with the rates of each step's middle, which makes them of second order."""
    infected, length = np.empty((runs, DAYS)), 1 / steps
    onset, recovery = -np.expm1(-SIGMA * length), -np.expm1(-GAMMA * length)
    for run in numba.prange(runs):
        s, e, i = (PEOPLE - SEEDS).astype(np.int64), np.zeros(16, np.int64), SEEDS.astype(np.int64)
        middle = np.empty(16)
        for day in range(DAYS):
            infected[run, day] = i.sum()
            for _ in range(steps):
                for age in range(16):
                    middle[age] = (
                        i[age] + (SIGMA * e[age] - GAMMA * i[age]) * length / 2
                    ) / PEOPLE[age]
                for age in range(16):
                    force = 0.0
                    for other in range(16):
                        force += BETA * CONTACTS[age, other] * middle[other]
                    new = np.random.binomial(s[age], -np.expm1(-force * length))
                    # Those who arrive in a step have half of it in which to move on.
                    exposed = e[age] + new
                    onsets = np.random.binomial(
                        exposed, onset * (exposed - new / 2) / max(exposed, 1)
                    )
                    ill = i[age] + onsets
                    ended = np.random.binomial(ill, recovery * (ill - onsets / 2) / max(ill, 1))
                    s[age], e[age], i[age] = s[age] - new, exposed - onsets, ill - ended
    return infected
