"""Writing OpenFst's FSTs of type `olabel_lookahead`, as Vosk's `HCLr.fst` is.

Allauzen, Riley and Schalkwyk, A Generalized Composition Algorithm for Weighted Finite-State
Transducers. Each state lists the words that can come next, so a decoder that composes it with a
grammar never enters a dead end. Words are numbered anew, so that those lists are a few intervals.
"""

import struct

import numpy as np

from kaldi_margin._util.files import replacing
from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.graph import LOOKAHEAD, FstArrays, Header, const_fst_parts, header_bytes

_ADD_ON = struct.pack("<i", 446681434)
# There is a table, for outputs only, with no old labels.
_OF_OUTPUT_LABELS = bytes([1, 0, 1, 0, 0])
_PROPERTIES = 0x40020001  # expanded, no acceptor, and sorted by output label


def write_lookahead(path: PathLike, fst: FstArrays, num_words: int) -> Array:
    """Returns the new label of each word, [num_words]. Only a self-loop may loop with no word."""
    start, finals, sources, targets, tids, words, costs = fst
    order = sources.argsort(kind="stable")
    first = sources[order].searchsorted(np.arange(len(finals) + 1))
    labels, spans, bounds = _reachable(
        start, np.isfinite(finals), first, targets[order], words[order], num_words
    )
    order = np.lexsort((labels[words], sources))
    columns = (column[order] for column in (sources, targets, tids, labels[words], costs))
    with replacing(path) as file:
        file.write(header_bytes(Header(LOOKAHEAD, "standard", -1, 0, 0), _PROPERTIES, 1) + _ADD_ON)
        file.writelines(const_fst_parts((start, finals, *columns), _PROPERTIES))  # type: ignore[arg-type]
        file.write(_OF_OUTPUT_LABELS + struct.pack("<iq", num_words, len(finals)))
        file.write(_interval_sets(spans, bounds).data)
    return labels


@kernel
def _reachable(
    start: int,
    is_final: Array,  # [states]
    first: Array,  # [states + 1] into targets and words
    targets: Array,
    words: Array,
    num_words: int,
) -> tuple[Array, Array, Array]:
    """The new labels; each state's range of intervals, [states, 2]; and those, as codes.

    An interval's code is its first label * 2^32 + its end. The label `num_words` means the end.
    """
    labels, spans = np.zeros(num_words, np.int32), np.full((len(is_final), 2), -1, np.int64)
    bounds, count = [np.int64(0)], 0
    stack, cursors = np.empty(len(is_final), np.int64), first[:-1].copy()
    for root in range(-1, len(is_final)):
        stack[0] = root if root >= 0 else start
        depth = 1 if spans[stack[0], 0] < 0 else 0
        while depth:
            state = stack[depth - 1]
            spans[state] = 0
            arc = cursors[state]
            if arc < first[state + 1]:
                cursors[state] += 1
                if words[arc] and not labels[words[arc]]:
                    labels[words[arc]] = count = count + 1
                elif not words[arc] and spans[targets[arc], 0] < 0:
                    stack[depth] = targets[arc]
                    depth += 1
                continue
            depth -= 1
            own = [np.int64(num_words) << 32 | num_words + 1] * (1 if is_final[state] else 0)
            for arc in range(first[state], first[state + 1]):
                label = np.int64(labels[words[arc]])
                if label:
                    own.append(label << 32 | label + 1)
                else:
                    for at in range(spans[targets[arc], 0], spans[targets[arc], 1]):
                        own.append(bounds[at])
            own.sort()
            spans[state, 0] = len(bounds)
            for code in own:
                end = bounds[-1] & 0xFFFFFFFF
                if len(bounds) > spans[state, 0] and code >> 32 <= end:
                    bounds[-1] += np.maximum((code & 0xFFFFFFFF) - end, 0)
                else:
                    bounds.append(code)
            spans[state, 1] = len(bounds)
    for word in range(1, num_words):
        if not labels[word]:
            labels[word] = count = count + 1
    return labels, spans, np.array(bounds)


@kernel
def _interval_sets(spans: Array, bounds: Array) -> Array:
    # For each state: the number of intervals in 64 bits, their ends, and how many labels they hold.
    numbers, at = np.zeros(3 * len(spans) + 2 * (len(bounds) - 1), np.int32), 0
    for low, high in spans:
        numbers[at], last = high - low, at + 2 + 2 * (high - low)
        for code in bounds[low:high]:
            at += 2
            numbers[at], numbers[at + 1] = code >> 32, code & 0xFFFFFFFF
            numbers[last] += numbers[at + 1] - numbers[at]
        at = last + 1
    return numbers
