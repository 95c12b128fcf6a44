"""The Italian fit against SciPy on a Numba model, and the whole command against its imports."""

import tempfile

import numba
import numpy as np
from scipy.optimize import least_squares

import epijax
from benchmarks.harness import Figure, best_time, duration, run_python, speed_up

OPTIMUM = 0.0044537


@numba.njit(fastmath=True)
def residuals(x, eta, segment, infected, deceased):
    population, days = 59_641_488.0, len(eta)
    s, e, i, d = population - 229, 0.0, 221.0, 7.0
    errors = np.zeros(2 * days)
    for t in range(1, days):
        kappa1, kappa2, mu = x[segment[t]], x[5 + segment[t]], x[10 + segment[t]]
        new = 0.456 * max(1 - kappa1 * eta[t] - kappa2 * eta[t] ** 2, 0.0) * s * i / population
        s, e, i, d = s - new, e + new - e / 3, i + e / 3 - (0.1 + mu) * i, d + mu * i
        errors[t], errors[days + t] = (i - infected[t]) / population, (d - deceased[t]) / population
    return errors


def warm_fit():
    problem = epijax.load_problem("italy")
    model, series = problem.model, problem.data.series
    eta = np.array(epijax.simulate(model, outputs=["eta"])["eta"])
    segment = np.searchsorted(np.array(model.mu.breaks), np.arange(1, model.days + 1), "right")
    scale = np.repeat([1, 1, 0.01], 5)
    options = {
        "bounds": (0, 1),
        "x_scale": scale,
        "args": (eta, segment, series["infected"], series["deceased"]),
    }
    starts = scale * np.random.default_rng(0).random((32, 15))

    ours, losses = best_time(lambda: epijax.fit(problem, starts=starts).losses)
    peer, costs = best_time(
        lambda: [least_squares(residuals, x, **options).cost for x in starts], 3
    )
    yield speed_up(
        "Fit of Italy, 32 starts", ours, peer, "SciPy least_squares on Numba", at_least=3
    )
    reached = int(np.sum(np.array(costs) <= OPTIMUM))
    yield Figure(
        "Starts that reach the optimum",
        np.sum(losses <= OPTIMUM),
        at_least=reached,
        detail=f"SciPy: {reached} of the same 32",
    )


def whole_command():
    with tempfile.TemporaryDirectory() as folder:
        command = ("-m", "epijax", "fit", "italy", "--out", folder)
        imports = ("-c", "import jax, diffrax, pandas, matplotlib.pyplot")
        run_python(*command)  # fills the compilation cache
        ours, peer = np.min(
            [(run_python(*command), run_python(*imports)) for _ in range(3)], axis=0
        )
        detail = f"{duration(ours[0])} against {duration(peer[0])}"
        yield Figure(
            "`epijax fit italy` over importing JAX, diffrax, pandas and pyplot",
            ours[0] / peer[0],
            "x",
            at_most=4,
            detail=detail,
        )
        yield Figure("Its peak memory", ours[1], " MB", at_most=1000)
        seconds, _ = run_python(*command, "--breaks", "auto", "--segments", 5)
        yield Figure("`epijax fit italy --breaks auto --segments 5`", seconds, " s", at_most=60)


def measure():
    yield from warm_fit()
    yield from whole_command()
