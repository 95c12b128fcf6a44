"""Takes what is no report out of a sheet, and says so. `gaps` has the rules."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from epijax.datasets import gaps
from epijax.datasets.reports import Kind
from epijax.datasets.sheet import Sheet
from epijax.datasets.tables.periods import usual_step

_OPTION = "--keep-zeros takes them as reports"


def no_reports(
    sheet: Sheet,
    name: str,
    kind: Kind,
    ends: Float[np.ndarray, " period"],
    values: Float[np.ndarray, "period cell"],
    new: Float[np.ndarray, "period cell"] | None = None,
    *,
    keep_zeros: bool,
) -> Bool[np.ndarray, "period cell"]:
    """The cells that cannot be meant, judged group by group. `new` are a total's new counts."""
    found = {}
    if kind == "total" or name == "infected":
        found[f"Negative counts of {name} are treated as missing ({{}})."] = values < 0
    if kind == "total" and not keep_zeros:
        message = f"Totals of {name} that fall to 0 are treated as missing ({{}}); {_OPTION}."
        found[message] = gaps.fallen_to_zero(values)
        if new is not None:
            message = f"Totals of {name} that repeat while its new counts are blank are missing"
            found[f"{message} ({{}}); {_OPTION}."] = gaps.carried(values, new)
    for message, mask in found.items():
        sheet.find(message, ends[mask.any(axis=1)], usual_step(ends))
    return np.asarray(np.any([np.zeros(values.shape, bool), *found.values()], axis=0))


def drop_silences(sheet: Sheet, name: str) -> None:
    given = sheet.reports[name]
    reports, changed = gaps.weekly(given)
    message = f"Reports of {name} come once a week, so the days between are no reports ({{}})"
    sheet.find(f"{message}; {_OPTION}.", changed)
    step = usual_step(reports.end)
    reports, silent = gaps.stalled(reports)
    sheet.reports[name] = dataclasses.replace(reports, unscreened=given)
    message = f"Reports of {name} that abruptly show nothing are treated as missing ({{}})"
    sheet.find(f"{message}; {_OPTION}.", silent, step)
