"""Scoring the states of one model's alignment, and the gaps between its words, by any model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.gaps import Appetite
from kaldi_margin.alignment.goodness import rival_pdfs
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.search.loglikes import Loglikes, score_cells
from kaldi_margin.search.transitions import TransitionModel


class Heard(NamedTuple):
    """One model's scores of an utterance."""

    loglikes: Loglikes
    pdf_of: Array  # for each transition-id of the alignment's model
    acwt: float
    gap: Array  # [frames, a gap's states], scaled

    def cells(self, tids: Array, band: Array) -> Array:
        """Of a band of states, [frames, width]. Below zero, `tids` numbers a gap's states."""
        return _cell_scores(self.loglikes, self.pdf_of[tids.clip(0)], tids, band, *self[2:])


@kernel
def _cell_scores(
    loglikes: Loglikes, pdfs: Array, tids: Array, band: Array, acwt: float, gap: Array
) -> Array:
    # pdfs and tids [states]; band and the result [frames, width]; gap [frames, n]
    scores, pdfs = np.empty(band.shape, np.float32), pdfs.astype(np.uint32)
    for t, states in enumerate(band):
        loglikes.prepare(t, pdfs[states[0] : states[-1] + 1])
        for c, state in enumerate(states):
            if tids[state] < 0:
                scores[t, c] = gap[t, tids[state]]
            else:
                scores[t, c] = acwt * loglikes.at(t, pdfs[state])
    return scores


class Listener:
    """The model whose `transitions` the alignments have, or else monophones of the same phones."""

    def __init__(
        self, model: ModelDirectory, transitions: TransitionModel, silence: Sequence[int]
    ) -> None:
        own, self._pdf_of = model.transitions, transitions.pdf
        if own is not transitions:
            pairs = np.column_stack([transitions.phone, transitions.pdf_class])[1:].tolist()
            self._pdf_of = np.array(
                [0, *(model.tree.pdf([p], kind) for p, kind in pairs)], np.int32
            )
        is_silence = np.isin(own.phone, silence)
        self._silence = np.unique(own.pdf[is_silence])
        is_last = own.pdf_class == own.pdf_class[is_silence].max()
        self._is_last = np.isin(self._silence, own.pdf[is_silence & is_last])
        self._rivals, self._acwt = rival_pdfs(own.num_pdfs), model.model.scales.acoustic

    def __call__(self, loglikes: Loglikes, appetite: Appetite) -> Heard:
        quiet, speech = (
            self._acwt * score_cells(loglikes, pdfs[None]) for pdfs in (self._silence, self._rivals)
        )
        silence = np.column_stack([quiet.max(axis=1), quiet[:, self._is_last].max(axis=1)])
        return Heard(loglikes, self._pdf_of, self._acwt, appetite.scores(silence, speech))
