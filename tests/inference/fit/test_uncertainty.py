import numpy as np
import pytest

import epijax
from epijax import Target
from tests.inference.fit.reference import START, TRUTH, problem, synthetic

pytestmark = pytest.mark.long

TRUE_VECTOR = np.concatenate(list(TRUTH.values()))
TARGETS = [
    Target("infected", error="log", weight=400),
    Target("deceased", error="poisson", form="daily"),
]


def test_intervals_cover_the_truth_in_200_replicates():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        table = epijax.fit(
            problem(synthetic(rng), TARGETS), starts=np.array([[0.15, 0.15, 0.01, 0.01]])
        ).to_frame()
        covered.append((table["lower"] <= TRUE_VECTOR) & (table["upper"] >= TRUE_VECTOR))
    coverage = np.mean(covered, axis=0)
    assert coverage.min() >= 0.90
    assert coverage.max() <= 0.99


class Arrivals(epijax.DailyModel):
    rate: float = epijax.parameter(1, "deaths a day", bounds=(0, 100))

    def initial(self):
        return {"deceased": 0}

    def step(self, t, state):
        return {"deceased": state["deceased"] + self.rate}


def test_a_poisson_rate_has_its_textbook_error_and_profile():
    counts = np.array([1, 0, 2, 0, 1, 3, 0, 1])
    data = epijax.Observations(START, {"deceased": np.append(0, counts.cumsum())})
    targets = [Target("deceased", error="poisson", form="daily")]
    best = epijax.fit(
        epijax.Problem(Arrivals(), free=["rate"], data=data, targets=targets), starts=1
    )
    assert best.vector == pytest.approx([1], rel=1e-5)
    assert best.uncertainty.standard_errors == pytest.approx([8**-0.5], rel=1e-5)
    profile = epijax.profile(best, "rate")
    deviance = 16 * (profile.values - 1 - np.log(profile.values))
    np.testing.assert_allclose(profile.deviance, deviance, atol=1e-6)
    ends = np.array(profile.interval)
    np.testing.assert_allclose(16 * (ends - 1 - np.log(ends)), 3.84, rtol=0.02)


def test_the_profile_of_squared_errors_agrees_with_the_standard_error():
    best = epijax.fit(problem(synthetic(np.random.default_rng(1)), TARGETS), starts=1)
    row = best.to_frame().loc["mu[1]"]
    expected = [row["lower"], row["upper"]]
    assert epijax.profile(best, "mu[1]").interval == pytest.approx(
        expected, abs=0.2 * row["standard_error"]
    )
    assert not best.warnings


def test_what_the_data_cannot_tell_is_said():
    data = synthetic(np.random.default_rng(2))
    model = epijax.models.GiuliMaugeri().set(eta=0.5)
    best = epijax.fit(
        epijax.Problem(model, free=["kappa1", "kappa2", "alpha"], data=data), starts=16
    )
    told = " ".join(best.warnings)
    assert "kappa1 and kappa2 (-1.000)" in told
    assert "arbitrary: alpha" in told
    assert "infected are autocorrelated" in told
    assert best.uncertainty.standard_errors[0] > 1 or best.on_bound
