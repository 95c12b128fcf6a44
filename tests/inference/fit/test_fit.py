import datetime as dt

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import epijax
from epijax import Target
from tests.inference.fit import reference
from tests.inference.fit.reference import (
    DAYS,
    POPULATION,
    START,
    TRUTH,
    outbreak,
    problem,
    synthetic,
)

TRUE_VECTOR = np.concatenate(list(TRUTH.values()))


@pytest.fixture(scope="module")
def exact():
    series = dict(zip(("infected", "deceased"), outbreak(), strict=True))
    return epijax.Observations(START, series, POPULATION)


@pytest.fixture(scope="module")
def noisy():
    return problem(synthetic(np.random.default_rng(0)))


def test_exact_data_give_the_true_rates(exact):
    best = epijax.fit(problem(exact))
    assert best.converged
    assert best.agreeing >= 16
    np.testing.assert_allclose(best.vector, TRUE_VECTOR, rtol=1e-8)
    np.testing.assert_allclose(best.trajectory["infected"], exact.series["infected"], rtol=1e-8)


def test_the_seed_alone_decides_the_result(noisy):
    moved = noisy.replace(model=noisy.model.set(b=[1.0, 2.0], mu=0.5))
    np.testing.assert_array_equal(
        epijax.fit(noisy, seed=3).losses, epijax.fit(moved, seed=3).losses
    )


def test_a_binding_bound_is_reached_and_reported(exact):
    best = epijax.fit(problem(exact, bounds={"mu[0]": (0.0, 0.008)}))
    assert best.parameters["mu"][0] == 0.008
    assert best.on_bound == ["mu[0]"]
    assert np.isnan(best.to_frame().loc["mu[0]", "standard_error"])
    assert any("on a bound: mu[0] = 0.008" in warning for warning in best.warnings)


def test_the_gradient_agrees_with_finite_differences(noisy):
    loss, point = eqx.filter_jit(noisy.objective.loss), TRUE_VECTOR * 1.1
    steps = np.diag(1e-5 * point)
    expected = [(loss(point + step) - loss(point - step)) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(jax.grad(loss)(point), expected, rtol=1e-6)
    np.testing.assert_allclose(
        eqx.filter_jit(noisy.objective.linearise)(point)[1], expected, rtol=1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("optimiser", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser_can_lead(noisy, optimiser):
    start = TRUE_VECTOR[None] * 0.8
    alone = epijax.fit(noisy, starts=start, optimiser=optimiser, steps=100, polish=False)
    assert alone.loss < noisy.objective.loss(start[0]) / 10
    assert not alone.converged
    polished = epijax.fit(noisy, starts=16, optimiser=optimiser, steps=5)
    assert polished.converged
    assert polished.loss == pytest.approx(epijax.fit(noisy).loss, rel=1e-8)


@pytest.mark.long
def test_a_later_window_starts_from_its_own_first_day_and_keeps_dates(exact):
    model = epijax.models.GiuliMaugeri.scenario("m1")
    late = epijax.Problem(model, free=["kappa"], data=exact.between(START + dt.timedelta(30)))
    assert late.model.initial_infected == exact.series["infected"][30]
    assert late.model.date_of(float(late.model.eta.start)) == model.date_of(61)


@pytest.mark.long
def test_a_first_day_without_a_case_has_its_seed_fitted():
    model = epijax.models.GiuliMaugeri().set(
        days=60, start_date=START, population=1e6, initial_infected=0, initial_exposed=7, b=0.3
    )
    run = epijax.simulate(model, outputs=["infected", "deceased"])
    best = epijax.fit(
        epijax.Problem(
            model.set(initial_exposed=0), free=["b"], data=epijax.Observations(START, run.outputs)
        )
    )
    assert best.parameters["initial_exposed"] == pytest.approx([7], rel=1e-5)
    assert "initial_exposed is fitted" in best.problem.notes[0]


@pytest.mark.long
def test_a_stiff_random_walk_is_a_constant(exact):
    weekly = [START + dt.timedelta(day) for day in range(28, DAYS, 28)]
    targets = [Target("infected", error="log")]
    stiff = problem(exact, targets, free=["b"], breaks=weekly, walks={"b": 1e-7})
    assert np.ptp(epijax.fit(stiff, starts=2).parameters["b"]) < 1e-6
    loose = epijax.fit(stiff.replace(walks={"b": 0.1}), starts=2).parameters["b"]
    assert loose[0] - loose[-1] > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["kapa1"]}, "Did you mean 'kappa1'"),
        ({"breaks": ["2019-01-01"]}, "must lie after the first day"),
        ({"breaks": ["2020-05-01", "2020-04-01"]}, "in order"),
        ({"breaks": ["soon"]}, "dates like 2020-07-22"),
        ({"bounds": {"mu": (0, 2)}}, "within its bounds, 0 to 1"),
        ({"targets": [Target("cases")]}, "no 'cases'"),
        ({"targets": [Target("hours", form="quarterly", error="scaled")]}, "--accounts"),
    ],
)
def test_a_bad_problem_is_refused(exact, options, message):
    with pytest.raises(epijax.InputError, match=message):
        problem(exact, **options)


@pytest.mark.long
@pytest.mark.real_data
class TestItaly:
    def test_table_3_gives_the_reference_loss(self):
        model = epijax.models.GiuliMaugeri.scenario("m2")
        italy = epijax.Problem(model, free=["kappa1", "kappa2", "mu"], data=epijax.datasets.italy())
        assert italy.loss() == pytest.approx(0.0059172426, abs=5e-11)

    def test_ten_seeds_reach_the_optimum(self):
        italy = epijax.load_problem("italy")
        fits = [epijax.fit(italy, seed=seed) for seed in range(10)]
        assert max(best.loss for best in fits) <= 0.0044537
        np.testing.assert_allclose(
            fits[0].parameters["kappa1"], [0.29608, 1, 0.13817, 0.94909, 0], atol=1e-5
        )
        assert len(fits[0].on_bound) == 6
        told = " ".join(fits[0].warnings)
        for phrase in (
            "mu[3] = 0",
            "kappa1[0] and kappa2[0]",
            "autocorrelated",
            "hardly weighs deceased",
        ):
            assert phrase in told

    @pytest.mark.parametrize(
        "options",
        [
            {"lag": 14, "region": "Veneto"},
            {"breaks": ["2020-10-01", "2021-01-15", "2021-06-01", "2021-12-01"]},
            {"start": "2020-09-01", "end": "2021-06-30"},
        ],
        ids=lambda options: "-".join(options),
    )
    def test_other_problems_are_solved_as_well_as_by_scipy(self, options):
        other = epijax.load_problem("italy", **options)
        peer = reference.scipy_optimum(other.data, options.get("lag", 33), other.breaks, starts=3)
        assert epijax.fit(other).loss == pytest.approx(peer, rel=1e-3)
        assert epijax.fit(other).loss <= peer * (1 + 1e-9)
