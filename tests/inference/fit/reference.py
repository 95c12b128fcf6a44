"""The epidemic in plain NumPy, and synthetic data from it: answers that owe nothing to epijax."""

import datetime as dt

import numpy as np
from scipy.optimize import least_squares

import epijax

START = dt.date(2020, 3, 2)  # a Monday
DAYS, POPULATION = 140, 1e6
BREAK = 70  # position of the second segment's first day
TRUTH = {"b": [0.22, 0.07], "mu": [0.01, 0.004]}


def seird(transmission, mu, first, population):
    """Infected and deceased. The rates have the day as their first axis, and may be batches."""
    infected, recovered, deceased = (np.full(np.shape(mu[0]), float(x)) for x in first)
    susceptible, exposed = population - infected - recovered - deceased, 0
    path = [(infected, deceased)]
    for rate, death in zip(transmission[1:], mu[1:], strict=True):
        new = rate * susceptible * infected / population
        susceptible, exposed, infected, deceased = (
            susceptible - new,
            exposed + new - exposed / 3,
            infected + exposed / 3 - (0.1 + death) * infected,
            deceased + death * infected,
        )
        path.append((infected, deceased))
    return np.moveaxis(np.array(path), 1, 0)


def outbreak(b=TRUTH["b"], mu=TRUTH["mu"], breaks=(BREAK,)):
    segment = np.searchsorted(breaks, np.arange(DAYS), side="right")
    return seird(np.array(b)[segment], np.array(mu)[segment], (500, 0, 0), POPULATION)


def synthetic(rng, *, noise=0.05, weekday=None, **rates):
    """Log-normal errors on the infected, and Poisson daily deaths. The first day is exact."""
    infected, deceased = outbreak(**rates)
    errors = np.append(0, noise * rng.standard_normal(DAYS - 1))
    reported = np.diff(deceased) * (
        1 if weekday is None else np.resize(np.roll(weekday, -1), DAYS - 1)
    )
    series = {
        "infected": np.round(infected * np.exp(errors)),
        "deceased": np.append(0, np.cumsum(rng.poisson(reported))),
    }
    return epijax.Observations(START, series, POPULATION)


def problem(data, targets=None, **options):
    options = {"free": ["b", "mu"], "breaks": [START + dt.timedelta(BREAK)]} | options
    return epijax.Problem(epijax.models.GiuliMaugeri(), data=data, targets=targets, **options)


def scipy_optimum(data, lag, breaks, starts=6):
    """The lowest loss of the paper's problem that a SciPy multistart finds."""
    index = data.policy["containment"]
    eta = index.values[np.maximum((data.start - index.start).days - lag + np.arange(data.days), 0)]
    segment = np.searchsorted(
        [(b - data.start).days for b in breaks], np.arange(data.days), "right"
    )
    first = [data.series[name][0] for name in ("infected", "recovered", "deceased")]
    observed = np.concatenate([data.series["infected"], data.series["deceased"]])[:, None]

    def residuals(columns):
        kappa1, kappa2, mu = (x[segment] for x in np.split(columns, 3))
        contacts = np.maximum(1 - kappa1 * eta[:, None] - kappa2 * eta[:, None] ** 2, 0)
        paths = seird(0.456 * contacts, mu, first, data.population)
        return (np.concatenate(paths) - observed) / data.population

    def jacobian(x):
        moved = residuals(np.column_stack([x, x[:, None] + np.diag(1e-8 * scale)]))
        return (moved[:, 1:] - moved[:, :1]) / (1e-8 * scale)

    scale, rng = np.repeat([1, 1, 0.01], len(breaks) + 1), np.random.default_rng(1)
    options = {"bounds": (0, 1), "x_scale": scale, "max_nfev": 100}
    return min(
        least_squares(lambda x: residuals(x[:, None])[:, 0], start, jacobian, **options).cost
        for start in scale * rng.uniform(0.2, 0.8, (starts, len(scale)))
    )
