"""A target's own values: its error's spread, and its share, delay and weekday factors."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from epijax.datasets.observations import Observations
from epijax.inference.binding import root_mean_square
from epijax.inference.laws import Family, log_normal
from epijax.inference.layout import Layout, Quantity
from epijax.inference.likelihoods import Normal, Squares
from epijax.inference.reporting import (
    Delay,
    Drifting,
    Estimated,
    Fixed,
    Reporting,
    Source,
    Weekdays,
    gamma_weights,
)
from epijax.inference.targets import Target
from epijax.inference.terms import Term
from epijax.inference.timeline import Timeline
from epijax.inference.walks import Walk
from epijax.model.axes import Axis, Dims
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError

_BLOCK = 16
_TAIL = 4  # means; a gamma delay is longer for one event in 10,000


def reporting_of(
    target: Target, layout: Layout, timeline: Timeline, data: Observations, under_way: bool
) -> tuple[Reporting, np.ndarray]:
    """How the target is reported, and the part of each time's reports that is of earlier events."""

    def source(role: str, given: Any, quantity: Quantity, dims: Dims = ()) -> Source:
        name = f"{target.label} {role}"
        if not isinstance(given, Walk):
            is_free = given is True or given == "estimate"
            return (
                Estimated(layout.add(name, quantity, dims)) if is_free else Fixed(as_floats(given))
            )
        every = max(given.every, timeline.step or 0)
        knots = np.arange(max(math.ceil(timeline.ages[-1] / every), 1) + 1)
        site = layout.add(name, quantity, (Axis.plain(len(knots)), *dims))
        layout.walk(site.name, given)
        joins = np.maximum(1 - np.abs(timeline.ages[:, None] / every - knots), 0)
        return Drifting(site, as_floats(joins))

    share = weekdays = delay = None
    unseen = np.zeros(len(timeline.times))
    if target.share != 1:
        share = source("share", target.share, Quantity((0, 1), (0.05, 1), Family("Uniform", 0, 1)))
    if target.delay != 0:
        if timeline.step is None:
            raise InputError(f"A delay in {target.output} needs dates, or reports at whole times.")
        usual = Quantity((0.1, 42.0), (2.0, 21.0), log_normal(7.0, 1.0))
        mean, lags, weights = _delay(source("delay", target.delay, usual), layout, timeline.step)
        delay = Delay(mean, lags, as_floats(timeline.step), jax.device_put(np.bool_(under_way)))
        later = under_way * (1 - np.cumsum(weights))[: len(unseen) - 1]
        unseen[: len(later) + 1] = np.append(float(under_way), later)
    if target.weekday:
        if data.start is None or timeline.step != 1:
            raise InputError(f"Weekday effects on {target.output} need reports dated by day.")
        given = (
            np.log(target.weekday).tolist() if isinstance(target.weekday, tuple) else target.weekday
        )
        usual = Quantity((-np.inf, np.inf) if isinstance(given, Walk) else (-5, 5), (-0.1, 0.1))
        logs = source(
            "weekday", given, usual._replace(law=Family("Normal", 0, 0.5)), (Axis.plain(6),)
        )
        days = (data.start.weekday() + timeline.origin + timeline.ages).astype(int) % 7
        weekdays = Weekdays(logs, days)
    return Reporting(share, delay, weekdays), unseen


def with_spread(term: Term, target: Target, layout: Layout) -> Term:
    """The term with its error model's parameters, fixed or in the vector."""
    sources: list[Fixed | Estimated] = []
    for role in term.error.parameters:
        if role == "spread" and target.sd is not None:
            sources.append(Fixed(as_floats(target.sd)))
            continue
        if role == "memory":
            # A light tail: to errors that last for years, a constant miss is as good as none.
            usual = Quantity((0.1, 365.0), (3.0, 30.0), Family("Gamma", 2, 0.15))
        elif isinstance(term.error, Normal):
            role, unit = "sd", _unit(term)
            ranges = (1e-9 * unit, 1e4 * unit), (0.03 * unit, unit)
            usual = Quantity(*ranges, log_normal(0.3 * unit, 2.0), log=True)
        else:
            usual = Quantity((1e-3, 10.0), (0.3, 1.0), log_normal(0.3, 2.0))
        sources.append(Estimated(layout.add(f"{term.label} {role}", usual)))
    return dataclasses.replace(term, spread=tuple(sources))


def as_likelihood(term: Term, layout: Layout) -> Term:
    """Squared errors as normal ones of unknown spread. A weight would only rescale that."""
    if term.error.is_likelihood:
        return term
    error = Normal(Squares(as_floats(1)) if isinstance(term.error, Squares) else term.error)
    term = dataclasses.replace(term, error=error, weights=as_floats(np.asarray(term.weights) > 0))
    unit = _unit(term)
    usual = Quantity(
        (1e-9 * unit, 100 * unit), (0.1 * unit, 0.5 * unit), log_normal(0.3 * unit, 2.0), True
    )
    return dataclasses.replace(term, spread=(Estimated(layout.add(f"{term.label} spread", usual)),))


def _unit(term: Term) -> float:
    """The size of the data, on the scale of their normal errors."""
    return 1.0 if term.error.unit is not None else root_mean_square(term.observed)


def _delay(source: Source, layout: Layout, step: float) -> tuple[Source, int | None, np.ndarray]:
    """A `Delay`'s source and lags, and its weights at a typical mean."""
    if not isinstance(source, Fixed):
        at = source.site.span
        if np.isinf(longest := layout.space.bounds[1, at].max()):
            raise InputError(f"{source.site.name} needs a finite upper bound.")
        lags = math.ceil((_TAIL - 1) * longest / step) + 2
        weights = gamma_weights(np.asarray(layout.space.present[at].mean() / step), lags)
        return source, lags, np.asarray(weights)
    given = np.asarray(source.value)
    if given.ndim:  # by day, which are shared out between the steps around them
        steps = np.arange(math.ceil((len(given) - 1) / step) + 1)
        shares = np.maximum(1 - np.abs(np.arange(len(given)) / step - steps[:, None]), 0)
        weights = shares @ given / given.sum()
    else:
        # Whole blocks of lags, so that a slightly different mean compiles nothing new.
        count = _BLOCK * math.ceil((_TAIL * given / step + 2) / _BLOCK)
        weights = gamma_weights(np.asarray(given / step), count)
    return Fixed(as_floats(weights)), None, np.asarray(weights)
