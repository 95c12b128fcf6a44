"""Ending a command at Ctrl-C or a `kill`, promptly and without a crash."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, NoReturn

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE = 2.0  # seconds in which to put files back in order


@contextlib.contextmanager
def leaving_at_a_signal() -> Iterator[None]:
    """Unwind as far as there is time for, and exit with 128 plus the signal's number.

    Python's own shutdown is skipped, since it frees what XLA's threads are still using. A watcher
    ends the process if the main thread is held in compiled code, where no signal reaches it.
    """
    received: list[int] = []
    listening, woken = socket.socketpair()

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        if len(received) == 1:  # a second one must not cut short the tidying up
            raise KeyboardInterrupt

    def watch() -> None:
        while number := listening.recv(1):
            if number[0] in _SIGNALS:
                time.sleep(_GRACE)
                _leave(number[0])

    woken.setblocking(False)
    signal.set_wakeup_fd(woken.fileno())
    for number in _SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, interrupt)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        if received:
            _leave(received[0])
        signal.set_wakeup_fd(-1)
        woken.close()
        for number in _SIGNALS:  # the result is written, so nothing is left to put in order
            signal.signal(number, lambda number, _: _leave(number))


def _leave(number: int) -> NoReturn:
    with contextlib.suppress(Exception):
        cursor = "\x1b[?25h" if sys.stderr.isatty() else ""  # a progress bar hides it
        os.write(2, f"{cursor}\nInterrupted.\n".encode())
    os._exit(128 + number)
