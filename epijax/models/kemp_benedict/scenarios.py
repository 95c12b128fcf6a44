"""The paper's nine runs. Day 0 is 29 November 2019."""

import datetime as dt
from functools import partial
from typing import Any

from epijax.model.schedules import Ramp

START = dt.date(2019, 11, 29)
INTERVENTION = 120
"""28 March 2020."""
REOPENING = 199
"""15 June 2020."""

phased_in = partial(Ramp, start=INTERVENTION, end=600, duration=31)

_DISTANCING = {"distancing": 0.75}
# Elective care resumes when distancing ends.
_REOPENED = _DISTANCING | {"distancing.end": REOPENING, "postponed_care.end": REOPENING}
_TRACING = {"isolation": 0.9}
_U10 = {"macro": True, "benefits": 0.1}

SCENARIOS: dict[str, dict[str, Any]] = {
    "baseline": {},
    "iv": {"visible_isolation": 1},
    "ii90": _TRACING,
    "sd75": _DISTANCING,
    "sd75-end": _REOPENED,
    "macro-ii90-u10": _U10 | _TRACING,
    "macro-sd75-u10": _U10 | _DISTANCING,
    "macro-sd75-u100": _U10 | _DISTANCING | {"benefits": 1},
    "macro-sd75-ii90-u10": _U10 | _REOPENED | _TRACING | {"isolation.start": REOPENING},
}
