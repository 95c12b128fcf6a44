"""Age bands, from the labels that publishers give them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple


class Band(NamedTuple):
    """The ages from `first` up to, but not including, `limit`."""

    first: float
    limit: float

    def __str__(self) -> str:
        if math.isinf(self.limit):
            return f"{self.first:g}+"
        return f"{self.first:g}-{self.limit - 1:g}".removesuffix(f"-{self.first:g}")

    def contains(self, other: "Band") -> bool:
        return self != other and self.first <= other.first and other.limit <= self.limit


_UNITS = re.compile(r"aged?|years?|yrs?|jahre|anni|ans|old\b|\b[ay]_?(?=\d|ge|lt)|[\s_]+")
_FORMS = (
    (r"\[(\d+),(\d+)\)", lambda first, limit: Band(first, limit)),
    (r"(\d+)(?:-|\u2013|to|bis|a|\.\.)(\d+)", lambda first, last: Band(first, last + 1)),
    (r"(?:<|under|lt|lessthan)(\d+)", lambda limit: Band(0, limit)),
    (r"(?:<=|\u2264)(\d+)", lambda last: Band(0, last + 1)),
    (r"(\d+)(?:\+|plus|(?:and|or)(?:over|older|above))", lambda first: Band(first, math.inf)),
    (r"(?:>=?|\u2265|ge|over|\[)(\d+)(?:,inf\))?", lambda first: Band(first, math.inf)),
    (r"(\d{1,3})", lambda age: Band(age, age + 1)),
)


def band(label: str) -> Band | None:
    """`00-04`, `A80+`, `5 to 14`, `00_04`, `<5`, `[0,5)`, `Y_GE85` or `65 and over`."""
    text = _UNITS.sub("", re.sub(r"(?<=\d)_(?=\d)", "-", label.lower()))
    for pattern, make in _FORMS:
        if match := re.fullmatch(pattern, text):
            found: Band = make(*map(float, match.groups()))
            return found if found.first < found.limit else None
    return None


def bands(labels: Sequence[str]) -> list[Band | None]:
    """Each label's band. Where neighbours share an age, as `0-5` and `5-10`, the older has it."""
    found = [band(label) for label in labels]
    firsts = {each.first for each in found if each}

    def shares(each: Band) -> bool:
        return each.limit - 1 > each.first and each.limit - 1 in firsts and each.limit not in firsts

    return [Band(each.first, each.limit - 1) if each and shares(each) else each for each in found]
