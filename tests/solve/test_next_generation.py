import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Scalar, Window, parameter, reproduction_number

CONTACT = np.array([[2.0, 0.5], [1.0, 0.7]])


class Seir(epijax.ContinuousModel):
    """Two ages, with births of whom some are vaccinated, and a population that is a sum."""

    days = 60
    infected_states = ("exposed", "infected")
    beta: Scalar = parameter(0.2, "transmission")
    contact: Scalar = parameter(CONTACT, "contacts")
    births: Scalar = parameter(0, "births and deaths")
    vaccinated: Scalar = parameter(0.25, "share of births")

    def initial(self):
        seed, people = jnp.array([10.0, 0]), jnp.array([600.0, 400])
        nil = jnp.zeros(2)
        return {"susceptible": people - seed, "exposed": seed, "infected": nil, "recovered": nil}

    def new_infections(self, t, state):
        force = self.beta * self.contact @ (state["infected"] / sum(state.values()))
        return force * state["susceptible"]

    def vector_field(self, t, state):
        new, born = self.new_infections(t, state), self.births * sum(state.values())
        onsets, removals = state["exposed"] / 4, state["infected"] / 5
        flows = {
            "susceptible": (1 - self.vaccinated) * born - new,
            "exposed": new - onsets,
            "infected": onsets - removals,
            "recovered": self.vaccinated * born + removals,
        }
        return {name: flow - self.births * state[name] for name, flow in flows.items()}


class Malaria(epijax.DailyModel):
    """Hosts and vectors infect only each other, and a counter never rests."""

    bites: Scalar = parameter(0.3, "a day")

    def initial(self):
        return {"hosts": 0.99, "ill": 0.01, "vectors": 2.0, "carriers": 0.0, "days": 0.0}

    def step(self, t, x):
        new = malaria_infections(self, t, x)
        cured, dead = 0.05 * x["ill"], 0.1 * x["carriers"]
        flows = {"ill": new["ill"] - cured, "carriers": new["carriers"] - dead, "days": 1}
        flows |= {"hosts": -flows["ill"], "vectors": -flows["carriers"]}
        return {name: x[name] + flows[name] for name in x}


def malaria_infections(model, t, x):
    hosts = x["hosts"] * (1 - jnp.exp(-model.bites * x["carriers"]))
    return {"ill": hosts, "carriers": model.bites * x["vectors"] * x["ill"]}


def radius(susceptible_share, contact=CONTACT):
    return np.abs(np.linalg.eigvals(np.reshape(susceptible_share, (-1, 1)) * contact)).max()


@pytest.mark.long
def test_closed_forms_with_and_without_births():
    assert reproduction_number(Seir()) == pytest.approx(radius(1), rel=1e-12)
    exact = 0.2 * radius(0.75) * 0.25 / (0.26 * 0.21)
    assert reproduction_number(Seir(births=0.01)) == pytest.approx(exact, rel=1e-11)
    assert reproduction_number(Seir(contact=np.eye(2))) == pytest.approx(1, rel=1e-12)
    assert reproduction_number(Seir(beta=0)) == 0


@pytest.mark.long
def test_its_gradient_is_that_of_the_closed_form():
    def exact(model):
        (a, b), (c, d) = model.contact
        largest = (a + d) / 2 + jnp.sqrt((a - d) ** 2 / 4 + b * c)
        survives = 0.25 / (0.25 + model.births)
        return model.beta * (1 - model.vaccinated) * largest * survives / (0.2 + model.births)

    found, expected = (jax.grad(f)(Seir(births=0.01)) for f in (reproduction_number, exact))
    for name in ("beta", "contact", "births", "vaccinated"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["adaptive", "euler"])
def test_during_a_run_it_follows_the_susceptible_and_the_schedules(solver):
    model, times = Seir(beta=Window(0.1, 30, 99, 0.2), solver=solver), [0, 25, 40]
    shares = epijax.simulate(model, times=times)["susceptible"] / np.array([600, 400])
    exact = [radius(share) * cut for share, cut in zip(shares, [1, 1, 0.5], strict=True)]
    np.testing.assert_allclose(reproduction_number(model, time=times), exact, rtol=1e-9)


def test_a_stepped_model_of_two_hosts():
    sources = {"ill": "hosts", "carriers": "vectors"}
    found = reproduction_number(Malaria(), sources, malaria_infections)
    assert found == pytest.approx(np.sqrt(0.3 / 0.1 * 0.3 * 2 / 0.05), rel=1e-12)


@pytest.mark.long
def test_a_state_that_nobody_leaves_is_not_an_infected_one():
    with pytest.raises(epijax.InputError, match="must leave the infected states"):
        reproduction_number(Seir(), ["exposed", "infected", "recovered"])


@pytest.mark.parametrize(
    ("model", "names", "complaint"),
    [
        (Malaria, [], "Name the infected states"),
        (Malaria, [["ill"], malaria_infections], "No state is called 'susceptible'"),
        (Seir, [["exposd"]], "Did you mean 'exposed'"),
        (Seir, [None, "incidence"], "Unknown output 'incidence'"),
        (Seir, [None, lambda *_: 1.0], r"shape \(\), but enter the state 'exposed'.*\(2,\)"),
    ],
)
def test_what_is_misnamed_is_named(model, names, complaint):
    with pytest.raises(epijax.InputError, match=complaint):
        reproduction_number(model(), *names)
