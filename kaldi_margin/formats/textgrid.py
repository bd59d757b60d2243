"""Praat's TextGrids, in the long and the short format.

praatio writes them. It does not read them, because it takes a negative time for a positive one, and
drops without a word the intervals of a file that is cut short or lacks its last line end.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from praatio.utilities.textgrid_io import getTextgridAsStr

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import open_input, write_text
from kaldi_margin._util.text import read_text
from kaldi_margin.formats.tiers import INSTANT, Tier, apart

# Both formats are the same series of strings and numbers, and Praat itself ignores all else.
_VALUE = re.compile(r'"((?:[^"]|"")*)"|(?<!\S)([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?)(?!\S)|!.*')


def read_tiers(path: Path) -> list[Tier]:
    with open_input(path) as file:
        if file.read(12) == b"ooBinaryFile":
            raise InputError(f"{path}: this TextGrid is binary; in Praat, save it as a text file")
    values = (match for match in _VALUE.finditer(read_text(path)) if match.lastindex)

    def string() -> str:
        return next(values)[1].replace('""', '"').replace("\r\n", "\n")

    def number() -> float:
        if not math.isfinite(value := float(next(values)[2])):
            raise ValueError
        return value

    tiers = []
    try:
        if not (string().startswith("ooTextFile") and string() == "TextGrid"):
            raise ValueError
        _start, _end, num_tiers = number(), number(), int(number())
        for _ in range(num_tiers):
            kind, name, _start, _end, size = string(), string(), number(), number(), int(number())
            if kind == "IntervalTier":
                rows = [(number(), number(), string()) for _ in range(size)]
                tiers.append(Tier(name, [(text, start, end) for start, end, text in rows]))
            else:
                points = [(number(), string()) for _ in range(size)]
                tiers.append(Tier(name, [(text, at, at) for at, text in points], has_points=True))
        if next(values, None):  # A count is too low, so the rest would be lost.
            raise ValueError
    except (StopIteration, ValueError, TypeError, AttributeError, OverflowError):
        raise InputError(f"{path}: this is not a TextGrid, or it is truncated or damaged") from None
    return tiers


def write_tiers(path: Path, tiers: Sequence[Tier], duration: float) -> None:
    """In the long format, with empty intervals between the others, as Praat wants them."""
    times = [time for tier in tiers for _, *own in tier.entries for time in own]
    first, last = min([0.0, *times]), max(times, default=0.0)
    last = last if last > duration - INSTANT else round(duration, 6)
    extent, own = {"xmin": first, "xmax": last}, []
    for tier in tiers:
        entries: list[tuple[object, ...]] = [(at, text) for text, at, _ in tier.entries]
        if not tier.has_points:
            entries = [(start, end, text) for text, start, end in apart(tier.entries, first, last)]
        kind = "TextTier" if tier.has_points else "IntervalTier"
        own.append({"class": kind, "name": tier.name, **extent, "entries": entries})
    write_text(path, getTextgridAsStr({**extent, "tiers": own}, "long_textgrid", True))
