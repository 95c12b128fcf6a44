import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax
from epijax.models import Flaschel

# The first two peaks of I (day, value), the least u, R(600), the least wage share, the switches.
SWITCHES = [113.31, 251.60, 343.84, 467.91, 569.03]
REFERENCE = {
    "laissez-faire": ([(140, 3.414), (270, 1.486)], 0.0724, 66.184, 0.5157, None),
    "strong-distancing": ([], 0.3333, 0.0, 0.6112, None),
    "distancing": ([(216, 1.793), (343, 0.842)], 0.1504, 48.513, 0.5442, None),
    "lockdown": ([(118, 1.145), (348, 1.111)], 0.0667, 19.736, 0.5134, SWITCHES),
    "lockdown-distancing": (
        *([(189, 1.038), (432, 1.024)], 0.0667, 13.461, 0.5134),
        [186.46, 280.05, 430.27, 518.25],
    ),
    "soft-lockdown": (
        *([(189, 1.048), (470, 1.026)], 0.1, 16.423, 0.5256),
        [186.46, 328.74, 467.73, 591.68],
    ),
    "lockdown-insurance": ([(118, 1.145), (348, 1.111)], 0.0667, 19.736, 0.5708, SWITCHES),
}
NAMES = ("susceptible", "exposed", "infected", "recovered", "utilisation", "wage_share")


def by_scipy(
    *, seeds=(0.35e-4, 0), beta0=1.27273, gamma=1 / 7, contacts=(1, 0), s=1, m=1, alpha=0.025,
    sir=False, cap=None, drop=0.0, on_reproduction=False,
):  # fmt: skip
    """The daily paths and the switch times, restarting DOP853 at each event."""

    def transmission(u):
        return (contacts[0] + contacts[1] * u) * beta0 * u**s

    def field(t, y, locked):
        susceptible, exposed, infected, _, u, omega = y
        new = transmission(u) * susceptible * infected / 100
        onsets = new if sir else exposed / 7
        du = (0.2 * ((1 / 3) ** m * u ** (1 - m) - u) - alpha * infected - drop * locked) * u
        if locked and cap and u >= cap / 3:
            du = min(du, 0)
        wages = (1 / 3 + 0.25 * u - 0.68175 * omega) * omega
        return [-new, new - onsets, onsets - gamma * infected, gamma * infected, du, wages]

    def event(t, y, locked):
        watched = transmission(y[4]) * y[0] / 100 / gamma if on_reproduction else y[2]
        return 0.01 - y[2] if locked else watched - 1

    event.terminal, event.direction = True, 1
    y = [100 - sum(seeds), *seeds, 0, 1 / 3, (1 / 3 + 0.25 / 3) / 0.68175]
    t, locked, switches, pieces = 0.0, False, [], []
    while True:
        if t or on_reproduction:
            locked = not locked
            switches.append(t)
            y[4] = min(y[4], cap / 3) if locked and cap else y[4]
            if locked and y[2] < 0.01:  # lifted as soon as imposed
                continue
        solution = solve_ivp(
            field, (t, 600), y, "DOP853", np.arange(np.ceil(t), 601), args=(locked,),
            events=event if cap or drop else None, rtol=1e-11, atol=1e-18,
        )  # fmt: skip
        pieces.append(np.reshape(solution.y, (6, -1)))
        if solution.status == 0:
            return dict(zip(NAMES, np.hstack(pieces), strict=True)), switches
        t, y = solution.t_events[0][0], solution.y_events[0][0]


@pytest.mark.long
@pytest.mark.parametrize("scenario", REFERENCE)
def test_reference_values(scenario):
    peaks, least_u, recovered, least_share, switches = REFERENCE[scenario]
    run = epijax.simulate(Flaschel.scenario(scenario))
    frame = run.to_frame()
    infected = frame.infected
    is_peak = (infected > infected.shift(1)) & (infected > infected.shift(-1)) & (infected > 1e-3)
    assert list(infected[is_peak].round(3).items())[:2] == peaks
    assert round(frame.utilisation.min(), 4) == least_u
    assert round(frame.recovered[600], 3) == recovered
    assert round(frame.wage_share.min(), 4) == least_share
    if switches:
        assert run.switch_times("lockdown").round(2).tolist() == switches
    np.testing.assert_allclose(frame[list(NAMES[:4])].sum(axis=1), 100, rtol=1e-13)
    np.testing.assert_allclose(frame.deceased, frame.recovered * 335_141 / 19.3e6, rtol=1e-12)
    np.testing.assert_allclose(frame.utilisation_deviation, 3 * frame.utilisation - 1, atol=1e-14)
    assert frame.wage_share_deviation[0] == pytest.approx(0, abs=1e-15)


