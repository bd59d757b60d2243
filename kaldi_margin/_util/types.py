"""Type aliases, and the size of a vector."""

import os
from typing import Any

from numpy.typing import NDArray

LANES = 8  # numbers in a vector register

Array = NDArray[Any]
PathLike = str | os.PathLike[str]
