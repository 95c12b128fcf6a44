"""Made-up rows, and what was read from them."""

import datetime as dt

import numpy as np


def dated(*columns, start="2021-03-14", step=1):
    first = dt.date.fromisoformat(start)
    rows = enumerate(zip(*columns, strict=True))
    return [(first + dt.timedelta(step * at), *cells) for at, cells in rows]


def levels(data, name):
    values = data.series[name]
    return values[np.isfinite(values)].tolist()


def dates(data, name):
    return [data.when(time) for time in data.reports(name).end]


def counts(data, name):
    """Each count with the length of its interval."""
    found = data.reports(name).counts()
    return list(zip(found.values.tolist(), (found.end - found.start).tolist(), strict=True))


def noted(data, *words):
    return any(all(word in note for word in words) for note in data.notes)
