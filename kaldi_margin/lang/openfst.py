"""kaldifst, imported so that the user's program may also import Vosk, before or after.

Each has its own version of OpenFst, but Linux makes them share its tables of flags, which they lay
out differently. Whichever is loaded second then hangs, or corrupts the heap. Both touch the tables
only while they load, so it is enough that the second finds none and makes its own.
"""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

# C++'s guards, which say that a table has been made: one for each type of flag.
_GUARDS = [f"_ZGVZN12FlagRegisterI{kind}E11GetRegisterEvE3reg" for kind in "bdilm"]


def _forget_tables(library: Path) -> None:
    with contextlib.suppress(OSError, ValueError):  # Other systems share nothing.
        loaded = ctypes.CDLL(str(library), os.RTLD_NOLOAD)
        for guard in _GUARDS:
            ctypes.c_uint8.in_dll(loaded, guard).value = 0


if _vosk := getattr(sys.modules.get("vosk"), "__file__", None):
    _forget_tables(Path(_vosk).with_name("libvosk.so"))

import kaldifst  # noqa: E402

for _library in Path(kaldifst.__file__).parent.rglob("_kaldifst*.so"):
    _forget_tables(_library)

__all__ = ["kaldifst"]
