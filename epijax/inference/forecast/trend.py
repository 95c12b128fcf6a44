"""The prior on the drift: how the leading series' growth persists, turns and follows the year.

With g the weekly growth of the logarithm that the places have in common, and h its height above
its usual level, the next week's growth is

    persistence g - turning (last week's g) - pull max(h, 0) + lift max(-h, 0) + rise + season

plus a shock. A place's departure from the common path follows a like rule, without the year.
Behaviour, immunity and variants all act through these few numbers, as no model has all of them.
"""

import dataclasses

import numpy as np

from epijax.runtime.errors import InputError

NEW_YEAR = np.arange(-14, 22, 7)
"""The last days of the weeks that have a growth of their own, from 1 January."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trend:
    """How the leading series' weekly growth moves. The defaults are only a starting point.

    Attributes:
        persistence: The part of this week's growth that the next one keeps.
        turning: The part of last week's growth that it gives up.
        pull: What growth loses for each unit of the logarithm above its usual level.
        lift: What it gains for each unit below.
        rise: What it gains in any week.
        season: What it gains on 1 January and on 2 April, on a wave with a period of a year.
        new_year: What it gains in the weeks to 18 and 25 December, and to 1, 8, 15 and 22 January.
        own_persistence: As `persistence`, for a place's departure from the places' common path.
        own_turning: As `turning`, for that departure.
        own_pull: What its growth loses for each unit by which it exceeds the usual departure.
        shock: The scale of a week's unforeseen change of growth.
        learn: Whether each origin learns these from its past. If not, they hold as given.
    """

    persistence: float = 0.95
    turning: float = 0.22
    pull: float = 0.03
    lift: float = 0.02
    rise: float = 0.0
    season: tuple[float, ...] = (0.0, 0.0)
    new_year: tuple[float, ...] = (0.0,) * len(NEW_YEAR)
    own_persistence: float = 0.6
    own_turning: float = 0.0
    own_pull: float = 0.03
    shock: float = 0.1
    learn: bool = True

    def __post_init__(self) -> None:
        for name in (x.name for x in dataclasses.fields(self) if x.name != "learn"):
            given, shape = np.asarray(getattr(self, name)), np.shape(getattr(Trend, name))
            if given.shape != shape or given.dtype.kind not in "fi" or not np.isfinite(given).all():
                wanted = f"{shape[0]} numbers" if shape else "a number"
                raise InputError(f"The trend's {name} must be {wanted}, not {getattr(self, name)}.")
        if not self.shock > 0:
            raise InputError(f"The trend's shock must be above 0, not {self.shock}.")
        for prefix in ("", "own_"):
            if not fades(getattr(self, f"{prefix}persistence"), getattr(self, f"{prefix}turning")):
                raise InputError(
                    f"With this {prefix}persistence and {prefix}turning, the trend's growth would "
                    "run away. Keep their difference at most 1, and turning from -1 to 1."
                )


def fades(persistence: float, turning: float) -> bool:
    """Whether growth that is left to itself stays bounded."""
    return abs(turning) <= 1 and abs(persistence) <= 1 + turning
