"""The options of `sweep`. These defaults are a study's: Python's own are for a quicker look."""

from typing import Literal

from epijax.runtime.options import Options, flag

DesignName = Literal["sobol", "latin", "grid", "saltelli", "morris", "derivatives"]
Precision = Literal["float64", "float32"]


class SweepOptions(Options):
    section = "sweep"
    samples: int = flag(16_384, "N", "Model runs in all.", ge=2, le=2**31)
    design: DesignName = flag(
        "saltelli", "NAME", "saltelli, morris, derivatives, sobol, latin or grid."
    )
    precision: Precision = flag(
        "float64", "TYPE", "Or float32, which is quicker, and is checked on some of the runs."
    )
