"""Ending the program on a signal, wherever it arrives."""

import signal
import sys
import threading
from typing import Any

_AGAIN = 0.05  # seconds
received = threading.Event()


def _interrupt(number: int, frame: object) -> None:
    received.set()
    raise KeyboardInterrupt


def _unraisable(report: Any) -> None:
    """Python drops what a finalizer or a callback from C raises, so the signal comes again."""
    if isinstance(report.exc_value, KeyboardInterrupt):
        signal.signal(signal.SIGALRM, _interrupt)
        signal.setitimer(signal.ITIMER_REAL, _AGAIN)
    else:
        sys.__unraisablehook__(report)


def install() -> None:
    """Make a queue's SIGTERM and a closed terminal clean up, as Ctrl-C does.

    A library may turn the KeyboardInterrupt into an error of its own, as numba does within a
    kernel. `received` tells such an error from a true one.
    """
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
            signal.signal(number, _interrupt)
    sys.unraisablehook = _unraisable
