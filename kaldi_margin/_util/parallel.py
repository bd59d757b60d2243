"""Long loops: on threads or in forks, and showing how far they have come."""

import contextlib
import ctypes
import functools
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from multiprocessing.sharedctypes import RawValue
from typing import Any, Generic, TypeVar

from kaldi_margin._util.errors import Error, InputError

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")
_worker = threading.local()

_PR_SET_PDEATHSIG = 1

_REDRAW, _RELOG = 0.1, 15.0  # seconds


class lazy(Generic[Result]):
    """`functools.cached_property` without the lock by which, in Python 3.11, all instances of a
    class take turns."""

    def __init__(self, method: Callable[[Any], Result]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type | None = None) -> Result:
        value = vars(instance)[self._method.__name__] = self._method(instance)
        return value


def num_threads(requested: int | None) -> int:
    if requested is not None:
        if requested < 1:
            raise InputError(f"--nj must be at least 1, not {requested}")
        return requested
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _blas() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def single_threaded_blas() -> contextlib.AbstractContextManager[object]:
    """Keep BLAS threads from multiplying with ours."""
    return _blas().limit(limits=1, user_api="blas")


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """`map` on threads, in order, with only a few results waiting at any time."""
    threads = num_threads(threads)
    abandoned = threading.Event()
    waiting: deque[Future[Result]] = deque()

    def enrol() -> None:
        _worker.abandoned = abandoned

    with single_threaded_blas(), ThreadPoolExecutor(threads, initializer=enrol) as pool:
        try:
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > 8 * threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def interruptible(items: Iterable[Item]) -> Iterator[Item]:
    """For long loops inside `thread_map`: give up after Ctrl-C or another thread's error."""
    abandoned = getattr(_worker, "abandoned", None)
    for item in items:
        if abandoned is not None and abandoned.is_set():
            raise KeyboardInterrupt
        yield item


def _can_fork() -> bool:
    """Only on Linux, and only with no other thread, whose locks a child could never take."""
    try:
        alone = len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False
    return alone and not multiprocessing.current_process().daemon


def fork_map(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int | None = None
) -> Iterator[Result]:
    """`map` in copies of this process or, where that is not safe, on threads.

    Only results come back, so `function` must rely on no other effect in memory. The share of a
    copy that dies is done again here.
    """
    workers = min(num_threads(workers), len(items))
    with single_threaded_blas():
        if workers < 2 or not _can_fork():
            yield from thread_map(function, items, max(workers, 1))
        else:
            yield from _in_forks(function, items, workers)


def _in_forks(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Iterator[Result]:
    context, children = multiprocessing.get_context("fork"), []
    try:
        for first in range(1, workers):
            reader, writer = context.Pipe(duplex=False)
            arguments = (function, items[first::workers], writer, os.getpid())
            child = context.Process(target=_serve, args=arguments, daemon=True)
            child.start()
            writer.close()
            children.append((child, reader))
        shares = [[function(item) for item in items[::workers]]]
        for first, (_, reader) in enumerate(children, 1):
            try:
                shares.append(reader.recv())
            except (EOFError, OSError):
                shares.append([function(item) for item in items[first::workers]])
            if isinstance(shares[-1], Error):
                raise shares[-1]
    finally:
        for child, reader in children:
            child.kill()
            child.join()
            reader.close()
    yield from (shares[at % workers][at // workers] for at in range(len(items)))


def _serve(
    function: Callable[[Item], Result], items: Sequence[Item], pipe: Connection, parent: int
) -> None:
    # The parent answers Ctrl-C. If it is killed, we must not go on writing in its directory.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    try:
        if os.getppid() == parent:
            pipe.send([function(item) for item in items])
    except Error as error:
        pipe.send(error)
    finally:
        os._exit(0)  # The parent meets any other exception itself, when it does this share again.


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
