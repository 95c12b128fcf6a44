"""Models as a user would write them, from the manual and the papers."""

import jax.numpy as jnp

import epijax

C, N, A, THETA = 58_000 / 52, 28, 58_000 / 52 / 28, 1 / 28**2
TRANSMISSION = 0.5852794520015814


class SirMacro(epijax.EquilibriumModel):
    """Eichenbaum, Rebelo and Trabandt as printed: dollars, hours, no scaling and no guess."""

    mu: float = 0.0
    pi: float = (TRANSMISSION / 6 / C**2, TRANSMISSION / 6 / N**2, TRANSMISSION * 2 / 3)
    kappa: float = 0.0
    phi: float = 0.8
    days = 250
    time_unit = "week"
    beta, pid, pir = 0.96 ** (1 / 52), 7 * 0.005 / 18, 7 * 0.995 / 18

    def initial(self):
        return {"S": 0.999, "I": 0.001, "R": 0, "D": 0}

    def terminal(self, stocks):
        healthy = (jnp.log(C) - 0.5) / (1 - self.beta)
        return {"c": jnp.full(3, C), "n": jnp.full(3, N), "G": 0, "U": jnp.full(3, healthy)}

    def outputs(self, t, x):
        c, n, people = x["c"], x["n"], jnp.stack([x["S"], x["I"], x["R"]])
        tau = x["I"] * (self.pi @ jnp.stack([c[0] * c[1], n[0] * n[1], 1]))
        m = self.pid + self.kappa * x["I"] ** 2
        return {"tau": tau, "m": m, "infected": x["I"], "C": people @ c, "U0": people @ x["U"]}

    def step(self, t, x):
        new = x["tau"] * x["S"]
        return {
            "S": x["S"] - new,
            "I": x["I"] + new - (self.pir + x["m"]) * x["I"],
            "R": x["R"] + self.pir * x["I"],
            "D": x["D"] + x["m"] * x["I"],
        }

    def equations(self, x, ahead):
        c, n, (s, i, r), wage = x["c"], x["n"], ahead["U"], A * jnp.stack([1, self.phi, 1])
        loss = jnp.array([1, 0, 0]) * self.beta * (i - s) * x["I"]
        marginal = (1 / c + loss * self.pi[0] * c[1]) / (1 + self.mu)
        outlook = [s + x["tau"] * (i - s), (1 - self.pir - x["m"]) * i + self.pir * r, r]
        return {
            "budget": (1 + self.mu) * c - wage * n - x["G"],
            "government": self.mu * x["C"] - x["G"] * (1 - x["D"]),
            "work": wage * marginal + loss * self.pi[1] * n[1] - THETA * n,
            "value": jnp.log(c) - THETA * n**2 / 2 + self.beta * jnp.stack(outlook) - x["U"],
        }


class Growth(epijax.EquilibriumModel):
    """Brock and Mirman's economy, which saves the share alpha beta of output whatever is ahead."""

    alpha: float = 0.3
    beta: float = 0.9
    level: float = 1.0
    days = 12

    def initial(self):
        return {"capital": 0.02}

    def terminal(self, stocks):
        output = self.level * stocks["capital"] ** self.alpha
        return {"consumption": (1 - self.alpha * self.beta) * output}

    def guess(self, t, stocks):
        return {"consumption": 0.5 * stocks["capital"] ** self.alpha}

    def outputs(self, t, today):
        return dict(today, output=self.level * today["capital"] ** self.alpha)

    def step(self, t, today):
        return {"capital": today["output"] - today["consumption"]}

    def equations(self, today, tomorrow):
        rent = self.alpha * tomorrow["output"] / tomorrow["capital"]
        return {"Euler": self.beta * rent * today["consumption"] / tomorrow["consumption"] - 1}


class Sird(epijax.DailyModel):
    """It counts people, and knows nothing of any economy."""

    beta: float = 0.2
    gamma: float = 0.099
    mu: float = 0.001
    contacts: float = 1.0
    days = 60

    def initial(self):
        return {"susceptible": 990e3, "infected": 10e3, "recovered": 0, "deceased": 0}

    def outputs(self, t, state):
        return state | {
            "infection_risk": self.beta * self.contacts * state["infected"] / 1e6,
            "recovery_rate": self.gamma,
            "death_rate": self.mu,
            "employment": 1 - state["infected"] / 1e6,
        }

    def step(self, t, state):
        new, ill = (
            self.outputs(t, state)["infection_risk"] * state["susceptible"],
            state["infected"],
        )
        return {
            "susceptible": state["susceptible"] - new,
            "infected": ill + new - (self.gamma + self.mu) * ill,
            "recovered": state["recovered"] + self.gamma * ill,
            "deceased": state["deceased"] + self.mu * ill,
        }


class Shares(epijax.ForwardLooking):
    """A price that discounts the wages of those in work, for periods of any length."""

    rate: float = 0.1
    unknowns = ("price",)

    def rest(self):
        return {"price": 1 / self.rate, "employment": 1.0}

    def economy(self, yesterday, today):
        return {"value": today["price"]}

    def equations(self, today, tomorrow):
        income = today["step"] * (today["employment"] - self.rate * today["price"])
        return {"pricing": income + tomorrow["price"] - today["price"]}
