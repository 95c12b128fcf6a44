"""The two ways a run can go wrong, and help for misspelt names."""

import difflib
from collections.abc import Iterable


class EpijaxError(Exception):
    """An error whose message is written for the user."""


class InputError(EpijaxError, ValueError):
    """A file, option or value cannot be used. The command line exits with 2."""


class ComputationError(EpijaxError, RuntimeError):
    """A solver failed or did not converge. The command line exits with 1."""


def unknown(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, suggesting the nearest."""
    known = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), known, n=1, cutoff=0.5)
    message = f"Unknown {kind} '{name}'."
    if nearest:
        message += f" Did you mean '{known[nearest[0]]}'?"
    if 0 < len(known) <= 60:
        message += f" Choose from: {', '.join(known.values())}."
    return InputError(message)


class Diagnostic(str):
    """A warning about the computation that changes no decision. Reports put these last."""

    __slots__ = ()


def prefixed(prefix: str, warnings: Iterable[str]) -> list[str]:
    return [type(text)(prefix + text) for text in warnings]
