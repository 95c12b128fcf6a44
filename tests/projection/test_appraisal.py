"""Prices, dominance and the value of information, against a normal model's closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax
from epijax.projection.appraisal import increments

MEANS, SDS = np.array([0.3, 0.2, 0]), np.array([1, 0.6, 2])
CORRELATION = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
COVARIANCE = CORRELATION * np.outer(SDS, SDS)


class Normal(epijax.DailyModel):
    a: epijax.Scalar = epijax.parameter(0, "one gain")
    b: epijax.Scalar = epijax.parameter(0, "another")
    c: epijax.Scalar = epijax.parameter(0, "luck that the choice does not affect")
    acts: epijax.Scalar = epijax.parameter(0, "the choice")
    days: int = 2

    def initial(self):
        return {"gain": self.acts * (self.a + self.b), "luck": self.c}

    def step(self, t, x):
        return x


def gain_from_knowing(mean, sd):
    """The unit normal loss integral."""
    return sd * stats.norm.pdf(mean / sd) - abs(mean) * stats.norm.sf(abs(mean) / sd)


@pytest.fixture(scope="module")
def ahead():
    rows = np.random.default_rng(0).multivariate_normal(MEANS, COVARIANCE, 40_000)
    outcomes = {"gain": "final(gain)", "net_benefit": {"gain": 100, "final(luck)": 7}}
    scenarios, draws = {"wait": {}, "act": {"acts": 1}}, dict(zip("abc", rows.T, strict=True))
    return epijax.project(Normal(), scenarios, outcomes, draws=draws)


def test_outcomes_are_combined_at_their_prices(ahead):
    table, draws = ahead.to_frame().query("scenario == 'act'"), ahead.draws
    np.testing.assert_allclose(table["net_benefit"], draws @ [100, 100, 7], atol=1e-10)


def test_the_chance_of_being_best_and_the_value_of_information(ahead):
    sd, shared = COVARIANCE[:2, :2].sum() ** 0.5, COVARIANCE[:2, :2].sum(axis=1) / SDS[:2]
    chance = ahead.chance_best("net_benefit")
    assert chance["act"] == pytest.approx(stats.norm.cdf(0.5 / sd), abs=0.01)
    values = ahead.value_of_information("net_benefit")
    assert list(values.index) == ["all", "a", "b", "c"]
    assert values["all"] == pytest.approx(100 * gain_from_knowing(0.5, sd), rel=0.05)
    np.testing.assert_allclose(values[["a", "b"]], 100 * gain_from_knowing(0.5, shared), rtol=0.1)
    assert values["c"] < values["all"] / 100


def test_dominance_is_marked_and_ratios_pass_over_it():
    rows = {"none": (0, 0), "mix": (60, 2), "good": (100, 10), "bad": (120, 9), "best": (400, 13)}
    table = pd.DataFrame(rows | {"twin": (100, 10)}, ["cost", "effect"]).T[::-1]
    found = increments(table["cost"], table["effect"])
    assert found["dominance"].to_dict() == {
        "none": "",
        "mix": "dominated by a mix",
        "twin": "",
        "good": "the same as twin",
        "bad": "dominated",
        "best": "",
    }
    assert found["cost_per_unit"].dropna().to_dict() == {"twin": 10, "best": 100}
