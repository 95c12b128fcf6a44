"""Single reports that neither the fit nor their neighbours bear out, such as mistyped ones.

A fitted spread grows to take in such a report, so its residual does not show it. Instead the log of
each report over its fitted value is compared with the median of those around it.
"""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from epijax.datasets.text import listing
from epijax.inference.observation.terms import Term
from epijax.model.base import Model

_REACH = 3  # reports on either side
_FACTOR, _DEVIATIONS = 3.0, 5.0  # that a report must be off by, both
_NORMAL_MAD = 0.6745
_LISTED = 3


def stray_reports(term: Term, mean: Float[np.ndarray, " point"], model: Model) -> str:
    """A warning that names them, the furthest first, or nothing."""
    observed, group = np.asarray(term.observed), np.asarray(term.group)
    if term.measure == "quarterly" or (observed < 0).mean() > 0.1:  # ratios need one sign
        return ""
    is_exact = np.ones(len(observed), bool) if term.limits is None else ~term.limits.censored
    is_whole, found = np.array_equal(observed[is_exact], observed[is_exact].round()), []
    for at in (np.flatnonzero(is_exact & (group == each)) for each in np.unique(group)):
        if len(at) > 2 * _REACH:
            expected, deviations = _surprises(observed[at], mean[at], is_whole)
            found += [x for x in zip(deviations, at, expected, strict=True) if x[0] > _DEVIATIONS]
    if not found:
        return ""
    dates, groups = term.dates(model), term.group_labels
    items = [
        f"{observed[at]:,.10g} on {dates[at]}{f' in {groups[at]}' if groups[at] else ''} "
        f"(about {float(f'{expected:.2g}'):,.10g} expected)"
        for _, at, expected in sorted(found, reverse=True)
    ]
    return (
        f"{len(items)} report(s) of {term.label} lie far from the fit and from their neighbours, "
        f"and may pull the estimates: {listing(items, _LISTED, longest=200)}. If they are mistyped "
        'or a backlog, correct or blank them. Or use error = "student-t", which discounts them.'
    )


def _surprises(observed: np.ndarray, mean: np.ndarray, is_whole: bool) -> tuple[np.ndarray, ...]:
    """What each report should be near, and by how many robust standard deviations it misses."""
    least = 0.5 if is_whole else 1e-3 * np.median(np.abs(observed)) + 1e-300
    seen, fitted = np.maximum(observed, 0) + least, np.maximum(mean, 0) + least
    logs = np.log(seen / fitted)
    around = sliding_window_view(np.pad(logs, _REACH, "reflect"), 2 * _REACH + 1)
    usual = np.median(np.delete(around, _REACH, axis=1), axis=1)
    misses, expected = np.abs(logs - usual), fitted * np.exp(usual)
    # Noise that is not in proportion to the level, such as that of counting, is large at low ones.
    counting = is_whole / np.sqrt(seen * expected)
    absolute = np.median(np.abs(seen - expected)) / _NORMAL_MAD / np.maximum(seen, expected)
    variance = np.maximum((np.median(misses) / _NORMAL_MAD) ** 2 + counting, absolute**2) + 1e-12
    return expected - least, (misses > np.log(_FACTOR)) * misses / np.sqrt(variance)
