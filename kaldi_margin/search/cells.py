"""The scores of a few chosen pdfs at every frame, from any acoustic model."""

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.search.loglikes import Loglikes


def score_cells(loglikes: Loglikes, pdfs: Array) -> Array:
    """[frames, n], for pdfs that are [frames, n], or [1, n] if they are the same at every frame."""
    return _score_cells(loglikes, np.ascontiguousarray(pdfs, np.uint32))


@kernel
def _score_cells(loglikes: Loglikes, pdfs: Array) -> Array:
    # as above
    scores = np.empty((loglikes.num_frames, pdfs.shape[1]), np.float32)
    for t in range(len(scores)):
        own = pdfs[min(t, len(pdfs) - 1)]
        loglikes.prepare(t, own)
        for c in range(len(own)):
            scores[t, c] = loglikes.at(t, own[c])
    return scores
