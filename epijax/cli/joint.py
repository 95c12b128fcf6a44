"""The options that make one problem of several places."""

import dataclasses
from typing import Annotated

from typer import Option

from epijax.cli.options import Change, keys


@dataclasses.dataclass(frozen=True)
class Together:
    joint: Annotated[bool, Option("--joint", help="Fit the places together.")] = False
    shared: Annotated[
        list[str] | None, Option(metavar="NAME", help="A value that all places have in common.")
    ] = None
    pooled: Annotated[
        list[str] | None, Option(metavar="NAME", help="A value that varies around their mean.")
    ] = None

    def changes(self) -> list[Change]:
        joint = self.joint or self.shared or self.pooled
        return keys("fit", joint=True if joint else None, shared=self.shared, pooled=self.pooled)
