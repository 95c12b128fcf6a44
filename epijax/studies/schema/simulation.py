"""The section `[simulate]`."""

from typing import Any

from epijax.runtime.options import Section


class SimulateSection(Section):
    news: dict[str, dict[str, Any]] = {}
    """Tables like `[model.set]`, by the period or the date on which they are learnt."""
