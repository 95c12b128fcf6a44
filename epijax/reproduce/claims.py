"""A published figure beside the computed one, and the rule that judges them."""

import dataclasses
import decimal
import enum
from collections.abc import Mapping, Sequence
from typing import SupportsFloat

from epijax.model.trajectory import Trajectory
from epijax.report.document import Chart

_SAME, _CLOSE = 0.005, 0.1
RULE = (
    f"Reproduced: the computed value rounds to the published one, or is within {_SAME:.1%} of it. "
    "Consistent: it agrees, but that is weak evidence, since the test is only an inequality, or "
    "the figure is arithmetic on the inputs or guided our reading of the paper. "
    f"Close: within {_CLOSE:.0%}. Where a paper has only words, the test in brackets is our "
    "reading of them."
)


class Verdict(enum.StrEnum):
    REPRODUCED = "reproduced"
    CONSISTENT = "consistent"
    CLOSE = "close"
    NOT_REPRODUCED = "not reproduced"
    SKIPPED = "skipped"


@dataclasses.dataclass(frozen=True)
class Claim:
    """One figure of a paper.

    Attributes:
        quantity: What is compared, with its unit.
        published: The number with the digits that were printed, like `"-12.2"` or `"9,410"`, or
            a limit, like `"< 0.5"` or `"> 1"`.
        computed: None if it cannot be computed here.
        reason: Why the two differ, or what qualifies their agreement. It is always shown.
        words: What the paper says, if `published` is our reading of that.
        independent: False if the figure is arithmetic on the inputs, or was used to choose a
            value or a reading. It is then at best consistent, as a limit is.
    """

    quantity: str
    published: str
    computed: SupportsFloat | None
    reason: str = ""
    words: str = ""
    independent: bool = True

    @property
    def verdict(self) -> Verdict:
        if self.computed is None:
            return Verdict.SKIPPED
        excess, size = float(self.computed) - float(self._number), abs(float(self._number))
        if self.published[0] in "<>":
            holds = excess < 0 if self.published[0] == "<" else excess > 0
            return Verdict.CONSISTENT if holds else Verdict.NOT_REPRODUCED
        if abs(excess) <= max(10.0**self._last_digit / 2, _SAME * size):
            return Verdict.REPRODUCED if self.independent else Verdict.CONSISTENT
        return Verdict.CLOSE if abs(excess) <= _CLOSE * size else Verdict.NOT_REPRODUCED

    def record(self) -> dict[str, str | float | None]:
        """The claim as it is stored."""
        return {
            "quantity": self.quantity,
            "published": f"{self.words} ({self.published})" if self.words else self.published,
            "computed": None if self.computed is None else float(self.computed),
            "verdict": str(self.verdict),
            "reason": self.reason,
        }

    def shown(self) -> str:
        """The computed value with one digit more than the published one, and at least three."""
        if self.computed is None:
            return ""
        value = float(self.computed)
        if value.is_integer():
            return f"{value:,.0f}"
        decimals = max(1 - self._last_digit, 2 - decimal.Decimal(value).adjusted())
        return (
            f"{value:,.{min(decimals, 4 - self._last_digit)}f}" if decimals > 0 else f"{value:,.0f}"
        )

    @property
    def _number(self) -> decimal.Decimal:
        return decimal.Decimal(self.published.lstrip("<> ").replace(",", ""))

    @property
    def _last_digit(self) -> int:
        """The power of ten of the last digit printed."""
        return int(self._number.as_tuple().exponent)


@dataclasses.dataclass(frozen=True, eq=False)
class Reproduction:
    """What a paper's module returns.

    Attributes:
        title: Authors and year.
        claims: Its published figures.
        charts: Its main charts, redrawn.
        trajectory: Its main run.
        notes: What was assumed or skipped.
        sources: The SHA-256 of each data file that was read, by name.
    """

    title: str
    claims: Sequence[Claim]
    charts: Sequence[Chart]
    trajectory: Trajectory
    notes: Sequence[str] = ()
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict)
