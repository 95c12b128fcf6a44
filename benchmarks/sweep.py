"""Sweeps against Numba and diffrax, and at ten million runs."""

import functools
import os
import subprocess
import sys
import tempfile

import diffrax
import jax
import jax.numpy as jnp
import llvmlite.binding
import numba
import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import qmc

import epijax
from benchmarks import sweep_models as models
from benchmarks.harness import Figure, best_time, best_times, duration, run_python, speed_up
from epijax.runtime.setup import cores

RATES = dict.fromkeys(("kappa1", "kappa2", "mu"), 0.1)
BLOCKS = (64, 128, 256, 512)  # the peer gets its best
AVX2 = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2", "NUMBA_CPU_NAME": "znver3", "NUMBA_CPU_FEATURES": ""}
FLASCHEL = {"beta0": (1.07, 1.71), "gamma": (0.1, 0.2), "delta": (0.1, 0.2), "alpha": (0.025, 0.05)}
FLASCHEL_START = [100 - 0.35e-4, 0.35e-4, 0, 0, 1 / 3, (1 / 3 + 0.25 / 3) / 0.68175]
FLASCHEL_DAYS = np.arange(601.0)


def measure():
    numba.set_num_threads(cores())
    yield from against_numba()
    if is_narrowed():
        return
    if "+avx512f" in llvmlite.binding.get_host_cpu_features().flatten():
        again = "from benchmarks.harness import print_rows; print_rows('sweep')"
        subprocess.run([sys.executable, "-c", again], env=os.environ | AVX2, check=True)
    yield flaschel()
    yield from ten_million()


def against_numba():
    """epijax makes its design, and Numba is handed it, with Italy's daily tables too."""
    italy = epijax.models.GiuliMaugeri.scenario("m2")
    index = np.array(epijax.simulate(italy, outputs=["eta"])["eta"][1:])
    segments = np.searchsorted(np.asarray(italy.mu.breaks), np.arange(2, italy.days + 1), "right")
    twin = functools.partial(models.numba_italy, index, segments)
    yield from compared("Italy", italy, RATES, ["max(infected)", "final(deceased)"], 2**18, twin)
    outcomes = ["max(i)", "final(r)"]
    for name, model, runs, twin in [
        ("three states over 2,000 days", models.Sirs(), 2**18, models.numba_sirs),
        ("16 ages", models.AgeSeir(), 2**15, models.numba_age_seir),
    ]:
        rates = {x: 0.3 for x in ("beta", "sigma", "gamma", "waning") if hasattr(model, x)}
        yield from compared(name, model, rates, outcomes, runs, twin)


def compared(name, model, vary, outcomes, runs, twin):
    sweep = functools.partial(epijax.sweep, model, vary, outcomes, samples=runs)
    table = (result := sweep()).to_frame()
    points = np.ascontiguousarray(table[result.ranges.index])
    np.testing.assert_allclose(twin(points, BLOCKS[0]), table[outcomes], rtol=1e-8)
    twins = [functools.partial(twin, points, size) for size in BLOCKS]
    (ours, _), (rough, single), *peers = best_times(
        sweep, functools.partial(sweep, precision="float32"), *twins, rounds=10
    )
    assert not single.warnings, single.warnings
    what = f"{runs:,} runs of {name}" + ", with AVX2" * is_narrowed()
    peer = min(seconds for seconds, _ in peers)
    yield speed_up(what, ours, peer, "Numba vectorised across runs", at_least=1)
    yield speed_up("The same in float32", rough, ours, "in float64", at_least=1.5)


def is_narrowed():
    return AVX2["XLA_FLAGS"] in os.environ.get("XLA_FLAGS", "")


def sobol(lower, upper, count):
    points = qmc.Sobol(len(lower), rng=0).random(count)
    points *= upper - lower
    points += lower
    return points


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
