"""Running long jobs that are mostly Python on all cores, which threads cannot do."""

import ctypes
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import TypeVar

from kaldi_margin._util.errors import Error
from kaldi_margin._util.parallel import num_threads, single_threaded_blas, thread_map

Item = TypeVar("Item")
Result = TypeVar("Result")
_PR_SET_PDEATHSIG = 1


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
