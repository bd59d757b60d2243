"""Type aliases, the size of a vector, and the names of classes in digests."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from numpy.typing import NDArray

LANES = 8  # numbers in a vector register

Array = NDArray[Any]
PathLike = str | os.PathLike[str]


Kind = TypeVar("Kind", bound=type)


def digested_as(name: str) -> Callable[[Kind], Kind]:
    """For a dataclass or named tuple whose repr goes into the digests that users have stored.

    It keeps this name there, so that renaming the class discards nobody's finished stages.
    """

    def pin(kind: Kind) -> Kind:
        own = vars(kind)["__repr__"]
        kind.__repr__ = lambda self: f"{name}({own(self).partition('(')[2]}"  # type: ignore
        return kind

    return pin
