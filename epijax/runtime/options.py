"""A verb's options, declared once for Python, study files and the command line."""

from typing import Any, ClassVar, Self, get_args

import pydantic

from epijax.runtime.errors import InputError, unknown


class Section(pydantic.BaseModel):
    """A table of a study file. An unknown key is an error, since it is usually a misspelling."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Options(Section):
    """A study's section inherits these keys, and each that is a `flag` is on the command line."""

    section: ClassVar[str]

    @classmethod
    def checked(cls, **given: Any) -> Self:
        """The arguments of a call from Python."""
        try:
            return cls(**given)
        except pydantic.ValidationError as failure:
            error = failure.errors()[0]
        name = str(error["loc"][0])
        if error["type"] == "literal_error":
            raise unknown(name, str(given[name]), get_args(cls.model_fields[name].annotation))
        reason = error["msg"].replace("Input should", "must")
        raise InputError(f"{name} {reason}, not {given[name]!r}.")


class Seed(Options):
    seed: int = pydantic.Field(0, ge=0)


def flag(default: Any, metavar: str, help: str, **limits: Any) -> Any:
    """An option that the command line has too. `limits` are pydantic's, such as `ge=1`."""
    shown = help if default is None else f"{help.removesuffix('.')} [default: {default}]."
    return pydantic.Field(default, title=metavar, description=shown, **limits)
