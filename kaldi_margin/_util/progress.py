"""Showing how far a long step has come."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from multiprocessing.sharedctypes import RawValue

log = logging.getLogger(__name__)

_REDRAW, _RELOG = 0.1, 15.0  # seconds


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts steps, from any thread or fork.

    A terminal gets a bar, and a log file a line now and then. Both give the time remaining.
    """
    done, owner, started = RawValue("q"), os.getpid(), time.monotonic()
    has_bar, shown = sys.stderr.isatty() and log.isEnabledFor(logging.INFO), started
    # The first steps also load or compile kernels, so the pace is measured from their end.
    first: tuple[float, int] | None = None

    def advance(steps: int) -> None:
        nonlocal shown, first
        done.value += steps  # A step lost to a race does no harm.
        now = time.monotonic()
        first = first or (now, done.value)
        if os.getpid() == owner and now > shown + (_REDRAW if has_bar else _RELOG):
            # An optimizer may make several passes, and each fills the bar anew.
            shown, count = now, done.value % (total + 1)
            if has_bar:
                bar.update(task, completed=count, refresh=True)
            elif now - first[0] < _RELOG / 3:
                log.info("%s: %d of %d", label, count, total)
            else:
                left = (now - first[0]) / max(done.value - first[1], 1) * (total - count)
                log.info("%s: %d of %d, about %.0f s left", label, count, total, left)

    if not has_bar:
        yield advance
        return
    from rich.console import Console
    from rich.progress import Progress

    # A thread to redraw it would rule out forks.
    with Progress(console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task(label, total=total)
        yield advance
