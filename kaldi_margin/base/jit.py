"""How kernels are compiled.

Numba notices a change only in a kernel's own file. So a kernel calls only code of that file and of
the files in `_SHARED`, whose digest is part of every kernel's name in the cache.
A kernel whose output size is unknown takes a capacity and reports an overflow: arrays that are
regrown inside a loop make the loop several times slower.
"""

import functools
import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload_method

log = logging.getLogger(__name__)
Function = TypeVar("Function", bound=Callable[..., Any])

# The version is among them, so that no kernel outlives its release.
_SHARED = (
    "base/simd.py",
    "base/types.py",
    "base/version.py",
    "models/gmm_loglikes.py",
    "models/matrix_loglikes.py",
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
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the installation nor the home directory is writable.
        return cast(Function, numba.njit(**options)(function))


class _CompileNotice(event.Listener):  # type: ignore[misc]
    said = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("kaldi_margin"):
            self.said = True
            log.info("Compiling kernels. They are cached, so later runs start at once.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
