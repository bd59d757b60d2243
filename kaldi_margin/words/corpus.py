"""The corpus of a GMM-HMM, and how another process opens the same one."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from kaldi_margin.base.types import Array
from kaldi_margin.kaldi.graph import read_graph
from kaldi_margin.kaldi.model import read_model
from kaldi_margin.models.gmm import Gmms
from kaldi_margin.models.gmm_parameters import GmmParametrization
from kaldi_margin.models.parameters import Part
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.models.sparse import SparseSums
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.cache import CacheAddress, Example
from kaldi_margin.training.corpus import FixedPaths, HostSpace, SpaceCorpus
from kaldi_margin.words.competitors import Competitors
from kaldi_margin.words.spaces import (
    GraphSpace,
    KeptSpace,
    LatticeSpace,
    WordSpaceConfig,
    with_fixed_paths,
)


class GmmCorpus(SpaceCorpus):
    def __init__(
        self,
        config: WordSpaceConfig,
        keys: Sequence[str],
        lengths: Array,
        load: Callable[[int], Example],
        make_scorer: Callable[[Gmms], Scorer] = Scorer,
    ) -> None:
        self.keys, self.lengths, self.load = keys, lengths, load
        self._config = config
        self._make_scorer, self._scorers = make_scorer, dict[Gmms, Scorer]()
        self._spare_sums: list[Array] = []
        self._lock = threading.Lock()
        self.competitors: Competitors | None = None
        self.is_searched = config.settings.competitors == "graph"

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

    def open(
        self,
        index: int,
        model: Gmms,
        initial_model: Gmms,
        fixed: FixedPaths | None = None,
        draw: int = 0,
    ) -> HostSpace:
        utterance, settings = self.load(index), self._config.settings
        scorer, initial_scorer = self._scorer(model), self._scorer(initial_model)
        if draw and (settings.jitter or settings.dropout):
            random = np.random.default_rng([settings.seed, draw, index])
            noise = _noise(random, utterance.features.shape, settings.jitter_frames)
            noise *= settings.jitter * _deviations(initial_model)
            utterance = utterance._replace(features=utterance.features + noise)
            scorer = scorer.thinned(random, settings.dropout)
        if fixed is not None:
            utterance = with_fixed_paths(utterance, fixed)
        parts = self._config, utterance, scorer, initial_scorer
        if utterance.lattice is not None:
            return LatticeSpace(*parts)
        if self.competitors is None:
            return GraphSpace(*parts)
        return KeptSpace(*parts, self.competitors.load(index, utterance.key))

    def searched(self, index: int, model: Gmms) -> GraphSpace:
        space = GraphSpace(self._config, self.load(index), self._scorer(model), self._scorer(model))
        # What is kept must hold the paths that win with the bonus, and the near misses without it.
        space.bonus_share = 0.5
        return space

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


def _noise(random: np.random.Generator, shape: tuple[int, ...], hold: int) -> Array:
    """One draw for the whole utterance, as of another speaker, and one for each `hold` frames."""
    frames, dim = shape
    draws = random.standard_normal(((frames + 2 * hold - 2) // hold + 1, dim), np.float32)
    return (draws[0] + draws[1:]).repeat(hold, axis=0)[random.integers(hold) :][:frames]


@functools.lru_cache(maxsize=1)
def _deviations(model: Gmms) -> Array:
    """A typical Gaussian's, by dimension."""
    return np.exp(0.5 * np.log(model.variances).mean(axis=0)).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class GmmAddress:
    """Opens the corpus on any machine that sees the same files."""

    cache: CacheAddress
    model: Path
    graph: Path | None
    silence: tuple[int, ...]
    settings: Settings
    competitors: tuple[Path, str] | None = None  # their directory and fingerprint

    def __call__(self) -> GmmCorpus:
        cache, graph = self.cache(), self.graph
        transitions = read_model(self.model).transitions
        config = WordSpaceConfig(
            transitions, self.silence, read_graph(graph) if graph else None, self.settings
        )
        corpus = GmmCorpus(config, cache.keys, cache.lengths, cache.load)
        corpus.competitors = Competitors(self.competitors[0]) if self.competitors else None
        return corpus
