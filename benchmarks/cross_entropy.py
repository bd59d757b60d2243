"""The baseline of adaptation: frame-level cross-entropy on a chain model's output.

It is no criterion over paths, so it reaches into the space for the scores.
"""

import functools
from dataclasses import dataclass

import numpy as np

import kaldi_margin as km


@functools.cache
def _priors(config, num_pdfs: int) -> np.ndarray:
    """How often the graph of phones, which was made from the training data, has each pdf."""
    return config.graph.posteriors(np.ones((200, num_pdfs)))[1].mean(axis=0) + 1e-6


@dataclass(frozen=True)
class CrossEntropy(km.Criterion):
    name = "cross-entropy"

    prior: float = km.option(0.0, "Power of the priors, which make the scores posteriors.", low=0)

    def objective(self, space):
        frames, likelihoods = np.arange(space.num_frames), space._plain[0]
        pdfs = space._config.transitions.pdf[space._example.alignment[frames]]
        shares = likelihoods * _priors(space._config, likelihoods.shape[1]) ** self.prior
        shares /= shares.sum(axis=1, keepdims=True)
        value = np.log(shares[frames, pdfs]).sum()
        shares[frames, pdfs] -= 1
        return km.Score(value, ((-1.0, shares),))
