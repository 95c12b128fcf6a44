"""The `lockdown` problem, against IPOPT on its full-space form."""

import numpy as np
import pytest

import epijax

pytestmark = pytest.mark.long

WEEKLY = epijax.Control("eta", every=7)


@pytest.fixture(scope="module")
def m1():
    return epijax.models.GiuliMaugeri.scenario("m1")


@pytest.fixture(scope="module")
def ipopt():
    pytest.importorskip("casadi")
    from benchmarks.policy_peer import Ipopt

    return Ipopt(warm=True)


def solve(model, weight, cap=None, **options):
    limits = {"infected_share": cap} if cap else None
    objective = {"output_loss": 1, "deaths": weight}
    return epijax.optimise(model, WEEKLY, objective, at_most=limits, **options)


@pytest.mark.parametrize(
    ("weight", "cap", "optima"),
    [(1, None, [0.143616, 0.175467]), (3, None, [0.178633]), (0.5, 0.05, [0.087537, 0.173376])],
)
def test_the_known_optima_are_found(m1, weight, cap, optima):
    policy = solve(m1, weight, cap)
    assert policy.converged
    assert [each.objective for each in policy.optima] == pytest.approx(optima, abs=1e-6)
    assert policy.trajectory["infected"].max() <= 1.00001 * (cap or 1) * m1.population


@pytest.mark.parametrize(
    ("weight", "cap", "suppressed"),
    [(1.26, None, False), (1.27, None, True), (1, 0.02, False), (1, 0.015, True)],
)
def test_the_better_basin_is_found_on_either_side_of_the_swap(m1, ipopt, weight, cap, suppressed):
    policy = solve(m1, weight, cap)
    ends = [ipopt.solve(x, weight, infected=cap or np.inf)[0] for x in (0.3, 0.95)]
    assert abs(ends[0] / ends[1] - 1) > 1e-3
    assert policy.objective == pytest.approx(min(ends), rel=1e-4)
    assert (policy.costs["deaths"] < 0.01) == suppressed


def test_the_shadow_price_of_the_cap_is_the_slope_of_the_optimum(m1):
    low, middle, high = (
        solve(m1, 0.5, cap, starts=np.full(105, 0.3)) for cap in (0.0499, 0.05, 0.0501)
    )
    slope = (low.objective - high.objective) / 0.0002
    assert middle.limits[0].shadow_price == pytest.approx(slope, rel=2e-3)


def test_the_command_reports_a_policy_that_can_be_run_again(cli, m1):
    arguments = "lockdown", "--death-weight", 0.5, "--max-infected", 0.05, "--frontier"
    summary = cli("optimize", *arguments, "--json", "--out", "out").summary
    eta = summary["controls"]["eta"]
    run = epijax.simulate(m1.set(eta=epijax.Piecewise(eta, breaks=range(8, 733, 7))))
    objective = -run["output_deviation"].mean() + 0.5 * run["deceased"][-1] / m1.population
    assert summary["converged"] and len(eta) == 105
    assert summary["objective"] == pytest.approx(float(objective), rel=1e-12)
    result = epijax.load_result("out")
    for name in ("infected", "output"):
        np.testing.assert_allclose(result.trajectory[name], run[name], rtol=1e-12)

    table = result.tables["frontier"]
    assert len(table) >= 20 and not table["convex"].all()
    assert (np.diff(table["deaths"]) > 0).all() and (np.diff(table["output_loss"]) < 0).all()
    deaths, loss = summary["frontier"]["marks"]["m1"]
    assert table[table["deaths"] <= deaths]["output_loss"].min() < loss
    assert "as if a cure arrived" in (result.folder / "report.html").read_text("utf-8")
