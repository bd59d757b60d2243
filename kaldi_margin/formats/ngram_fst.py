"""OpenFst's FSTs of type `ngram`, as Vosk's `Gr.fst` is.

Sorensen and Allauzen, Unary Data Structures for Language Models. The states are a tree of
histories, and three strings of bits say how many children and words each has, and if it is final.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.files import replacing
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.graph import Header, header_bytes
from kaldi_margin.formats.stream import Stream

EDGE = 0  # In place of a word: in a history the start of the sentence, and else its end.
_VERSION, _PROPERTIES = 4, 0x25A555550001  # OpenFst's, which hold for every such FST


class NgramFst(NamedTuple):
    """State 0 is the empty history, and state 1 the start of a sentence.

    States are sorted by parent and oldest word, and n-grams by state and word.
    """

    parents: Array  # [states]: the history without its oldest word
    oldest: Array  # [states]
    back_offs: Array  # [states]: the cost of going to the parent
    states: Array  # [n-grams], as are the next two
    words: Array
    costs: Array


def parse_ngram_fst(stream: Stream) -> NgramFst:
    """What follows the header."""
    num_states, num_words, num_finals = struct.unpack("<QQQ", stream.take(24))

    def ones(size: int) -> Array:
        bits = np.frombuffer(stream.take(8 * -(-size // 64)), np.uint8)
        return np.flatnonzero(np.unpackbits(bits, count=size, bitorder="little"))

    def numbers(kind: str, size: int) -> Array:
        return np.frombuffer(stream.take(4 * size), kind)

    children, futures = ones(2 * num_states + 1), ones(num_words + num_states + 1)
    finals = ones(num_states)
    oldest, words = numbers("<i4", num_states + 1)[:-1], numbers("<i4", num_words)
    back_offs, final_costs = numbers("<f4", num_states + 1)[:-1], numbers("<f4", num_finals)
    costs = np.append(final_costs, numbers("<f4", num_words + 1)[:-1])
    parents, states = (own - np.arange(len(own)) - 1 for own in (children, futures))
    if not (
        (len(parents), len(states), len(finals)) == (num_states, num_words, num_finals)
        and num_states > 1
        and ((parents[1:] >= 0) & (parents[1:] < np.arange(1, num_states))).all()
        and ((states >= 0) & (states < num_states) & (words > 0)).all()
        and (oldest[1:] >= 0).all()
        and not np.isnan(costs.sum() + back_offs[1:].sum())
    ):
        raise stream.error("the n-grams do not make a tree; the file is damaged")
    states, words = np.append(finals, states), np.append(np.full(num_finals, EDGE, np.int32), words)
    order = states.argsort(kind="stable")
    return NgramFst(parents.clip(0), oldest, back_offs, states[order], words[order], costs[order])


def write_ngram_fst(path: PathLike, fst: NgramFst, symbols: Mapping[int, str]) -> None:
    size, is_final = len(fst.parents), fst.words == EDGE
    states = fst.states[~is_final]

    def bits(ones: Array, count: int) -> Array:
        marks = np.zeros(64 * -(-count // 64), bool)
        marks[ones] = True
        return np.packbits(marks, bitorder="little")

    parts = [
        np.array([size, len(states), is_final.sum()], "<u8"),
        bits(np.r_[0, fst.parents[1:] + np.arange(2, size + 1)], 2 * size + 1),
        bits(states + np.arange(1, len(states) + 1), len(states) + size + 1),
        bits(fst.states[is_final], size),
        np.r_[-1, fst.oldest[1:], 0, fst.words[~is_final]].astype("<i4"),
        np.r_[np.inf, fst.back_offs[1:], 0, fst.costs[is_final]].astype("<f4"),
        np.r_[fst.costs[~is_final], 0].astype("<f4"),
    ]
    header = Header("ngram", "standard", 1, size, 0, symbols=symbols)
    with replacing(path) as file:
        file.write(header_bytes(header, _PROPERTIES, _VERSION))
        file.writelines(part.data for part in parts)
