"""Weights on (frame, state) pairs. Alignments and criteria make them, and all statistics are
sums under them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel, vector_kernel
from kaldi_margin._util.types import Array

NEGLIGIBLE = 1e-6  # of the utterance's largest weight


class Posterior(NamedTuple):
    """Entries in any order, with repeats. Positive ones are the numerator, the rest the
    denominator. States are transition-ids in a search, and pdfs or Gaussians
    in an accumulator."""

    frames: Array  # int32
    states: Array  # int32
    weights: Array  # float64

    @staticmethod
    def of_alignment(states: Array) -> "Posterior":
        return Posterior(np.arange(len(states), dtype=np.int32), states, np.ones(len(states)))

    @staticmethod
    def sum(terms: Iterable[tuple[float, "Posterior"]]) -> "Posterior":
        scaled = ((p.frames, p.states, factor * p.weights) for factor, p in terms)
        return Posterior(*map(np.concatenate, zip(*scaled, strict=True)))

    def weighted(self, factors: Array) -> "Posterior":
        """With each state's weights times its factor, and without those that become zero."""
        weights = self.weights * factors[self.states]
        kept = weights != 0
        return Posterior(self.frames[kept], self.states[kept], weights[kept])

    def add_to(self, vectors: Array, sums: Array) -> None:
        """Add each frame's vector to the sums of its states."""
        _add_to(*self, vectors, sums)

    def by_pdf(
        self, num_frames: int, pdf_of: Array, cancel: bool, drop_frames: bool
    ) -> "Posterior":
        """At most one numerator and one denominator entry for each (frame, pdf).

        As in Kaldi, weights cancel within a transition-id, not within a pdf. It matters to EBW,
        whose step depends on the denominator's count.
        """
        return Posterior(*_net_weights(*self, num_frames, pdf_of, cancel, drop_frames))


@kernel
def _net_weights(
    frames: Array,  # [entries], as are tids and weights
    tids: Array,
    weights: Array,
    num_frames: int,
    pdf_of: Array,  # [transition-ids + 1]
    cancel: bool,
    drop_frames: bool,
) -> tuple[Array, Array, Array]:
    newest, older = np.full(num_frames, -1, np.int32), np.empty(len(frames), np.int32)
    floor = 0.0
    for i in range(len(frames)):
        older[i], newest[frames[i]] = newest[frames[i]], i
        floor = max(floor, NEGLIGIBLE * abs(weights[i]))
    sides = np.zeros((len(pdf_of), 2))
    pair_of = np.full((pdf_of.max() + 1, 2), -1, np.int32)  # valid from the frame's first pair up
    pair_frames, pair_pdfs = np.empty(len(frames), np.int32), np.empty(len(frames), np.int32)
    pair_weights = np.zeros(len(frames))
    size = 0
    for t in range(num_frames):
        first, overlap = size, False
        i = newest[t]
        while i >= 0:
            sides[tids[i], 0 if weights[i] > 0 else 1] += abs(weights[i])
            overlap |= sides[tids[i], 0] > 0 and sides[tids[i], 1] > 0
            i = older[i]
        i = newest[t]
        while i >= 0:
            tid, i = tids[i], older[i]
            plus, minus = sides[tid, 0], sides[tid, 1]
            sides[tid, 0] = sides[tid, 1] = 0
            if cancel:
                plus, minus = max(plus - minus, 0), max(minus - plus, 0)
            if plus + minus <= floor or (drop_frames and not overlap):
                continue
            for side, weight in enumerate((plus, -minus)):
                pdf = pdf_of[tid]
                if weight != 0:
                    if pair_of[pdf, side] < first:
                        pair_of[pdf, side], pair_frames[size], pair_pdfs[size] = size, t, pdf
                        size += 1
                    pair_weights[pair_of[pdf, side]] += weight
    return pair_frames[:size], pair_pdfs[:size], pair_weights[:size]


@vector_kernel
def _add_to(frames: Array, states: Array, weights: Array, vectors: Array, sums: Array) -> None:
    # the fields of a Posterior; vectors [frames, n]; sums [states, n]
    for i in range(len(frames)):
        vector, total, weight = vectors[frames[i]], sums[states[i]], weights[i]
        for k in range(len(vector)):
            total[k] += weight * vector[k]