@pytest.mark.long
@pytest.mark.parametrize(
    ("scenario", "changes", "same"),
    [
        ("lockdown", {"cap": 0.3, "alpha": 0.05}, {"cap": 0.3, "alpha": 0.05}),
        ("lockdown", {"lambda": 0.4, "lambda1": 1}, {"cap": 0.2, "contacts": (0.4, 1)}),
        (
            "lockdown-drop",
            {"epidemic": "sir", "drop": 0.1},
            {"sir": True, "seeds": (0, 0.35e-4), "drop": 0.1},
        ),
        (
            "lockdown-reproduction",
            {"initial_exposed": 0, "initial_infected": 1},
            {"seeds": (0, 1), "cap": 0.2, "on_reproduction": True},
        ),
        (
            "laissez-faire",
            {"s": 1.5, "m": 0.6, "r0": 3, "infectious_days": 5},
            {"s": 1.5, "m": 0.6, "gamma": 0.2, "beta0": 0.6 * 3**1.5},
        ),
    ],
)
def test_variants_match_scipy(scenario, changes, same):
    run = epijax.simulate(Flaschel.scenario(scenario).set(**changes))
    expected, switches = by_scipy(**same)
    for name in set(NAMES) & set(run.outputs):
        np.testing.assert_allclose(run[name], expected[name], rtol=2e-5, atol=1e-12, err_msg=name)
    if switches:
        np.testing.assert_allclose(run.switch_times("lockdown"), switches, atol=1e-4)


def test_reproduction_numbers():
    run = epijax.simulate(Flaschel.scenario("distancing"))
    simple = 0.7 * 1.27273 * run["utilisation"] * 7
    np.testing.assert_allclose(run["simple_reproduction_number"], simple)
    np.testing.assert_allclose(run["reproduction_number"], simple * run["susceptible"] / 100)


@pytest.mark.long
def test_a_dated_fatality_ratio_applies_to_each_days_removals():
    ratios = np.linspace(0.15, 0.02, 300)
    run = epijax.simulate(Flaschel(fatality=epijax.Series(ratios, start=0)))
    expected = np.cumsum(np.pad(ratios, (0, 300), "edge") * np.diff(run["recovered"]))
    np.testing.assert_allclose(run["deceased"][1:], expected, rtol=1e-10)


def test_the_unit_of_population_does_not_matter():
    people = epijax.simulate(Flaschel(population=6e7, initial_exposed=21))
    np.testing.assert_allclose(people["infected"], 6e5 * epijax.simulate(Flaschel())["infected"])


def test_a_cap_alone_adopts_the_lockdown_rule():
    run = epijax.simulate(Flaschel.scenario("distancing").set(cap=0.3))
    assert run.switch_times("lockdown").round(2).tolist() == REFERENCE["soft-lockdown"][-1]
    assert Flaschel().set(cap=0.3, lockdown=1).lockdown == 1


def test_a_wage_share_above_one_is_pointed_out():
    model = Flaschel(phi=0.3)
    assert "exceeds 1" in model.cautions(epijax.simulate(model).outputs)[0]


@pytest.mark.long
class TestShortRun:
    model = Flaschel.scenario("short-run")

    def test_endemic_state(self):
        steady = epijax.steady_state(self.model)
        assert round(float(steady["utilisation"]), 6) == 0.112245
        assert round(float(steady["infected"]), 5) == 1.76871
        spiral = sorted(np.round(steady.eigenvalues[:2], 7).tolist(), key=np.imag)
        assert spiral == [-0.0112245 - 0.0786818j, -0.0112245 + 0.0786818j]
        assert steady.stable

    @pytest.mark.parametrize(("margin", "spirals"), [(0.999, True), (1.001, False)])
    def test_it_spirals_below_a_threshold(self, margin, spirals):
        endemic_u = margin / 3 / (1 + 0.2 / (4 * 1.27273))
        steady = epijax.steady_state(self.model.set(gamma=1.27273 * endemic_u))
        assert np.iscomplex(steady.eigenvalues).any() == spirals

    def test_the_infection_free_state_is_a_saddle_until_distancing_is_strong(self):
        def free(contacts):
            return epijax.steady_state(self.model.set(lambda0=contacts), guess={"infected": 0})

        np.testing.assert_allclose(free(1).eigenvalues[:2], [1.27273 / 3 - 1 / 7, -0.2 / 3])
        assert [bool(free(x).stable) for x in (1, 0.34, 0.33)] == [False, False, True]


def test_more_cases_than_people_are_refused():
    with pytest.raises(epijax.InputError, match="more than the population"):
        Flaschel(initial_exposed=200)
