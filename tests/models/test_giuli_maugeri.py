import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

import epijax
from epijax.model.quarters import quarterly_growth, quarters
from epijax.models import GiuliMaugeri

POPULATION = 59_641_488
COMPARTMENTS = ("susceptible", "exposed", "infected", "recovered", "deceased")
ECONOMY = ("employment", "hours_per_worker", "hours", "output", "consumption", "investment", "wage")


def run(scenario, **changes):
    outputs = epijax.simulate(GiuliMaugeri.scenario(scenario).set(**changes)).outputs
    return jax.tree.map(np.asarray, outputs)


def largest(out, name, digits=2):
    path = out[f"{name}_deviation"]
    return round(100 * path[np.abs(path).argmax()], digits)


def peak(infected, after=0):
    return round(infected[after:].max()), 1 + after + infected[after:].argmax()


def test_m0():
    out = run("m0")
    expected = [-31.25, 18.79, -18.33, -12.18, -7.10, -26.90, 7.52]
    assert [largest(out, name) for name in ECONOMY] == expected
    assert peak(out["infected"]) == (17_286_116, 82)
    assert round(out["deceased"][-1]) == 9_738_509
    np.testing.assert_allclose(sum(out[name] for name in COMPARTMENTS), POPULATION, rtol=1e-10)


@pytest.mark.parametrize(
    ("alpha", "expected"),
    [
        (0.3, [-24.30, 13.86, -13.81, -9.13, -5.19, -20.56, 5.43]),
        (0.7, [-48.29, 33.24, -31.10, -21.32, -12.74, -46.22, 14.20]),
    ],
)
def test_m1(alpha, expected):
    out = run("m1", alpha=alpha)
    assert [largest(out, name) for name in ECONOMY] == expected
    assert peak(out["infected"]) == (3_633_869, 88)
    assert peak(out["infected"], after=160) == (2_812_793, 205)
    assert round(out["deceased"][-1]) == 8_766_867
    np.testing.assert_allclose(sum(out[name] for name in COMPARTMENTS), POPULATION, rtol=1e-10)


def test_lockdown_costs_more_than_the_epidemic_above_the_published_alpha():
    # The troughs cross at 0.4134, so 0.415 is the first multiple of 0.005 to cost more.
    trough = run("m0")["output"].min()
    assert run("m1", alpha=0.415)["output"].min() < trough < run("m1", alpha=0.41)["output"].min()


def test_disutility_weights_are_derived():
    thumb, optimiser = map(float, GiuliMaugeri().disutility_weights())
    assert (round(thumb, 10), round(optimiser, 5)) == (1.6, 0.88435)


@pytest.mark.parametrize("changes", [{}, {"phi": 0.5, "lambda": 0.3, "theta": 1, "delta": 1e-3}])
def test_with_nobody_infected_the_economy_stays_at_rest(changes):
    out = run("m0", initial_infected=0, **changes)
    np.testing.assert_allclose([out[f"{name}_deviation"] for name in ECONOMY], 0, atol=1e-10)
    np.testing.assert_allclose(out["hours"], 1 / 3)


def test_the_printed_discount_factor_is_a_misprint():
    assert largest(run("m0", beta=0.9992), "investment", 0) == -75


def consumption_by_scipy(employment):
    """The economy written out again, and solved by sparse Newton with complex-step derivatives."""
    phi, delta, share, rho = 0.64, 2.74e-4, 0.8, 0.0404 / 365
    z = rho * (1 - phi) / (phi * (1 - share) * (rho + delta))
    capital = ((1 - phi) / (rho + delta)) ** (1 / phi) / 3
    rest = np.array([capital, phi * (3 * capital) ** (1 - phi) * (1 + z) / 3, 1 / 3])
    n = np.append(employment, 1)
    thumb = 1 - (1 + 2 / (1.6 * n)) ** -0.5

    def economy(x):
        k = np.append(capital, x[::3])
        cp, hp = np.append(x[1::3], rest[1]), np.append(x[2::3], rest[2])
        h = n * ((1 - share) * hp + share * thumb)
        y = k ** (1 - phi) * h**phi
        c = (1 - share) * cp + share * phi * y / h * n * thumb
        labour = phi * y / h - 1.6 / (1 + z) * cp * ((1 - hp) ** -2 - 1) / (2 * hp)
        saving = k[1:] - ((1 - delta) * k + y - c)[:-1]
        euler = cp[1:] / cp[:-1] - (1 + (1 - phi) * y / k - delta)[1:] / (1 + rho)
        return np.stack([labour[:-1], saving, euler], axis=1).ravel(), c

    x = np.tile(rest, len(employment))
    index = np.arange(x.size)
    # An equation sees nine neighbouring unknowns, so every ninth can be perturbed at once.
    first = index // 3 * 3 - 3
    columns = np.array([first + (colour - first) % 9 for colour in range(9)])
    rows, inside = np.tile(index, (9, 1)), (columns >= 0) & (columns < x.size)
    for _ in range(5):
        slopes = np.array([economy(x + 1e-30j * (index % 9 == j))[0].imag for j in range(9)])
        jacobian = csc_array((1e30 * slopes[inside], (rows[inside], columns[inside])))
        x -= spsolve(jacobian, economy(x)[0])
    return economy(x)[1][:-1]


