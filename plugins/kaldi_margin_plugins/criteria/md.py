import functools
from dataclasses import dataclass

import numpy as np

from kaldi_margin import Array, Criterion, Facts, Gmms, Score, Space


@dataclass(frozen=True)
class Md(Criterion):
    """Minimum divergence: minus the expected divergence of each frame's pdf from the right one.

    Liu et al., table I. The divergences are those of the model that the iteration began with.
    """

    name = "md"
    optimizer = "ebw"
    needs_gmms = True
    # A divergence is tens of times a count of right frames, so the smoothing must be as well.
    defaults = {"ebw": {"tau": 20000.0, "weight_tau": 10000.0}}

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        drifts = facts.optimizer == "ebw" and not facts.single_gaussians
        return {"smooth_to": "ml"} if drifts else {}  # the paper's I-smoothing

    def objective(self, space: Space) -> Score:
        rows = _divergences(space.initial_model)
        right = space.pdfs(space.reference()).tolist()
        return -space.expected(space.pdf_gain(np.array([rows[pdf] for pdf in right])))


class _Divergences(dict[int, Array]):
    """By reference pdf, D(pdf || reference) for every pdf. Rows are made as they are asked for.

    Mixtures have no closed form, so this is the variational approximation of Hershey and Olsen,
    which is exact for single Gaussians and zero between equal mixtures.
    """

    def __init__(self, model: Gmms) -> None:
        self._model = model
        self._weights = np.maximum(model.weights / model.pdf_sum(model.weights), 1e-30)
        self._moments = np.hstack([model.means, model.variances + model.means**2])
        self._entropies = np.log(model.variances).sum(axis=1) + model.dim
        members = map(slice, model.offsets[:-1], model.offsets[1:])
        self._own = np.concatenate([self._affinity(own, own) for own in members])

    def _affinity(self, gaussians: slice, mixture: slice) -> Array:
        """For each of the Gaussians, log sum over the mixture's of weight * exp(-divergence)."""
        means, variances = self._model.means[mixture], self._model.variances[mixture]
        cross = self._moments[gaussians] @ np.hstack([-2 * means / variances, 1 / variances]).T
        cross += (np.log(variances) + means**2 / variances).sum(axis=1)
        divergences = 0.5 * (cross - self._entropies[gaussians, None])
        return np.logaddexp.reduce(np.log(self._weights[mixture]) - divergences, axis=1)

    def __missing__(self, pdf: int) -> Array:
        offsets = self._model.offsets
        affinity = self._affinity(slice(None), slice(offsets[pdf], offsets[pdf + 1]))
        row = np.add.reduceat(self._weights * (self._own - affinity), offsets[:-1])
        self[pdf] = np.maximum(row, 0)
        return self[pdf]


_divergences = functools.lru_cache(maxsize=1)(_Divergences)
