"""Running work on all cores."""

import contextlib
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

from kaldi_margin._util.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
_worker = threading.local()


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