@pytest.mark.long
def test_a_longer_horizon_against_scipy():
    out = run("m0", tail=15_000)
    expected = consumption_by_scipy(np.append(out["employment"], np.ones(15_000)))
    np.testing.assert_allclose(out["consumption"], expected[:732], rtol=1e-10)
    assert (largest(out, "consumption"), largest(out, "investment")) == (-7.15, -26.73)


def test_nobody_at_work_is_infeasible():
    with pytest.raises(
        epijax.ComputationError, match="'capital accumulation' is undefined on day 61"
    ):
        run("m1", alpha=1, eta=1)


@pytest.mark.long
def test_adaptive_solver_against_scipy():
    def seird(t, y, contacts):
        s, e, i, _, _ = y
        new = 0.456 * contacts * s * i / POPULATION
        return [-new, new - e / 3, e / 3 - 0.12 * i, 0.1 * i, 0.02 * i]

    # The step to day t + 1 has the policy of day t + 1, so the lockdown acts from 60 to 160.
    expected = [[POPULATION - 229, 0, 221, 1, 7]]
    for start, end, contacts in [(1, 60, 1), (60, 160, 1 - 0.8 * 0.8), (160, 300, 1)]:
        settings = {"t_eval": np.arange(start, end) + 1, "rtol": 1e-12, "atol": 1e-9}
        solved = solve_ivp(seird, (start, end), expected[-1], "DOP853", args=[contacts], **settings)
        expected.extend(solved.y.T)
    model = GiuliMaugeri.scenario("m1").set(solver="adaptive", days=300)
    out = epijax.simulate(model, outputs=COMPARTMENTS)
    found = np.stack([out[name] for name in COMPARTMENTS], axis=1)
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    np.testing.assert_allclose(found.sum(axis=1), POPULATION, rtol=1e-10)


@pytest.fixture(scope="module")
def m2():
    return epijax.simulate(GiuliMaugeri.scenario("m2"))


@pytest.mark.real_data
def test_m2_employment_and_restrictions(m2):
    assert largest(jax.tree.map(np.asarray, m2.outputs), "employment") == -50.77
    assert round(100 * float(m2["chi"].max()), 2) == 88.33
    assert str(m2.dates[m2["chi"].argmax()]) == "2020-04-12"


@pytest.mark.real_data
def test_m2_against_the_surveillance_data(m2):
    observed = epijax.datasets.italy().series
    errors = np.array([m2[name] - observed[name] for name in ("infected", "deceased")])
    assert round(0.5 * np.sum((errors / POPULATION) ** 2), 10) == 0.0059172426
    breaks = np.array(["2020-07-22", "2021-02-20", "2021-07-13", "2021-10-23"], "M8[D]")
    waves = np.split(errors, np.searchsorted(m2.dates, breaks), axis=1)
    assert np.round([np.sqrt(np.mean(wave**2, axis=1)) for wave in waves]).T.tolist() == [
        [30_793, 78_548, 83_080, 60_986, 559_911],
        [9_410, 7_342, 14_070, 13_645, 11_038],
    ]


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "expected", "rmse"),
    [
        ("hours", [-6.25, -13.17, 19.24, -1.41, 0.29, 2.40, 0.20, -0.42], 1.86),
        ("output", [-4.15, -8.91, 11.95, -0.96, 0.10, 1.48, 0.11, -0.29], 2.07),
        ("consumption", [-2.29, -5.19, 6.67, -0.57, 0.00, 0.79, 0.05, -0.17], 4.59),
        ("investment", [-9.53, -20.54, 31.71, -2.12, 0.43, 3.59, 0.27, -0.67], 3.37),
    ],
)
def test_m2_quarterly_growth(m2, accounts, name, expected, rmse):
    growth = np.asarray(quarterly_growth(m2, name))
    assert np.round(growth, 2).tolist() == expected
    levels = np.array([accounts[name][q] for q in ["2019Q4", *quarters(m2.start_date, 732)]])
    assert round(np.sqrt(np.mean((growth - 100 * np.diff(levels) / levels[:-1]) ** 2)), 2) == rmse


@pytest.fixture(scope="module")
def accounts(data_file):
    path = data_file("accounts/national_accounts_quarterly.csv")
    return epijax.datasets.load(accounts=path).quarterly
