"""A word recognizer's corpus under GMMs: their scores, their statistics, and their noise."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from kaldi_margin._util.parallel import lazy
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.models.gmm import Scorer
from kaldi_margin.models.gmm_parameters import GmmParametrization, SparseSums
from kaldi_margin.objectives.acoustics import Acoustics
from kaldi_margin.objectives.corpus import WordCorpus, WordCorpusAddress
from kaldi_margin.objectives.space_config import WordSpaceConfig
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.plugin.optimizer import Part
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.training.noise import held_noise


class GmmAcoustics(Acoustics):
    def __init__(self, features: Array, scorer: Scorer, initial_scorer: Scorer) -> None:
        self._features, self._scorer, self._initial_scorer = features, scorer, initial_scorer
        self.loglikes, self.num_pdfs = scorer.loglikes(features), scorer.num_pdfs

    @lazy
    def _expanded(self) -> Array:
        return self._scorer.expand(self._features)

    def accumulate(self, posterior: Posterior, floor: float, sums: Array) -> None:
        self._scorer.accumulate(self._expanded, posterior, sums, floor)

    @property
    def gmms(self) -> Gmms:
        return self._scorer.gmms

    @property
    def initial_gmms(self) -> Gmms:
        return self._initial_scorer.gmms

    def dominant_gaussians(self, pdfs: Array) -> Array:
        return self._initial_scorer.dominant(self._expanded, pdfs)

    def add_mean_gradient(self, gaussians: Array, gradient: Array, sums: Array) -> None:
        self._scorer.add_mean_gradient(gaussians, gradient, sums)


class GmmCorpus(WordCorpus):
    def __init__(
        self,
        config: WordSpaceConfig,
        keys: Sequence[str],
        lengths: Array,
        load: Callable[[int], Example],
        make_scorer: Callable[[Gmms], Scorer] = Scorer,
    ) -> None:
        super().__init__(config, keys, lengths, load)
        self._make_scorer, self._scorers = make_scorer, dict[Gmms, Scorer]()
        self._spare_sums: list[Array] = []
        self._lock = threading.Lock()

    def _scorer(self, model: Gmms) -> Scorer:
        with self._lock:
            known = self._scorers.pop(model) if model in self._scorers else None
            self._scorers[model] = known or self._make_scorer(model)
            if len(self._scorers) > 2:  # the model being scored, and the iteration's first
                del self._scorers[next(iter(self._scorers))]
            return self._scorers[model]

    def revise(self, old: Gmms, new: Gmms, gaussians: Array) -> None:
        """Let one model take another's place, from which it differs in these Gaussians."""
        if scorer := self._scorers.pop(old, None):
            scorer.revise(new, gaussians)
            self._scorers[new] = scorer

    def acoustics(
        self, index: int, features: Array, model: Gmms, initial_model: Gmms, draw: int
    ) -> GmmAcoustics:
        scorer, settings = self._scorer(model), self.config.settings
        if draw and (settings.jitter or settings.dropout):
            random = np.random.default_rng([settings.seed, draw, index])
            noise = held_noise(random, features.shape, settings.jitter_frames)
            noise *= settings.jitter * _deviations(initial_model)
            features, scorer = features + noise, scorer.thinned(random, settings.dropout)
        return GmmAcoustics(features, scorer, self._scorer(initial_model))

    def zero_sums(self, model: Gmms) -> Array:
        return self._scorer(model).zero_sums()

    @contextlib.contextmanager
    def spare_sums(self, model: Gmms) -> Iterator[Array]:
        with self._lock:
            sums = self._spare_sums.pop() if self._spare_sums else None
        sums = self.zero_sums(model) if sums is None else sums
        yield sums
        self._spare_sums.append(sums)

    def sparse_steps(self, parametrization: GmmParametrization) -> "_SparseSteps":
        return _SparseSteps(self, parametrization)


class _SparseSteps:
    """Keeps a model and its scorer in step with a point, for just the pdfs of each minibatch."""

    def __init__(self, corpus: GmmCorpus, parametrization: GmmParametrization) -> None:
        self._corpus, self._parametrization = corpus, parametrization
        self._point: Array | None = None
        self._owed = np.zeros(len(parametrization.seed.weights))  # pull, since each was last seen
        self._model, self._seen = parametrization.seed, np.zeros(0, np.int64)

    def model_at(self, point: Array) -> Gmms:
        if point is self._point:
            old, self._model = self._model, self._model.replace()
            self._parametrization.decode_into(self._model, point, self._seen)
            self._corpus.revise(old, self._model, self._seen)
        else:
            self._point, self._model = point, self._parametrization.decode(point)
        return self._model

    def gradient(self, sums: SparseSums, pull: float) -> tuple[float, Array, Part]:
        parametrization, model, prior = self._parametrization, self._model, 0.0
        self._seen, net = seen, net = sums.by_pdf(parametrization.seed.pdf)
        if pull:
            self._owed += pull
            prior = parametrization.pull_of(model, seen, self._owed[seen], net[None])
            self._owed[seen] = 0
        part = Part(seen, np.full(len(seen), 2 * model.dim + 1))
        return prior, parametrization.gradient_of(model, seen, net), part


@functools.lru_cache(maxsize=1)
def _deviations(model: Gmms) -> Array:
    """The standard deviations of a typical Gaussian, [dim]."""
    return np.exp(0.5 * np.log(model.variances).mean(axis=0)).astype(np.float32)


class GmmCorpusAddress(WordCorpusAddress):
    def make(self, *parts: Any) -> GmmCorpus:
        return GmmCorpus(*parts)
