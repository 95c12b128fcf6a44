"""The equilibrium of Eichenbaum, Rebelo and Trabandt, against CasADi with sparse Newton."""

import casadi
import jax
import numpy as np
from scipy.sparse.linalg import splu

import epijax
from benchmarks.economy import program_bytes
from benchmarks.harness import Figure, best_time, duration, speed_up
from epijax.models import Eichenbaum
from epijax.models.eichenbaum.households import NORMAL_CONSUMPTION, NORMAL_HOURS, REMOVAL, WEEKS

WIDTH = 14
INFECTED, VALUE_S, VALUE_I = 8, 11, 12
STEP_TOLERANCE = 1e-7

simulate = jax.jit(epijax.simulate)


def casadi_system(model):
    """The unknowns, the weekly taxes, the residuals, and the plain SIR path as a first guess.

    A week has c (3) and n (3) as shares of normal, the rebate, next week's stocks (4), and the
    values (3) less that of a life without the epidemic.
    """
    names = ("phi", "ifr", "kappa", "cure", "vaccine", "share_consumption", "share_work")
    phi, ifr, kappa, dc, dv, shop, work = (float(getattr(model, name)) for name in names)
    beta, weeks = float(model.annual_discount) ** (1 / WEEKS), model.periods
    b, seed = float(model.calibration()["transmission"]), float(model.initial_infected)
    pir, pid = REMOVAL * (1 - ifr), REMOVAL * ifr
    healthy = (np.log(NORMAL_CONSUMPTION) - 0.5) / (1 - beta)
    ill = (np.log(phi) - beta * (1 - dc) * pid * healthy) / (1 - (1 - dc) * beta * (1 - REMOVAL))
    x, mu = casadi.SX.sym("x", WIDTH, weeks), casadi.SX.sym("mu", weeks)
    stocks = casadi.horzcat(casadi.DM([1 - seed, seed, 0, 0]), x[7:11, :-1])
    ahead = casadi.horzcat(x[11:, 1:], casadi.DM([0, (1 - dc) ** weeks * ill, 0]))
    cs, ci, cr, ns, ni, nr, g, s1, i1, r1, d1, us, ui, ur = casadi.vertsplit(x)
    (s, i, r, d), (us1, ui1, ur1) = casadi.vertsplit(stocks), casadi.vertsplit(ahead)
    price, m, spared = 1 + mu.T, pid + kappa * i**2, (1 - dv) * us1 + dv * ur1
    tau, loss = b * i * (shop * cs * ci + work * ns * ni + 1 - shop - work), beta * (ui1 - spared)
    uncured = (1 - pir - m) * ui1 + pir * ur1 - m * healthy

    def utility(c, n):
        return casadi.log(c) + (1 - n**2) / 2

    residuals = casadi.vertcat(
        price * cs - ns - g,
        price * ci - phi * ni - g,
        price * cr - nr - g,
        (1 / cs + loss * shop * b * i * ci) / price + loss * work * b * i * ni - ns,
        phi / (price * ci) - ni,
        1 / (price * cr) - nr,
        mu.T * (s * cs + i * ci + r * cr) - g * (s + i + r),
        s - tau * s - s1,
        i + tau * s - (pir + m) * i - i1,
        r + pir * i - r1,
        d + m * i - d1,
        utility(cs, ns) + beta * ((1 - tau) * spared + tau * ui1) - us,
        utility(ci, ni) + beta * ((1 - dc) * uncured + dc * ur1) - ui,
        utility(cr, nr) + beta * ur1 - ur,
    )
    guess, (s, i, r, d) = [], (1 - seed, seed, 0, 0)
    for _ in range(weeks):
        s, i, r, d = s - b * i * s, i + (b * s - REMOVAL) * i, r + pir * i, d + pid * i
        guess += [1, phi, 1, 1, 1, 1, 0, s, i, r, d, 0, ill, 0]
    return casadi.vec(x), mu, casadi.vec(residuals), np.array(guess)


def casadi_solver(model):
    """A function that gives the path. Calibration and the first guess are not in its time.

    It has the paper's 14 equations a week. epijax's model puts the budgets into the other 11.
    """
    x, mu, residuals, guess = casadi_system(model)
    residuals = casadi.substitute(residuals, mu, casadi.DM.zeros(mu.shape))
    slopes = casadi.jacobian(residuals, x)
    jacobian = casadi.DM.ones(slopes.sparsity()).sparse()
    # CasADi writes straight into these arrays, which is its quickest way.
    buffer, evaluate = casadi.Function("system", [x], [residuals, slopes]).buffer()
    path, values = guess.copy(), np.zeros_like(guess)

    def solve():
        buffer.set_arg(0, memoryview(path))
        buffer.set_res(0, memoryview(values))
        buffer.set_res(1, memoryview(jacobian.data))
        path[:], step = guess, np.inf
        while np.abs(step).max() > STEP_TOLERANCE:
            evaluate()
            # The matrix is banded as it stands, so a search for a better order only costs time.
            step = splu(jacobian, permc_spec="NATURAL").solve(values)
            path[:] -= step
        return path.reshape(-1, WIDTH)

    return solve


def measure():
    model = Eichenbaum()
    ours, run = best_time(lambda: simulate(model), repeats=200)
    peer, path = best_time(casadi_solver(model), repeats=30)
    np.testing.assert_allclose(run["infected"][1:], path[:-1, INFECTED], rtol=1e-9)
    hours = (1 - run["infected"][0]) * path[0, 3] + model.phi * run["infected"][0] * path[0, 4]
    np.testing.assert_allclose(run["hours"][0], NORMAL_HOURS * hours, rtol=1e-12)
    what = "Two-way equilibrium, 250 weeks (epijax's time includes calibration and first guess)"
    yield speed_up(what, ours, peer, "CasADi with SciPy's sparse LU", at_least=5)

    longer = model.set(days=10 * model.days)
    slower, run = best_time(lambda: simulate(longer), repeats=50)
    assert run.ok
    detail = f"{duration(ours)} to {duration(slower)}"
    yield Figure("Ten times the weeks: time", slower / ours, "x", at_most=12, detail=detail)
    small, large = program_bytes(model), program_bytes(longer)
    detail = f"{small / 1e6:.2g} MB to {large / 1e6:.2g} MB of buffers"
    yield Figure("Ten times the weeks: memory", large / small, "x", at_most=12, detail=detail)
