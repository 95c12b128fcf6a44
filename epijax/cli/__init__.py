"""The command line: arguments to a study, progress, and exit codes."""

import atexit
import contextlib
import gc
import os
import sys

from epijax.cli.signals import leaving_at_a_signal
from epijax.runtime import setup
from epijax.runtime.errors import EpijaxError, InputError


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0, with 2 for bad input, with 1 when a computation fails, or 130 at Ctrl-C."""
    # Importing and tracing make millions of long-lived objects, not worth searching for garbage.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    try:
        # With arguments this is a call from Python, in a process that is not ours.
        with leaving_at_a_signal() if arguments is None else contextlib.nullcontext():
            from epijax.cli.app import app

            setup.begin_command() if arguments is None else setup.keep_compilations()
            app(arguments, prog_name="epijax")
    except Exception as error:
        if os.environ.get("EPIJAX_DEBUG"):
            raise
        explained = _explained(error)
        print(f"Error: {explained}", file=sys.stderr)
        sys.exit(2 if isinstance(explained, InputError) else 1)


def _explained(error: Exception) -> EpijaxError:
    from epijax.runtime.user_code import blame_user_code

    if isinstance(error, EpijaxError):
        return error
    if blamed := blame_user_code(error):
        return blamed
    if isinstance(error, OSError) and error.filename:
        return InputError(f"{error.filename}: {error.strerror}.")
    return EpijaxError(f"{type(error).__name__}: {error}\nSet EPIJAX_DEBUG=1 for the traceback.")
