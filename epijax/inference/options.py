"""The options of `fit` and `sample`."""

from typing import Literal

from epijax.runtime.options import Options, flag

Method = Literal["nuts", "laplace", "variational"]


class FitOptions(Options):
    section = "fit"
    starts: int = flag(32, "N", "Random starts.", ge=1, le=1_000_000)


class SampleOptions(Options):
    section = "sample"
    method: Method = flag("nuts", "nuts|laplace|variational", "The sampler or approximation.")
    draws: int | None = flag(
        None, "N", "For each chain [default: 1000, and more if they fall short].", ge=10, le=10**8
    )
    chains: int = flag(4, "N", "They are shared among the cores.", ge=1, le=2**16)
    warmup: int = flag(500, "N", "Tuning steps of each chain.", ge=0, le=10**8)
    acceptance: float | None = flag(
        None, "RATE", "To tune for [default: 0.9, more if needed].", gt=0, lt=1
    )
    prior: bool = False


FIT, SAMPLE = FitOptions.model_construct(), SampleOptions.model_construct()
