"""Sweeps against Numba and diffrax, and at ten million runs."""

import functools
import tempfile

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import qmc

import epijax
from benchmarks.harness import Figure, best_time, duration, run_python, speed_up
from epijax.runtime.setup import cores

RUNS = 65_536
RATES = dict.fromkeys(("kappa1", "kappa2", "mu"), 0.1)
# One day of one run as the equations are written: 6 for transmission, 3 for infections, 3 for the
# other flows, 6 to move the four stocks that matter, and 1 for the peak.
OPERATIONS = 19
FLASCHEL = {"beta0": (1.07, 1.71), "gamma": (0.1, 0.2), "delta": (0.1, 0.2), "alpha": (0.025, 0.05)}
FLASCHEL_START = [100 - 0.35e-4, 0.35e-4, 0, 0, 1 / 3, (1 / 3 + 0.25 / 3) / 0.68175]
FLASCHEL_DAYS = np.arange(601.0)


def measure():
    numba.set_num_threads(cores())
    yield from italy()
    yield flaschel()
    yield from ten_million()


def italy():
    """Each side makes its own Sobol design. Numba is handed the ranges and daily tables."""
    model, outcomes = (
        epijax.models.GiuliMaugeri.scenario("m2"),
        ["max(infected)", "final(deceased)"],
    )
    ours, result = best_time(lambda: epijax.sweep(model, RATES, outcomes, samples=RUNS), 20)
    runs, days = result.to_frame(), np.arange(2, model.days + 1)
    points = np.ascontiguousarray(runs[result.ranges.index])
    index = np.array(epijax.simulate(model, outputs=["eta"])["eta"][1:])
    segments = np.searchsorted(np.asarray(model.mu.breaks), days, "right")
    ranges = result.ranges[["lower", "upper"]].to_numpy().T

    def by_numba(kernel):
        np.testing.assert_allclose(kernel(points, index, segments), runs[outcomes], rtol=1e-9)
        return best_time(lambda: kernel(sobol(*ranges, RUNS), index, segments), 20)[0]

    peer = by_numba(numba_italy_in_blocks)
    yield speed_up("65,536 Italy runs", ours, peer, "Numba vectorised across runs", at_least=1)
    yield speed_up("The same runs", ours, by_numba(numba_italy), "Numba with a run an iteration")

    achieved, peak = RUNS * len(days) * OPERATIONS / ours / 1e9, peak_gigaflops()
    detail = f"{achieved:.0f} of {peak:.0f} GFLOP/s, the rate of a large matrix product"
    yield Figure("Their share of the float64 peak", 100 * achieved / peak, "%", detail=detail)


def sobol(lower, upper, count):
    points = qmc.Sobol(len(lower), rng=0).random(count)
    points *= upper - lower
    points += lower
    return points


@numba.njit(parallel=True, fastmath=True)
def numba_italy(points, index, segments):
    people, results = 59_641_488.0, np.empty((len(points), 2))
    for run in numba.prange(len(points)):
        rates = points[run]
        s, e, i, d, peak = people - 229, 0.0, 221.0, 7.0, 221.0
        for day in range(len(index)):
            eta, k = index[day], segments[day]
            contacts, mu = max(1 - rates[k] * eta - rates[5 + k] * eta * eta, 0.0), rates[10 + k]
            new, onsets = 0.456 / people * contacts * s * i, e / 3
            s, e, i, d = s - new, e + new - onsets, i + onsets - (0.1 + mu) * i, d + mu * i
            peak = max(peak, i)
        results[run, 0], results[run, 1] = peak, d
    return results


