"""Damaged data give the true rate, or else a word that names the damage. All are synthetic."""

import datetime as dt

import jax
import numpy as np
import pandas as pd
import pytest

import epijax
from epijax import Problem, Scalar, Target, parameter
from epijax.datasets import load

START, DAYS, POPULATION = dt.date(2030, 12, 1), 60, 1e7
DATES = [str(START + dt.timedelta(day)) for day in range(DAYS)]


class Sir(epijax.DailyModel):
    population: Scalar = parameter(POPULATION, "inhabitants", bounds=(1, 1e10))
    seed: Scalar = parameter(400, "infected on the first day", bounds=(1, 1e5), scale="log")
    beta: Scalar = parameter(0.2, "transmission", bounds=(0, 1), typical=(0.12, 0.4))

    def initial(self):
        return {"susceptible": self.population, "infected": self.seed, "cases": 0.0}

    def step(self, t, x):
        new = self.beta * x["susceptible"] * x["infected"] / self.population
        infected = 0.88 * x["infected"] + new
        return {
            "susceptible": x["susceptible"] - new,
            "infected": infected,
            "cases": x["cases"] + new,
        }

    def outputs(self, t, x):
        return x | {"virus": 1e-3 * x["infected"]}


def outbreak(rng):
    """The true rate, and a good table of new cases, their total and a concentration."""
    beta, susceptible, infected, rows = rng.uniform(0.17, 0.2), POPULATION, 400.0, []
    for _ in DATES:
        new = beta * susceptible * infected / POPULATION
        susceptible, infected = susceptible - new, 0.88 * infected + new
        rows.append((rng.negative_binomial(100, 100 / (100 + new)), 1e-3 * infected))
    new, virus = np.transpose(rows)
    virus *= np.exp(0.1 * rng.standard_normal(DAYS))
    columns = {"new_cases": new.astype(int), "cases": new.cumsum().astype(int), "virus": virus}
    return beta, pd.DataFrame({"date": DATES} | columns)


def mistyped(column, slip):
    def damage(table, rng):
        row, table = rng.integers(DAYS), table[["date", column]].copy()
        table.loc[row, column] = slip(table.loc[row, column])
        return table, DATES[row]

    return damage


def total_beside_parts(table, rng):
    north = rng.binomial(table["new_cases"], 0.4)
    parts = {"North": north, "South": table["new_cases"] - north, "Veland": table["new_cases"]}
    rows = [table[["date"]].assign(zone=name, new_cases=x) for name, x in parts.items()]
    return pd.concat(rows), "Veland"


def decimals(table, rng):
    mark = rng.choice([".", ","])
    return table[["date"]].assign(
        virus=[f"{x:.3f}".replace(".", mark) for x in table["virus"]]
    ), "decimal"


def detection_limit(table, rng):
    limit = rng.integers(1, 4)
    return table[["date"]].assign(
        virus=[f"<{limit}" if x < limit else f"{x:.2f}" for x in table["virus"]]
    ), "<"


def restart(table, rng):
    row = rng.integers(20, 50)
    earlier = np.where(np.arange(DAYS) < row, 0, table["cases"][row - 1])
    return table[["date"]].assign(cases=table["cases"] - earlier), "--restarts"


def long_gap(table, rng):
    first = rng.integers(5, 25)
    return table[["date", rng.choice(["cases", "new_cases"])]].drop(range(first, first + 28)), "gap"


DAMAGES = {
    "none": lambda table, rng: (table[["date", "new_cases"]], None),
    "a digit added to a total": mistyped("cases", lambda x: 10 * x + 7),
    "a digit lost from a total": mistyped("cases", lambda x: x // 10),
    "a digit added to a count": mistyped("new_cases", lambda x: 10 * x + 7),
    "a digit lost from a count": mistyped("new_cases", lambda x: x // 10),
    "a decimal point moved": mistyped("virus", lambda x: 10 * x),
    "a total beside its parts": total_beside_parts,
    "decimals": decimals,
    "a limit of detection": detection_limit,
    "a restart": restart,
    "a long gap": long_gap,
}


def fitted(file):
    data = load(file, population=POPULATION)
    counts = Target("cases", error="negative-binomial", form="counts")
    target = counts if "cases" in data.series else Target("virus", error="log-normal")
    best = epijax.fit(Problem(Sir(), free=["beta", "seed"], data=data, targets=[target]), starts=2)
    return best, data


@pytest.mark.long
@pytest.mark.parametrize("kind", DAMAGES)
def test_the_true_rate_comes_back_or_the_damage_is_named(kind, tmp_path):
    for seed in range(3):
        beta, good = outbreak(rng := np.random.default_rng([seed, len(kind)]))
        table, name = DAMAGES[kind](good, rng)
        table.to_csv(tmp_path / "counts.csv", index=False, sep=rng.choice([",", ";"]))
        try:
            best, data = fitted(tmp_path / "counts.csv")
        except epijax.InputError as refusal:
            assert name in str(refusal)
            continue
        is_named = name and name in str(best.warnings) + str(data.notes)
        assert is_named or best.parameters["beta"] == pytest.approx(beta, rel=0.02)
        assert name or "neighbours" not in str(best.warnings)
        if kind.endswith(("to a count", "from a count", "moved")) and name != DATES[0]:
            assert name in str(best.warnings)


@pytest.mark.long
@pytest.mark.parametrize("limit", [1, 4])
def test_censored_reports_leave_the_standard_errors_of_the_likelihood(limit):
    _, table = outbreak(np.random.default_rng(0))
    cells = [f"<{limit}" if x < limit else f"{x:.2f}" for x in table["virus"]]
    best, _ = fitted(table[["date"]].assign(virus=cells))
    curvature = jax.jit(jax.hessian(best.problem.objective.loss))(best.vector)
    expected = np.sqrt(np.diag(np.linalg.inv(curvature)))
    np.testing.assert_allclose(best.to_frame()["standard_error"], expected, rtol=0.15)


def test_more_cases_than_people_are_doubted():
    data = epijax.Observations(START, {"cases": 2e5 * np.arange(1, 9)}, 5e5)
    (doubt,) = Problem(Sir(), free=["beta"], data=data, targets=[Target("cases")]).doubts
    assert "cases pass the population of 500,000 on 2030-12-03" in doubt


def test_a_free_number_of_susceptibles_allows_for_the_immune():
    class Seeded(Sir):
        initial_susceptible: Scalar = parameter(5e5, "", bounds=(0, 1e7))
        initial_infected: Scalar = parameter(10, "", bounds=(0, 1e7))

    data = epijax.Observations(START, {"infected": [90] * 9, "recovered": [1e5] * 9}, 5e5)
    assert "as susceptible" in str(Problem(Seeded(), free=["beta"], data=data).doubts)
    assert not Problem(Seeded(), free=["beta", "initial_susceptible"], data=data).doubts
