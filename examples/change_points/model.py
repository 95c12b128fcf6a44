"""The change points of Dehning et al. (Science, 2020): a daily SIR whose spreading rate moves."""

import jax.numpy as jnp
import numpyro.distributions as dist

import epijax
from epijax import Scalar, option, parameter


def rate(default, description):
    return parameter(default, description, bounds=(0, 3), typical=(default / 2, 2 * default))


def day_of_march(default, description):
    return parameter(default, description, bounds=(-15, 60), typical=(default - 3, default + 3))


def duration(description):
    return parameter(3, description, bounds=(0.1, 30), typical=(2, 5))


class ChangePoints(epijax.DailyModel):
    """At each change, the spreading rate moves on a straight line to a new level."""

    first_day = -15  # 14 February 2020, so that time is the day of March

    changes: int = option(3, "how many of the changes take place", bounds=(0, 3))
    population: Scalar = parameter(83e6, "inhabitants", bounds=(1, 1e10))
    initial_infected: Scalar = parameter(100, "the seed", bounds=(0, 1e6), typical=(10, 500))
    recovery: Scalar = parameter(1 / 8, "recovery a day", bounds=(0, 1), typical=(0.1, 0.15))
    rate0: Scalar = rate(0.4, "spreading a day, at first")
    rate1: Scalar = rate(0.2, "after large events are cancelled")
    rate2: Scalar = rate(1 / 8, "after schools and shops close")
    rate3: Scalar = rate(1 / 16, "after the ban on contacts")
    start1: Scalar = day_of_march(9, "when the first change begins")
    start2: Scalar = day_of_march(16, "the second")
    start3: Scalar = day_of_march(23, "the third")
    duration1: Scalar = duration("days that the first change takes")
    duration2: Scalar = duration("the second")
    duration3: Scalar = duration("the third")

    def spreading(self, t):
        rates = jnp.array([self.rate0, self.rate1, self.rate2, self.rate3])
        starts = jnp.array([self.start1, self.start2, self.start3])
        durations = jnp.array([self.duration1, self.duration2, self.duration3])
        moves = jnp.diff(rates) * jnp.clip((t - starts) / durations, 0, 1)
        return self.rate0 + moves[: self.changes].sum()

    def initial(self):
        seed = self.initial_infected
        return {"susceptible": self.population - seed, "infected": seed, "cases": 0}

    def step(self, t, state):
        s, i = state["susceptible"], state["infected"]
        new = self.spreading(t + 1) * s * i / self.population  # those dated t + 1
        infected = i + new - self.recovery * i
        return {"susceptible": s - new, "infected": infected, "cases": state["cases"] + new}

    def outputs(self, t, state):
        return state | {"reproduction_number": self.spreading(t) / self.recovery}


def heavy_tails(mean, sd):
    """Errors that grow as those of counts do, and forgive the odd day."""
    return dist.StudentT(4, mean, sd * jnp.sqrt(mean + 1))