@numba.njit(parallel=True, fastmath=True)
def numba_italy_in_blocks(points, index, segments, size=128):
    """epijax's own layout, for this one model. It takes one pass a day where XLA takes several."""
    people, results = 59_641_488.0, np.empty((len(points), 2))
    for block in numba.prange(len(points) // size):
        rates, ones = points[block * size : (block + 1) * size].T.copy(), np.ones(size)
        s, e, i, d, peak = (people - 229) * ones, 0 * ones, 221 * ones, 7 * ones, 221 * ones
        for day in range(len(index)):
            eta, k = index[day], segments[day]
            kappa1, kappa2, mu = rates[k], rates[5 + k], rates[10 + k]
            for run in range(size):
                contacts = max(1 - kappa1[run] * eta - kappa2[run] * eta * eta, 0.0)
                new, onsets = 0.456 / people * contacts * s[run] * i[run], e[run] / 3
                deaths = mu[run] * i[run]
                now = 0.9 * i[run] + onsets - deaths
                s[run], e[run], d[run] = s[run] - new, e[run] + new - onsets, d[run] + deaths
                i[run], peak[run] = now, max(peak[run], now)
        results[block * size : (block + 1) * size] = np.column_stack((peak, d))
    return results


def peak_gigaflops(size=2048):
    """A large matrix product is the usual way to come near the peak, whatever the clock is."""
    matrix = np.random.default_rng(0).random((size, size))
    return 2 * size**3 / best_time(lambda: matrix @ matrix)[0] / 1e9


def flaschel(count=2048, checked=16):
    """diffrax gets its quickest solver and batch size, at the loosest tolerance as accurate."""
    model = epijax.models.Flaschel()
    outcomes = ["max(infected)", "min(utilisation)", "final(recovered)"]
    ours, result = best_time(lambda: epijax.sweep(model, FLASCHEL, outcomes, samples=count))
    runs = result.to_frame()
    points = runs[list(FLASCHEL)].to_numpy()
    exact = np.array([scipy_flaschel(point) for point in points[:checked]])

    def error(values):
        return np.abs(np.asarray(values)[:checked] / exact - 1).max()

    def timed(solver, batch):
        solve = diffrax_flaschel(solver, batch)
        for rtol in 10 ** np.arange(-6, -13, -0.5):
            if (own := error(solve(points, rtol))) <= error(runs[outcomes]):
                break
        ranges = np.array(list(FLASCHEL.values())).T
        seconds, _ = best_time(lambda: solve(sobol(*ranges, count), rtol), 2)
        return seconds, f"diffrax ({type(solver).__name__}, {batch or 1} at a time)", own

    choices = [(diffrax.Tsit5(), None), (diffrax.Dopri8(), None), (diffrax.Tsit5(), 16)]
    peer, name, own = min(timed(*choice) for choice in choices)
    detail = (
        f"epijax {duration(ours)} with error {error(runs[outcomes]):.0e}, "
        f"{name} {duration(peer)} with error {own:.0e}"
    )
    return Figure(f"{count:,} adaptive Flaschel runs", peer / ours, "x", detail=detail)


def flaschel_field(t, y, point):
    (s, e, i, _, u, omega), (beta0, gamma, delta, alpha) = y, point
    new, onsets = beta0 * u * s * i / 100, e / 7
    growth, pressure = delta * (1 / 3 - u) - alpha * i, 1 / 3 + 0.25 * u - 0.68175 * omega
    return [-new, new - onsets, onsets - gamma * i, gamma * i, growth * u, pressure * omega]


def scipy_flaschel(point):
    """The reference for both sides' errors."""
    problem = (flaschel_field, (0, 600), FLASCHEL_START, "DOP853", FLASCHEL_DAYS)
    y = solve_ivp(*problem, args=(point,), rtol=1e-13, atol=1e-16).y
    return y[2].max(), y[4].min(), y[3, -1]


def diffrax_flaschel(solver, batch):
    """A function of points and a tolerance, which shares the points among the cores."""

    def run(rtol, point):
        y = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda *arguments: jnp.stack(flaschel_field(*arguments))),
            solver,
            t0=0.0,
            t1=600.0,
            dt0=None,
            y0=jnp.array(FLASCHEL_START),
            args=point,
            saveat=diffrax.SaveAt(ts=FLASCHEL_DAYS),
            stepsize_controller=diffrax.PIDController(rtol, atol=1e-16),
            adjoint=diffrax.ForwardMode(),  # the plainest loop
            throw=False,
        ).ys
        return jnp.stack([y[:, 2].max(), y[:, 4].min(), y[-1, 3]])

    @functools.partial(jax.pmap, in_axes=(0, None))
    def share(points, rtol):
        return jax.lax.map(functools.partial(run, rtol), points, batch_size=batch)

    def solve(points, rtol):
        devices = jax.local_device_count()
        shares = np.resize(points, (devices, -(-len(points) // devices), points.shape[1]))
        return np.asarray(share(shares, rtol)).reshape(-1, 3)[: len(points)]

    return solve


def ten_million():
    """The whole command, with its Parquet file, its indices and its report."""

    def command(samples):
        with tempfile.TemporaryDirectory() as out:
            return run_python("-m", "epijax", "sweep", "italy", "--samples", samples, "--out", out)

    command(1000)  # fills the cache of compiled programs
    (small, _), (large, memory) = command(10**6), command(10**7)
    detail = f"`epijax sweep italy`: {duration(large)} against {duration(small)}"
    yield Figure("Time of ten million runs over one million", large / small, "x", None, 11, detail)
    yield Figure("Memory of ten million runs", memory, " MB", at_most=1500)
