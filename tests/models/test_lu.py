import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import epijax
from epijax.models import Lu
from epijax.reproduce.lu import COLUMNS, TABLE_1

D = 0.0001958 / 7
B = D + 0.003515 / 365


@pytest.fixture(scope="module")
def steady():
    return epijax.steady_state(Lu(), derivatives=list(TABLE_1))


@pytest.fixture(scope="module")
def lockdown():
    return epijax.simulate(Lu.scenario("lockdown")).to_frame()


def by_shooting(theta, end, *, epsilon=2, alpha=0.64, v=0.5):
    """c(0), k(end) and welfare, by aiming the lockdown at the saddle path that follows it."""
    rho, dilution = 0.04 / 365 - B + D, 0.05 / 365 + B - D

    def epidemic(x, theta):
        s, e, r = x
        i = 1 - s - e - r
        new = 2.5 / 18 * theta * i * s
        return [B * (1 - s) - v * s - new, new - (1 / 5.2 + B) * e, v * s + i / 18 - (1e-4 + B) * r]

    def utility(c):
        return np.log(c) if epsilon == 1 else c ** (1 - epsilon) / (1 - epsilon)

    def economy(k, c, labour, theta):
        y = theta * k ** (1 - alpha) * labour**alpha
        return y - c - dilution * k, c * ((1 - alpha) * y / k - dilution - rho) / epsilon

    def field(t, x, theta):
        welfare = np.exp(-rho * t) * utility(x[4])
        return [*epidemic(x[:3], theta), *economy(x[3], x[4], sum(x[:3]), theta), welfare]

    shares = fsolve(epidemic, [B / v, 1e-7, 0.998], args=1, xtol=1e-12)
    labour = sum(shares)
    k0 = labour * ((1 - alpha) / (rho + dilution)) ** (1 / alpha)
    c0 = k0 ** (1 - alpha) * labour**alpha - dilution * k0
    accurately = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-18}

    def saddle(k):
        """Traced away from the steady state, in which direction errors die out."""
        slope = lambda k, c: np.divide(*economy(k, c[0], labour, 1)[::-1])  # noqa: E731
        return solve_ivp(slope, (k0 * (1 - 1e-6), k), [c0 * (1 - 5e-7)], **accurately).y[0, -1]

    def aim(c):
        start = [*shares, k0, c, 0]
        during = solve_ivp(field, (0, end), start, args=(theta,), **accurately).y[:, -1]
        after = solve_ivp(field, (end, end + 400), during, args=(1,), **accurately).y[:, -1]
        return during[3], *after[3:]

    def miss(c):
        _, k, c, _ = aim(c)
        return c - saddle(k)

    first = brentq(miss, 0.7 * c0, c0, xtol=1e-11)
    k_end, k, c, accrued = aim(first)
    # The Hamiltonian gives the value of the rest of the path.
    remaining = (utility(c) + c**-epsilon * economy(k, c, labour, 1)[0]) / rho
    return first, k_end, accrued + np.exp(-rho * (end + 400)) * remaining


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("susceptible", "7.51600e-05"),
        ("exposed", "9.74585e-08"),
        ("recovered", "9.98129e-01"),
        ("unhealthy", "1.79585e-03"),
        ("capital", "8.7805304e+04"),
        ("output", "6.0140619e+01"),
        ("consumption", "4.7266918e+01"),
        ("welfare", "-2.116514e+02"),
        ("welfare_with_constant", "9.79246e+03"),
    ],
)
def test_steady_state(steady, name, printed):
    digits = printed.index("e") - printed.index(".") - 1
    assert f"{steady[name]:.{digits}e}" == printed


@pytest.mark.long
@pytest.mark.parametrize("parameter", TABLE_1)
def test_comparative_statics(steady, parameter):
    slopes = {name: steady.derivatives[name][parameter] for name in COLUMNS}
    assert "".join("+" if slope > 0 else "-" for slope in slopes.values()) == TABLE_1[parameter]

    value = float(getattr(Lu(), parameter)) * (1 - 1e-9)
    near, far = (Lu(**{parameter: value * (1 - h)}).initial() for h in (1e-4, 2e-4))
    here = Lu(**{parameter: value}).initial()
    difference = (3 * here.exposed - 4 * near.exposed + far.exposed) / (2e-4 * value)
    assert slopes["exposed"] == pytest.approx(float(difference), rel=1e-6, abs=0)


@pytest.mark.long
def test_the_steady_state_is_a_saddle_with_the_textbook_speed(steady):
    rho, k, c = 0.04 / 365 - B + D, steady["capital"], steady["consumption"]
    curvature = 0.36 * 0.64 * steady["output"] / k**2 * c / 2
    speed = (rho - np.sqrt(rho**2 + 4 * curvature)) / 2
    assert steady.stable
    assert np.log(steady.roots[2].real) == pytest.approx(float(speed), rel=1e-7)


@pytest.mark.long
def test_lockdown_reference_values(lockdown):
    assert round(lockdown.consumption[0], 6) == 47.213638
    assert round(100 * lockdown.consumption_deviation[0], 5) == -0.11272
    assert round(lockdown.capital[54], 2) == 87_483.61
    gap = 100 * lockdown.capital_deviation
    assert (round(gap[54], 5), round(gap[1000], 5)) == (-0.36637, -0.31431)
    assert (gap[54:] > gap[54] / 2).idxmax() == 4332


@pytest.mark.long
def test_the_lockdown_is_a_surprise(lockdown, steady):
    for name in ("exposed", "infected", "capital"):
        assert lockdown[name][0] == pytest.approx(float(steady[name]), rel=1e-11, abs=0)
    assert lockdown.output_deviation[0] == pytest.approx(-0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("theta", "end", "changes"),
    [(0.9, 54, {}), (0.3, 365, {"epsilon": 1}), (0, 100, {"alpha": 0.7, "epsilon": 5, "v": 0.01})],
)
def test_transition_and_welfare_match_shooting(theta, end, changes):
    model = Lu.scenario("lockdown").set(theta=theta, **{"theta.end": end}, **changes)
    run = epijax.simulate(model)
    consumption, capital, welfare = by_shooting(theta, end, **changes)
    assert run["consumption"][0] == pytest.approx(consumption, rel=1e-7)
    assert run["capital"][end] == pytest.approx(capital, rel=1e-7)
    assert run["welfare"][0] == pytest.approx(welfare, rel=1e-7)


@pytest.mark.long
def test_a_horizon_that_ends_within_the_lockdown_changes_nothing(lockdown):
    run = epijax.simulate(Lu.scenario("lockdown").set(days=30))
    for name in ("consumption", "capital", "welfare"):
        np.testing.assert_allclose(run[name], lockdown[name][:30], rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("changes", [{}, {"v": 0, "sigma": 0}, {"v": 1e-5, "beta": 2}, {"beta": 0}])
def test_the_run_starts_at_rest(changes):
    model = Lu(**changes)
    start = model.initial()
    assert all(share >= 0 for share in start)
    assert start.infected > 0
    assert max(map(abs, jax.tree.leaves(model.vector_field(0.0, start)))) < 1e-17


def test_infinite_welfare_is_refused():
    with pytest.raises(epijax.InputError, match=r"rho_bar .* population growth"):
        Lu(rho_bar=1e-6)
