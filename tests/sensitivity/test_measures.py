import numpy as np
import pytest

import epijax
from tests.sensitivity.toys import CUBE, Functions, ishigami_indices, sweep_functions


def covers(indices, name, values):
    return (indices[f"{name}_lower"] <= values) & (values <= indices[f"{name}_upper"])


def test_sobol_indices_match_the_ishigami_function():
    indices = sweep_functions(design="saltelli", samples=5 * 2**14).indices.loc["ishigami"]
    for name, exact in zip(("first", "total"), ishigami_indices(), strict=True):
        np.testing.assert_allclose(indices[name], exact, atol=0.005)
        assert covers(indices, name, exact).all()
        assert (indices[f"{name}_upper"] - indices[f"{name}_lower"]).max() < 0.05


def test_indices_and_intervals_are_salibs_on_the_same_runs():
    """SALib's intervals are by the bootstrap, and so an independent check of the delta method."""
    from SALib.analyze import sobol

    result = sweep_functions(design="saltelli", samples=5 * 8192)
    problem = {"num_vars": 3, "names": list(CUBE), "bounds": list(CUBE.values())}
    theirs = sobol.analyze(problem, result["ishigami"], False, num_resamples=400, seed=1)
    ours = result.indices.loc["ishigami"]
    for name, key in (("first", "S1"), ("total", "ST")):
        np.testing.assert_allclose(ours[name], theirs[key], atol=1e-3)
        np.testing.assert_allclose(ours[f"{name}_upper"] - ours[name], theirs[f"{key}_conf"], 0.15)


@pytest.mark.long
def test_sobol_indices_match_salib_on_an_epidemic():
    """SALib draws its own points, and NumPy runs the model."""
    from SALib.analyze import sobol
    from SALib.sample.sobol import sample

    vary = {"b": (0.3, 0.6), "gamma": (0.08, 0.14), "mu": (0.01, 0.03), "eta": (0.3, 0.9)}
    problem = {"num_vars": 4, "names": list(vary), "bounds": list(vary.values())}
    b, gamma, mu, eta = sample(problem, 4096, calc_second_order=False, seed=5).T
    people = 59_641_488
    s, e, i, d, peak = people - 229, 0, 221, 7, 0
    for day in range(2, 733):
        new = b * (1 - 0.8 * eta * (61 <= day <= 160)) * s * i / people
        s, e, i, d = s - new, e + new - e / 3, i + e / 3 - (gamma + mu) * i, d + mu * i
        peak = np.maximum(peak, i)

    model = epijax.models.GiuliMaugeri.scenario("m1")
    outcomes = {"max(infected)": peak, "final(deceased)": d}
    result = epijax.sweep(model, vary, list(outcomes), design="saltelli", samples=6 * 4096)
    for outcome, values in outcomes.items():
        theirs = sobol.analyze(problem, values, False, num_resamples=10, seed=1)
        assert covers(result.indices.loc[outcome], "first", theirs["S1"]).all()
        assert covers(result.indices.loc[outcome], "total", theirs["ST"]).all()


@pytest.mark.parametrize("design", ["sobol", "latin", "grid"])
def test_even_designs_give_first_order_indices(design):
    result = sweep_functions(design=design, samples=64**3)
    assert result.runs == 64**3
    # A grid counts the ends of each range in full, where this function is at its most extreme.
    tolerance = 0.02 if design == "grid" else 0.005
    first = result.indices["first"]
    np.testing.assert_allclose(first["ishigami"], ishigami_indices()[0], atol=tolerance)
    np.testing.assert_allclose(first["plane"], [0.2, 0.8, 0], atol=0.005)


