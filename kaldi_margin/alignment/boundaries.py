"""Placing the boundaries of an alignment's phones, more finely than a frame.

A boundary is put at its posterior mean over all alignments of the same states. That lies between
two frames if the model hesitates, and it is nearer the truth than the best path's on average.
"""

from typing import NamedTuple

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.search.loglikes import Loglikes, score_cells
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.search.tree import Tree
from kaldi_margin.search.trellis import Trellis

_BAND = 9  # states, so that a boundary can move by more than a phone


class StateString(NamedTuple):
    """The HMM states that an alignment goes through."""

    tids: Array  # [states], one of each state's transition-ids
    owners: Array  # [states], the number of each state's phone in the alignment
    path: Array  # [frames], the state at each

    @staticmethod
    def of(alignment: Array, transitions: TransitionModel) -> "StateString":
        is_new_phone = np.zeros(len(alignment), bool)
        is_new_phone[transitions.phone_starts(alignment)] = True
        is_new = is_new_phone.copy()
        for column in (transitions.state[alignment], transitions.pdf[alignment]):
            is_new[1:] |= column[1:] != column[:-1]
        return StateString(
            alignment[is_new], is_new_phone[is_new].cumsum() - 1, is_new.cumsum() - 1
        )

    def trellis(self) -> Trellis:
        """The alignments of these states that stay near this one."""
        return Trellis.around(self.path, _BAND, np.arange(len(self.tids) + 1))


def refine_boundaries(states: StateString, loglikes: Loglikes, pdf_of: Array, acwt: float) -> Array:
    """Where each phone starts and the last one ends, [phones + 1], in frames and their fractions.

    `pdf_of` gives the pdf in `loglikes` for each transition-id of the states.
    """
    trellis = states.trellis()
    cells = trellis.states
    posteriors = trellis.posteriors(acwt * score_cells(loglikes, pdf_of[states.tids][cells]))
    if posteriors is None:  # Every path is too unlikely for the arithmetic.
        return np.r_[0, np.bincount(states.owners[states.path]).cumsum()]
    return np.r_[0, np.bincount(states.owners[cells].ravel(), posteriors.ravel()).cumsum()]


def monophone_pdfs(transitions: TransitionModel, monophones: Tree) -> Array:
    """For each transition-id of any model, the pdf that a monophone tree gives the same state."""
    pairs = zip(transitions.phone[1:].tolist(), transitions.pdf_class[1:].tolist(), strict=True)
    return np.array([0, *(monophones.pdf([phone], kind) for phone, kind in pairs)], np.int32)
