"""The times of words that have no pronunciation, and were aligned with a loop of phones."""

import itertools
from collections.abc import Sequence

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.data.times import word_spans
from kaldi_margin.formats.lang import NOISE_WORD, Lang

SPOKEN_NOISE = "spn"  # The phone of such a word, as Kaldi's and other aligners' users know it.


def spans_around(
    loops: Array, words: Sequence[int], phones: Sequence[int], lang: Lang
) -> list[tuple[int, int]]:
    """Each word's range of phones, given those of the OOV words, [loops, 2], if they had loops."""
    places = [at for at, word in enumerate(words) if word == lang.oov][: len(loops)]
    spans, word, phone = list[tuple[int, int]](), 0, 0
    for place, (start, end) in zip(
        [*places, len(words)], [*loops.tolist(), (len(phones), 0)], strict=True
    ):
        between = word_spans(words[word:place], phones[phone:start], lang) if place > word else []
        spans += [*((phone + a, phone + b) for a, b in between), (start, end)]
        word, phone = place + 1, end
    return spans[:-1]


def outside(loops: Array, size: int) -> Array:
    """Those of `size` boundaries between phones that do not lie within a loop."""
    inner = [at for start, end in loops.tolist() for at in range(start + 1, end)]
    return np.setdiff1d(np.arange(size), inner)


def shared_out(boundaries: Array, labels: Sequence[str | None]) -> Array:
    """Such words that touch divide their time by their lengths, since no sound tells them apart.

    `labels` has an entry for each phone: the word if it has no pronunciation, and else None.
    """
    boundaries, at = boundaries.astype(float), 0
    for is_loop, group in itertools.groupby(labels, lambda label: label is not None):
        run = [label or "" for label in group]
        if is_loop:  # A mark such as [laughs] may take next to no time.
            ends = np.cumsum([0.5 if NOISE_WORD.fullmatch(word) else len(word) for word in run])
            start, end = boundaries[at], boundaries[at + len(run)]
            boundaries[at + 1 : at + len(run)] = start + (end - start) * ends[:-1] / ends[-1]
        at += len(run)
    return boundaries
