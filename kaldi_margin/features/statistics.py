"""Statistics that are made of several arrays."""

from typing import Self


class Additive:
    """For a dataclass whose fields all add up, so that it can be the sums of a pass."""

    def __iadd__(self, other: Self) -> Self:
        for name, value in vars(other).items():
            vars(self)[name] += value
        return self
