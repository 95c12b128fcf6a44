"""The section `[sweep]`."""

from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field

from epijax.sensitivity.options import SweepOptions
from epijax.studies.schema.common import Positive, Range


def _typical(value: Any) -> Any:
    is_names = isinstance(value, list) and all(isinstance(name, str) for name in value)
    return dict.fromkeys(value, "typical") if is_names else value


def _extent(value: Any, validate: pydantic.ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except pydantic.ValidationError:
        raise ValueError("should be [lower, upper], a share such as 0.1, or 'typical'") from None


def _self_named(value: Any) -> Any:
    return {str(each): each for each in value} if isinstance(value, list) else value


Extent = Annotated[Range | Positive | Literal["typical"], pydantic.WrapValidator(_extent)]


class SweepSection(SweepOptions):
    vary: Annotated[dict[str, Extent], pydantic.BeforeValidator(_typical), Field(min_length=1)]
    outcomes: Annotated[dict[str, str], pydantic.BeforeValidator(_self_named), Field(min_length=1)]
    log: list[str] = []
    centre: Literal["model", "reference", "fit"] = "model"
