"""An SEIR model with a contact matrix, against the same written by hand for `diffeqsolve`."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import epijax
from benchmarks.harness import Figure, best_time, duration
from epijax import Scalar, parameter

DAYS, SIGMA, GAMMA, SEED = 365, 1 / 4, 1 / 6, 1e-5
RTOL, ATOL = 1e-9, 1e-16  # epijax's defaults
REPEATS = 20


class Seir(epijax.ContinuousModel):
    days = DAYS
    beta: Scalar = parameter(0.35, "transmission")
    contact: Scalar = parameter([[1.0]], "contacts of one person with each age")

    def initial(self):
        return dict(zip("seir", first_state(len(self.contact)), strict=True))

    def vector_field(self, t, state):
        new = self.beta * state["s"] * (self.contact @ state["i"])
        onsets, removals = SIGMA * state["e"], GAMMA * state["i"]
        return {"s": -new, "e": new - onsets, "i": onsets - removals, "r": removals}


def first_state(ages):
    return jnp.outer(jnp.array([1 - SEED, 0, SEED, 0]), jnp.ones(ages))


def ours(beta, contact):
    return epijax.simulate(Seir(beta=beta, contact=contact), outputs=["i"])["i"]


def by_hand(beta, contact, rtol=RTOL):
    def field(t, state, args):
        (s, e, i, _), (beta, contact) = state, args
        new = beta * s * (contact @ i)
        return jnp.stack([-new, new - SIGMA * e, SIGMA * e - GAMMA * i, GAMMA * i])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0,
        t1=DAYS - 1,
        dt0=0.1,
        y0=first_state(len(contact)),
        args=(beta, contact),
        saveat=diffrax.SaveAt(ts=jnp.arange(DAYS, dtype=float)),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=ATOL),
    ).ys[:, 2]


def synthetic_contacts(ages):
    """Mostly with people of a like age, and one contact in all on average."""
    age = np.linspace(0, 1, ages)
    contact = (0.2 + np.exp(-8 * np.abs(age[:, None] - age))) * (1.5 - age[:, None])
    return jnp.asarray(contact / contact.sum(axis=1).mean())


def gradient(run):
    return jax.grad(lambda beta, contact: jnp.sum(run(beta, contact) ** 2), (0, 1))


def measure():
    for ages, at_most in [(16, 1.2), (160, 1.0)]:
        point = jnp.asarray(0.35), synthetic_contacts(ages)
        exact = jax.jit(by_hand)(*point, rtol=1e-13)
        results = {}
        for what, of in [("run", lambda run: run), ("gradient", gradient)]:
            mine, found = best_time(functools.partial(jax.jit(of(ours)), *point), REPEATS)
            theirs, expected = best_time(functools.partial(jax.jit(of(by_hand)), *point), REPEATS)
            results[what] = found, expected
            errors = [float(jnp.max(jnp.abs(x / exact - 1))) for x in results["run"]]
            assert errors[0] < 1.5 * errors[1], errors
            for ours_, peers in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
                np.testing.assert_allclose(ours_, peers, rtol=1e-5, atol=1e-8)
            yield Figure(
                f"{ages} ages, {ages**2 + 1:,} parameters: time of a {what} over diffeqsolve's",
                mine / theirs,
                "x",
                at_most=at_most,
                detail=f"epijax {duration(mine)}, by hand {duration(theirs)}; relative errors of "
                f"the run {errors[0]:.0e} and {errors[1]:.0e}",
            )
