"""How kernels are compiled.

Numba notices a change only in a kernel's own file. So a kernel calls only code of that file and of
the files in `_SHARED`, whose digest is part of every kernel's name in the cache.
A kernel whose output size is unknown takes a capacity and reports an overflow: arrays that are
regrown inside a loop make the loop several times slower.
"""

import contextlib
import functools
import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import overload_method

log = logging.getLogger(__name__)
Function = TypeVar("Function", bound=Callable[..., Any])

_UNCACHED = (
    "Kernels are compiled in every run, since they cannot be stored (%s). Set NUMBA_CACHE_DIR to a "
    "directory that can be written"
)
# The version is among them, so that no kernel outlives its release.
_SHARED = (
    "_util/simd.py",
    "_util/types.py",
    "_util/version.py",
    "search/loglikes.py",
)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, which lets the compiler vectorize them."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def kernel_method(method: Function) -> Function:
    """Let kernels call this method of a protocol, on any named tuple that implements it."""

    @functools.wraps(method)
    def implementation(*types: Any) -> Any:
        return getattr(types[0].instance_class, method.__name__, None)

    options = {"error_model": "numpy", "forceinline": True}
    overload_method(numba.types.BaseNamedTuple, method.__name__, jit_options=options)(
        implementation
    )
    return method


@functools.cache
def _shared_digest() -> str:
    package = Path(__file__).parents[1]
    return f"{zlib.crc32(b''.join((package / name).read_bytes() for name in _SHARED)):08x}"


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    function.__qualname__ += f"_{_shared_digest()}"
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    dispatcher = numba.njit(**options)(function)
    try:
        dispatcher._cache = _Cache(function)  # This is what cache=True does.
    except RuntimeError:
        _notice.cache_fault = "neither the installation nor the home directory is writable"
    return cast(Function, dispatcher)


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache that is damaged or cannot be written costs time, and nothing else."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Numba raises whatever reading half a file does.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:
            if not _notice.cache_fault:
                _notice.cache_fault = f"{self.cache_path}: {getattr(error, 'strerror', error)}"
                log.warning(_UNCACHED, _notice.cache_fault)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    said, cache_fault = False, ""

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("kaldi_margin"):
            self.said = True
            if self.cache_fault:
                log.warning(_UNCACHED, self.cache_fault)
            else:
                log.info("Compiling kernels. They are cached, so later runs start at once.")

    def on_end(self, compilation: Any) -> None:
        pass


_notice = _CompileNotice()
event.register("numba:compile", _notice)
