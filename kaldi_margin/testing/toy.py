"""A recognizer so small that its paths can be enumerated, scored in double precision."""

import dataclasses
import math
from typing import Any

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.jobs.runners import LocalRunner
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.objectives.corpus import WordCorpus
from kaldi_margin.objectives.spaces import WordSpaceConfig, choose_pruning
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.search.beam import Beams, search
from kaldi_margin.search.graph import Graph, make_graph
from kaldi_margin.search.loglikes import Loglikes, MatrixLoglikes
from kaldi_margin.search.strings import determinize
from kaldi_margin.search.transitions import NO_PDF, HmmState, Topology, TransitionModel
from kaldi_margin.training.method import Method
from kaldi_margin.training.trainer import HostProblem

ACWT = 0.3
SILENCE = 1
_SPELLINGS = {0: (SILENCE,), 1: (2,), 2: (3,), 3: (4, 2)}  # Phone 5 is never used.
_FRAMES, _DIM, _UTTERANCES = 7, 3, 12


class Toy:
    """Three words in a loop. Some utterances are misrecognized, and some barely recognized."""

    def __init__(self, seed: int = 0) -> None:
        self._random = np.random.default_rng(seed)
        self.transitions = _transitions()
        self.graph = self._graph()
        self.model = self._model()
        self.utterances = [self._utterance(number) for number in range(_UTTERANCES)]

    def _graph(self) -> Graph:
        """State 0 lies between words. As in Kaldi, a self-loop follows its state's transition."""
        tables, arcs, size = self.transitions, list[tuple[Any, ...]](), 1
        for word, phones in _SPELLINGS.items():
            source, label = 0, word
            for phone in phones:
                for forward in np.flatnonzero((tables.phone == phone) & ~tables.is_self_loop):
                    arcs += [(source, size, forward, label), (size, size, forward - 1, 0)]
                    source, size, label = size, size + 1, 0
            arcs.append((source, 0, 0, 0))
        sources, targets, tids, words = np.array(arcs).T
        finals = np.append(0.25, np.full(size - 1, np.inf))
        costs = self._random.uniform(0, 0.5, len(arcs))
        return make_graph(0, finals, sources, targets, tids, words, costs)

    def _model(self) -> Gmms:
        sizes = 1 + np.arange(len(self.transitions.states)) % 2
        centres = self._random.normal(0, 1.2, (len(sizes), _DIM)).repeat(sizes, axis=0)
        gmms = Gmms(
            np.append(0, sizes.cumsum()),
            self._random.uniform(0.3, 1, len(centres)),
            centres + self._random.normal(0, 0.5, centres.shape),
            self._random.uniform(0.7, 1.4, centres.shape),
        )
        return gmms.replace(weights=gmms.weights / gmms.pdf_sum(gmms.weights))

    def _best_alignment(self, words: Array, loglikes: Loglikes) -> Array:
        graph = self.graph.restrict(words)
        paths = graph and search(graph, loglikes, self.transitions.pdf, ACWT, Beams())
        assert paths is not None
        return paths.spans.join(paths.best_arcs(ACWT))

    def _utterance(self, number: int) -> Example:
        random, model, pdf_of = self._random, self.model, self.transitions.pdf
        words = np.array([(1,), (2,), (3,), (1, 2), (2, 3), (2, 2)][number % 6], np.int32)
        scores = MatrixLoglikes.of(random.normal(0, 3, (_FRAMES, model.num_pdfs)))
        spoken = self._best_alignment(words, scores)
        features = model.means[model.offsets[pdf_of[spoken]]]
        features = features + random.normal(0, 0.4 + number / _UTTERANCES, features.shape)
        loglikes = self.hmm().loglikes(features)
        alignment = self._best_alignment(words, loglikes)
        paths = search(self.graph, loglikes, pdf_of, ACWT, Beams())
        assert paths is not None
        cost, lattice = self.graph.path_cost(alignment, words), determinize(paths, ACWT, math.inf)
        return Example(f"toy-{number}", features, words, alignment, cost, lattice)

    def hmm(self, gmms: Gmms | None = None) -> GmmHmm:
        return GmmHmm(self.transitions, gmms or self.model, is_double=True)

    def corpus(self, method: Method) -> WordCorpus:
        utterances, graph = self.utterances, None
        if method.settings.competitors == "graph":
            utterances, graph = [u._replace(lattice=None) for u in utterances], self.graph
        settings = dataclasses.replace(method.settings, acwt=ACWT)
        pruning = choose_pruning(settings, graph.num_arcs if graph else math.inf, GmmHmm)
        return WordCorpus(
            WordSpaceConfig(self.transitions, [SILENCE], graph, settings, pruning),
            [utterance.key for utterance in utterances],
            np.full(len(utterances), _FRAMES),
            utterances.__getitem__,
        )

    def problem(
        self,
        method: Method,
        model: Gmms | None = None,
        iteration: int = 1,
        state: dict[str, Any] | None = None,
    ) -> HostProblem:
        settings = dataclasses.replace(method.settings, acwt=ACWT)
        return HostProblem(
            LocalRunner(self.corpus(method), 1),
            method._replace(settings=settings),
            self.hmm().parametrization(settings),
            iteration,
            self.hmm(model),
            {} if state is None else state,
        )


def _transitions() -> TransitionModel:
    def chain(length: int) -> tuple[HmmState, ...]:
        states = (HmmState(s, s, ((s, 0.5), (s + 1, 0.5))) for s in range(length))
        return (*states, HmmState(NO_PDF, NO_PDF, ()))

    topology = Topology((chain(1), chain(2)), {SILENCE: 0, 2: 1, 3: 1, 4: 0, 5: 1})
    places = [
        (p, state) for p in sorted(topology.entry_of) for state in range(len(topology[p]) - 1)
    ]
    states = [(phone, state, pdf, pdf) for pdf, (phone, state) in enumerate(places)]
    return TransitionModel(topology, np.array(states, np.int32))
