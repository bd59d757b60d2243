"""Praat's TextGrids, in the long and the short format."""

import re
from pathlib import Path
from typing import NamedTuple

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import open_input
from kaldi_margin.base.text import read_text

# Both formats are the same series of strings and numbers, and Praat itself ignores all else.
_VALUE = re.compile(r'"((?:[^"]|"")*)"|(?<!\S)([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?)(?!\S)|!.*')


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
    except (StopIteration, ValueError, TypeError, AttributeError, OverflowError):
        raise InputError(f"{path}: this is not a TextGrid, or it is truncated or damaged") from None
    return tiers
