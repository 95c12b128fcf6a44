"""The paper's fit as a researcher would script it, with Numba and SciPy and without epijax.

    python benchmarks/italy_script.py DATA_FOLDER --out FOLDER

It has an exact, compiled Jacobian, and shares its 32 starts among the cores.
"""

import functools
import multiprocessing
import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each core has starts of its own

import numba
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

OPTIMUM = 0.0044537
POPULATION = 59_641_488.0
DATES = pd.date_range("2020-02-24", "2022-02-24")
BREAKS = pd.to_datetime(["2020-07-22", "2021-02-20", "2021-07-13", "2021-10-23"])
LAG = pd.Timedelta(days=33)
SCALE = np.repeat([1, 1, 0.01], 5)
STARTS = SCALE * np.random.default_rng(0).random((32, 15))
# Each part of the modified stringency index, with its highest level.
PARTS = {
    "c2_workplace_closing": 3,
    "c5_close_public_transport": 2,
    "c6_stay_at_home_requirements": 3,
    "c7_movementrestrictions": 2,
    "c8_internationaltravel": 4,
}


@numba.njit(fastmath=True, cache=True)
def residuals(x, eta, segment, infected, deceased):
    days = len(eta)
    s, e, i, d = POPULATION - 229, 0.0, 221.0, 7.0
    errors = np.zeros(2 * days)
    for t in range(1, days):
        kappa1, kappa2, mu = x[segment[t]], x[5 + segment[t]], x[10 + segment[t]]
        new = 0.456 * max(1 - kappa1 * eta[t] - kappa2 * eta[t] ** 2, 0.0) * s * i / POPULATION
        s, e, i, d = s - new, e + new - e / 3, i + e / 3 - (0.1 + mu) * i, d + mu * i
        errors[t], errors[days + t] = (i - infected[t]) / POPULATION, (d - deceased[t]) / POPULATION
    return errors


@numba.njit(fastmath=True, cache=True)
def jacobian(x, eta, segment, infected, deceased):
    """Forward sensitivities. The stocks are shares of the population."""
    days = len(eta)
    s, e, i = 1 - 229 / POPULATION, 0.0, 221 / POPULATION
    ds, de, slopes = np.zeros(15), np.zeros(15), np.zeros((2 * days, 15))
    for t in range(1, days):
        k = segment[t]
        rate, mu = 0.456 * max(1 - x[k] * eta[t] - x[5 + k] * eta[t] ** 2, 0.0), x[10 + k]
        by_kappa1 = -0.456 * eta[t] * s * i * (rate > 0)
        for j in range(15):
            di = slopes[t - 1, j]
            dnew = rate * (ds[j] * i + s * di) + by_kappa1 * ((j == k) + (j == 5 + k) * eta[t])
            ddeaths = mu * di + (j == 10 + k) * i
            slopes[t, j] = 0.9 * di + de[j] / 3 - ddeaths
            slopes[days + t, j] = slopes[days + t - 1, j] + ddeaths
            ds[j], de[j] = ds[j] - dnew, de[j] + dnew - de[j] / 3
        new = rate * s * i
        s, e, i = s - new, e + new - e / 3, i + e / 3 - (0.1 + mu) * i
    return slopes


def descend(data, start):
    found = least_squares(residuals, start, jacobian, bounds=(0, 1), x_scale=SCALE, args=data)
    return found.cost, found.x


def tracker(folder, name):
    row = pd.read_csv(folder / "oxcgrt" / f"{name}.csv", index_col=1).loc["ITA"].iloc[2:]
    return pd.Series(row.to_numpy(float), pd.to_datetime(row.index, format="%d%b%Y"))


def modified_stringency(folder):
    total = 0
    for name, highest in PARTS.items():
        level = tracker(folder, name)
        flag = 1 if name.startswith("c8") else tracker(folder, f"{name[:2]}_flag").fillna(0)
        total += (level - 0.5 * (1 - flag)).clip(lower=0) / highest
    return total[DATES] / len(PARTS)


def read(folder):
    """The arguments of `residuals`."""
    counts = pd.read_csv(folder / "icpd" / "dpc-covid19-ita-andamento-nazionale.csv")[: len(DATES)]
    eta = tracker(folder, "containment_health_index")[DATES - LAG].to_numpy() / 100
    infected, deceased = (np.array(counts[name], float) for name in ("totale_positivi", "deceduti"))
    return eta, BREAKS.searchsorted(DATES, "right"), infected, deceased


def draw(path, data, best, stringency):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 8), layout="constrained")
    *panels, policy = figure.subplots(3, sharex=True)
    errors = POPULATION * residuals(best, *data).reshape(2, -1)
    for axes, name, seen, error in zip(
        panels, ("infected", "deceased"), data[2:], errors, strict=True
    ):
        axes.plot(DATES, seen, ".", DATES, seen + error)
        axes.set_ylabel(name)
    policy.plot(DATES, data[0], label="containment, lagged")
    policy.plot(DATES, stringency, label="modified stringency")
    policy.legend()
    figure.savefig(path)


def main(folder, out):
    data = read(folder)
    residuals(STARTS[0], *data), jacobian(STARTS[0], *data)  # compiled once, before the fork
    with multiprocessing.get_context("fork").Pool() as pool:
        fits = pool.map(functools.partial(descend, data), STARTS, chunksize=1)
    loss, best = min(fits, key=lambda fit: fit[0])
    assert 0.9999 * OPTIMUM < loss <= OPTIMUM, loss
    print(loss, best)
    out.mkdir(exist_ok=True)
    draw(out / "fit.png", data, best, modified_stringency(folder))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[3]))
