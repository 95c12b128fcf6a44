"""Which disease a target or a file's name speaks of."""

import re
from collections.abc import Iterable

_SPELLINGS = {
    "COVID-19": r"covid|sars.?cov|corona",
    "influenza-like illness": r"(?<![a-z])ili(?![a-z]{4})|influenza.like",
    "influenza": r"(?<![a-z])flu(?![a-rt-z])|influenza(?!.like)|grippe",
    "RSV": r"(?<![a-z])rsv",
    "measles": r"measles",
    "dengue": r"dengue",
    "mpox": r"mpox|monkeypox",
}


def disease_in(texts: Iterable[str]) -> str | None:
    """The one that these texts name. None if they name none, or several."""
    text = " ".join(texts).lower()
    found = [name for name, spellings in _SPELLINGS.items() if re.search(spellings, text)]
    return found[0] if len(found) == 1 else None
