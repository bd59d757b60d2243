"""A tier of annotations, as both Praat and ELAN have them."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

Interval = tuple[str, float, float]  # a label, its start and its end

INSTANT = 1e-5  # seconds, within which two times are one but for rounding


class Tier(NamedTuple):
    name: str
    entries: Sequence[Interval]  # as they were written, and so also those without text
    participant: str = ""
    has_points: bool = False  # Then each entry ends where it starts.

    @property
    def intervals(self) -> list[Interval]:
        """Those that have text, on one line."""
        rows = ((" ".join(text.split()), start, end) for text, start, end in self.entries)
        return [row for row in rows if row[0] and not self.has_points]

    @property
    def plain_name(self) -> str:
        """Without the number that `renamed` may have given it."""
        return re.sub(r" \(\d+\)$", "", " ".join(self.name.split()))


def renamed(tiers: Iterable[Tier], taken: Iterable[str]) -> Iterator[Tier]:
    """With a number after each name that is in use already, as in `words (2)`."""
    used = set(taken)
    for tier in tiers:
        names = (f"{tier.name} ({n})" if n > 1 else tier.name for n in itertools.count(1))
        used.add(name := next(name for name in names if name not in used))
        yield tier._replace(name=name)


def apart(entries: Iterable[Interval], first: float, last: float) -> Iterator[Interval]:
    """In order, and within these times. Of two that overlap, the later one gives way."""
    now = first
    for text, start, end in sorted(entries, key=lambda entry: entry[1:]):
        start = start if start > now + INSTANT else now
        if (end := last if end > last - INSTANT else end) > start + INSTANT:
            yield text, start, (now := end)
