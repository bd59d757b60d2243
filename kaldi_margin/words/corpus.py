"""The corpus of a GMM-HMM, and how another process opens the same one."""

import dataclasses
import functools
import json
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.types import Array
from kaldi_margin.kaldi.graph import read_graph
from kaldi_margin.kaldi.model import read_model
from kaldi_margin.models.gmm import Gmms
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.cache import Cache, Utterance
from kaldi_margin.training.corpus import Corpus, FixedPaths, HostSpace
from kaldi_margin.words.spaces import GraphSpace, LatticeSpace, System, with_fixed_paths


class GmmCorpus(Corpus):
    def __init__(
        self,
        system: System,
        keys: Sequence[str],
        lengths: Array,
        load: Callable[[int], Utterance],
        make_scorer: Callable[[Gmms], Scorer] = Scorer,
    ) -> None:
        self.keys, self.lengths, self.load = keys, lengths, load
        self._system = system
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
        utterance, settings = self.load(index), self._system.settings
        if draw and settings.jitter:
            random = np.random.default_rng([settings.seed, draw, index])
            # The first row shifts the whole utterance, as another speaker or room would.
            noise = random.standard_normal((len(utterance.features) + 1, model.dim), np.float32)
            noise = (noise[0] + noise[1:]) * (settings.jitter * _deviations(initial_model))
            utterance = utterance._replace(features=utterance.features + noise)
        if fixed is not None:
            utterance = with_fixed_paths(utterance, fixed)
        kind = GraphSpace if utterance.lattice is None else LatticeSpace
        return kind(self._system, utterance, self._scorer(model), self._scorer(initial_model))

    def zero_sums(self, model: Gmms) -> Array:
        return self._scorer(model).zero_sums()


@functools.lru_cache(maxsize=1)
def _deviations(model: Gmms) -> Array:
    """A typical Gaussian's, by dimension."""
    return np.exp(0.5 * np.log(model.variances).mean(axis=0)).astype(np.float32)


def corpus_address(system: System, cache: Cache, model_file: Path, graph_file: Path) -> str:
    """What `open_corpus` needs, on any machine that sees the same files."""
    return json.dumps(
        {
            "cache": str(cache.directory.absolute()),
            "fingerprint": cache.fingerprint,
            "model": str(model_file.absolute()),
            "graph": None if system.graph is None else str(graph_file.absolute()),
            "silence": list(system.silence),
            "settings": dataclasses.asdict(system.settings),
        }
    )


@functools.lru_cache(maxsize=1)
def open_corpus(address: str) -> GmmCorpus:
    parts = json.loads(address)
    cache = Cache(Path(parts["cache"]))
    if cache.fingerprint != parts["fingerprint"]:
        raise InputError(f"{cache.directory}: the cache was replaced during the run")
    transitions = read_model(Path(parts["model"])).transitions
    graph = parts["graph"] and read_graph(Path(parts["graph"]))
    system = System(transitions, parts["silence"], graph, Settings(**parts["settings"]))
    return GmmCorpus(system, cache.keys, cache.lengths, cache.load)
