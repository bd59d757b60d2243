"""Cutting an utterance at its pauses, so that each stretch of speech has a margin of its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.transitions import TransitionModel


@dataclass(frozen=True, eq=False)
class Cutter:
    """A pause belongs to the stretches on both its sides, so no phone's context changes."""

    graph: Graph
    transitions: TransitionModel
    pause_phones: Sequence[int]
    least_frames: int  # in a stretch, beside the pauses at which it is cut

    def __call__(self, example: Example) -> list[Example]:
        """The stretches, in order. A pause where the graph cannot end is passed over."""
        stretches, rest, first, speech = list[Example](), example, 0, 0
        total = len(example.alignment)
        for start, end in self._pauses(example.alignment):
            is_long_enough = min(start - speech, total - end) >= self.least_frames
            if is_long_enough and (parts := self._split(rest, start - first, end - first)):
                stretches.append(_named(parts[0], first))
                rest, first, speech = parts[1], start, end
        return [*stretches, _named(rest, first)] if stretches else [example]

    def _pauses(self, alignment: Array) -> Iterator[tuple[int, int]]:
        """The first frame of each, and the frame after its last."""
        is_pause = np.isin(self.transitions.phone[alignment], self.pause_phones)
        edges = np.flatnonzero(np.diff(is_pause, prepend=False, append=False)).tolist()
        return zip(edges[::2], edges[1::2], strict=True)

    def _split(self, example: Example, start: int, end: int) -> tuple[Example, Example] | None:
        """The parts up to the end of a pause and from its start, if the graph has both."""
        # An alignment does not say where its words end, but only the right count fits the graph.
        for count in range(1, len(example.words)):
            if (before := self._part(example, slice(end), slice(count))) and (
                after := self._part(example, slice(start, None), slice(count, None))
            ):
                return before, after
        return None

    def _part(self, example: Example, frames: slice, words: slice) -> Example | None:
        alignment, string = example.alignment[frames], example.words[words]
        if math.isinf(cost := self.graph.path_cost(alignment, string)):
            return None
        return Example(example.key, example.features[frames], string, alignment, cost, None)


def _named(stretch: Example, first: int) -> Example:
    last = first + len(stretch.alignment) - 1
    return stretch._replace(key=f"{stretch.key}, frames {first} to {last}")