def test_elementary_effects_are_salibs_and_exact_on_a_plane():
    from SALib.analyze import morris

    result = sweep_functions(design="morris", samples=4 * 9000)
    plane = result.indices.loc["plane"]
    np.testing.assert_allclose(plane["mu"], 2 * np.pi * np.array([1, -2, 0]))
    np.testing.assert_allclose(plane["sigma"], 0, atol=1e-12)

    problem = {"num_vars": 3, "names": list(CUBE), "bounds": list(CUBE.values())}
    points = result.to_frame()[list(CUBE)].to_numpy()
    theirs = morris.analyze(problem, points, result["ishigami"], num_resamples=2)
    for name in ("mu", "mu_star", "sigma"):
        np.testing.assert_allclose(result.indices.loc["ishigami", name], theirs[name], atol=1e-9)


def test_derivative_measures_match_their_closed_form():
    indices = sweep_functions(design="derivatives", samples=2**14).indices.loc["ishigami"]
    squares = [(1 + 0.2 * np.pi**4 / 5 + 0.01 * np.pi**8 / 9) / 2, 49 / 2, 0.08 * np.pi**6 / 7]
    np.testing.assert_allclose(indices["nu"], (2 * np.pi) ** 2 * np.array(squares), rtol=0.005)
    variance = 49 / 8 / ishigami_indices()[0][1]
    assert covers(indices, "total_bound", 4 * np.array(squares) / variance).all()
    assert (indices["total_bound"] > ishigami_indices()[1]).all()


def test_a_log_scale_is_even_in_the_logarithm_and_enters_the_derivatives():
    vary = CUBE | {"x1": (0.01, 1)}
    result = sweep_functions(vary=vary, log=["x1"], design="derivatives", samples=1024)
    assert result.to_frame()["x1"].median() == pytest.approx(0.1, rel=0.01)
    assert result.indices.loc[("plane", "x1"), "mu"] == pytest.approx(0.99, rel=0.01)


def test_elasticities_and_swings_are_taken_at_the_centre():
    result = sweep_functions(vary=CUBE | {"x2": (-1, 0)}, samples=8)
    assert result.ranges["centre"].tolist() == [1, -0.5, 3]
    np.testing.assert_allclose(result.elasticities.loc["plane", "elasticity"], [0.5, 0.5, 0])
    expected = [[1 - np.pi, 2, 1 + np.pi], [3, 2, 1], [2, 2, 2]]
    np.testing.assert_allclose(result.swings.loc["plane"], expected)


def test_statistics_gathered_in_parts_are_those_of_the_whole():
    result = sweep_functions(Functions(edge=-2), samples=100_000)
    runs = result.to_frame()
    expected = runs[result.outcomes].describe([0.05, 0.5, 0.95]).drop("count").T
    np.testing.assert_allclose(result.statistics, expected, rtol=1e-10)
    sample = result.to_frame(at_most=1000)
    assert 900 < len(sample) < 1100
    assert sample.equals(runs.loc[sample.index])


@pytest.mark.parametrize("design", ["sobol", "saltelli", "morris", "derivatives"])
def test_failed_runs_are_counted_explained_and_left_out(design):
    result = sweep_functions(Functions(edge=-2), design=design, samples=4000)
    runs = result.to_frame()
    assert runs["ok"].equals(runs["x1"] > -2)
    assert 0 < result.failed == (~runs["ok"]).sum()
    assert np.isfinite(result.indices.to_numpy()).all()
    assert f"{result.failed:,} of 4,000 runs failed" in result.warnings[0]
    assert "'root' is not a finite number" in result.warnings[0]


def test_a_sweep_in_which_all_runs_fail_says_why():
    with pytest.raises(epijax.ComputationError, match=r"All 50 runs failed.*x1 = .*'root'"):
        sweep_functions(Functions(edge=4), samples=50)


@pytest.mark.parametrize("design", ["sobol", "saltelli"])
def test_an_outcome_that_never_changes_has_no_indices(design):
    result = sweep_functions(vary={"x3": (0, 1)}, design=design, samples=3000)
    assert result.indices.loc["root", "first"].isna().all()
    assert any("root is 2.44949 in every run" in text for text in result.warnings)
    assert len(epijax.plot(result).axes) == 9
