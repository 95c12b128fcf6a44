"""The options of `optimise` and `frontier`."""

from pydantic import Field

from epijax.runtime.options import Options


class OptimiseOptions(Options):
    section = "optimise"
    starts: int = Field(8, ge=1, le=1_000_000)
    run_off: int = Field(0, ge=0, le=100_000)
    points: int = Field(24, ge=2, le=10_000)
    trade_off: tuple[str, str] = ("deaths", "output_loss")


USUAL = OptimiseOptions.model_construct()
USUAL_DRAWS = 32
