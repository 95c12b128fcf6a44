"""The options of `project`."""

from typing import Literal

from epijax.runtime.options import Options, flag

USUAL_DRAWS = 1000


class ProjectOptions(Options):
    section = "project"
    days: int | None = flag(
        None, "N", "Days to run, the first included [default: as the data].", ge=2
    )
    runs: int | None = flag(None, "N", "Run a flow model so many times by chance.", ge=1)
    walks: Literal["drift", "hold"] = flag(
        "drift", "drift|hold", "What random walks do past the data."
    )
