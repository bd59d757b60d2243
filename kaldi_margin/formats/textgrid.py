"""Praat's TextGrids, in the long and the short format.

praatio writes them. It does not read them, because it takes a negative time for a positive one, and
drops without a word the intervals of a file that is cut short or lacks its last line end.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from praatio.utilities.textgrid_io import getTextgridAsStr

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import open_input, write_text
from kaldi_margin._util.text import read_text

# Both formats are the same series of strings and numbers, and Praat itself ignores all else.
_VALUE = re.compile(r'"((?:[^"]|"")*)"|(?<!\S)([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?)(?!\S)|!.*')


_INSTANT = 1e-5  # seconds, within which two times are one but for rounding


class Tier(NamedTuple):
    name: str
    intervals: list[tuple[str, float, float]]  # those that have text: it, the start and the end


def read_tiers(path: Path) -> list[Tier]:
    """The interval tiers. Tiers of points are left out."""
    with open_input(path) as file:
        if file.read(12) == b"ooBinaryFile":
            raise InputError(f"{path}: this TextGrid is binary; in Praat, save it as a text file")
    values = (match for match in _VALUE.finditer(read_text(path)) if match.lastindex)

    def string() -> str:
        return " ".join(next(values)[1].replace('""', '"').split())

    def number() -> float:
        return float(next(values)[2])

    tiers = []
    try:
        if not (string().startswith("ooTextFile") and string() == "TextGrid"):
            raise ValueError
        _start, _end, num_tiers = number(), number(), int(number())
        for _ in range(num_tiers):
            kind, name, _start, _end, size = string(), string(), number(), number(), int(number())
            if kind == "IntervalTier":
                rows = [(number(), number(), string()) for _ in range(size)]
                tiers.append(Tier(name, [(text, start, end) for start, end, text in rows if text]))
            else:
                _points = [(number(), string()) for _ in range(size)]
        if next(values, None):  # A count is too low, so the rest would be lost.
            raise ValueError
    except (StopIteration, ValueError, TypeError, AttributeError, OverflowError):
        raise InputError(f"{path}: this is not a TextGrid, or it is truncated or damaged") from None
    return tiers


def write_tiers(path: Path, tiers: Sequence[Tier], duration: float) -> None:
    """In the long format, with empty intervals between the others, as Praat wants them."""
    extent = {"xmin": 0, "xmax": round(duration, 6)}
    own = [
        {"class": "IntervalTier", "name": name, **extent, "entries": list(_apart(rows, duration))}
        for name, rows in tiers
    ]
    write_text(path, getTextgridAsStr({**extent, "tiers": own}, "long_textgrid", True))


def _apart(
    intervals: Sequence[tuple[str, float, float]], duration: float
) -> Iterator[tuple[float, float, str]]:
    """Of two intervals that overlap, the later one gives way."""
    now = 0.0
    for text, start, end in sorted(intervals, key=lambda x: x[1:]):
        start = start if start > now + _INSTANT else now
        if (end := duration if end > duration - _INSTANT else end) > start + _INSTANT:
            yield round(start, 6), round(now := end, 6), text
