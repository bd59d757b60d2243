"""The progress bar."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from multiprocessing.sharedctypes import RawValue

_REDRAW = 0.1  # seconds


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar, from any thread or fork.

    Log files and quiet programs get no bar.
    """
    if not (sys.stderr.isatty() and logging.getLogger("kaldi_margin").isEnabledFor(logging.INFO)):
        yield lambda steps: None
        return
    from rich.console import Console
    from rich.progress import Progress

    done, owner, drawn = RawValue("q"), os.getpid(), 0.0

    def advance(steps: int) -> None:
        nonlocal drawn
        done.value += steps  # A step lost to a race does no harm.
        if os.getpid() == owner and time.monotonic() > drawn + _REDRAW:
            drawn = time.monotonic()
            # An optimizer may make several passes, and each fills the bar anew.
            bar.update(task, completed=done.value % (total + 1), refresh=True)

    # A thread to redraw it would rule out forks.
    with Progress(console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task(label, total=total)
        yield advance
