"""The corpus of a GMM-HMM, and how another process opens the same one."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from kaldi_margin.base.types import Array
from kaldi_margin.kaldi.graph import read_graph
from kaldi_margin.kaldi.model import read_model
from kaldi_margin.models.gmm import Gmms
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.cache import CacheAddress, Utterance
from kaldi_margin.training.corpus import FixedPaths, HostSpace, SpaceCorpus
from kaldi_margin.words.spaces import GraphSpace, LatticeSpace, Rules, with_fixed_paths


class GmmCorpus(SpaceCorpus):
    def __init__(
        self,
        rules: Rules,
        keys: Sequence[str],
        lengths: Array,
        load: Callable[[int], Utterance],
        make_scorer: Callable[[Gmms], Scorer] = Scorer,
    ) -> None:
        self.keys, self.lengths, self.load = keys, lengths, load
        self._rules = rules
        self._cached_scorer = functools.lru_cache(maxsize=2)(make_scorer)
        self._lock = threading.Lock()

    def _scorer(self, model: Gmms) -> Scorer:
        with self._lock:
            return self._cached_scorer(model)

    def open(
        self,
        index: int,
        model: Gmms,
        initial_model: Gmms,
        fixed: FixedPaths | None = None,
        draw: int = 0,
    ) -> HostSpace:
        utterance, settings = self.load(index), self._rules.settings
        if draw and settings.jitter:
            random = np.random.default_rng([settings.seed, draw, index])
            # The first row shifts the whole utterance, as another speaker or room would.
            noise = random.standard_normal((len(utterance.features) + 1, model.dim), np.float32)
            noise = (noise[0] + noise[1:]) * (settings.jitter * _deviations(initial_model))
            utterance = utterance._replace(features=utterance.features + noise)
        if fixed is not None:
            utterance = with_fixed_paths(utterance, fixed)
        kind = GraphSpace if utterance.lattice is None else LatticeSpace
        return kind(self._rules, utterance, self._scorer(model), self._scorer(initial_model))

    def zero_sums(self, model: Gmms) -> Array:
        return self._scorer(model).zero_sums()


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

    def __call__(self) -> GmmCorpus:
        cache, graph = self.cache(), self.graph
        transitions = read_model(self.model).transitions
        rules = Rules(
            transitions, self.silence, read_graph(graph) if graph else None, self.settings
        )
        return GmmCorpus(rules, cache.keys, cache.lengths, cache.load)
