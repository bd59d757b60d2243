"""The competitors of lattice-free training: all strings of phones, weighted by a trigram."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.lang.ngrams import END, MARKS, START, estimate, join_sentences
from kaldi_margin.lang.transcripts import add_context
from kaldi_margin.search.dense import DenseGraph
from kaldi_margin.search.graph import Graph, make_graph
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.search.tree import FlatTree, Tree


class PhoneTrigram:
    """It backs off only to the pairs of phones that were met. A triphone graph of all is vast."""

    def __init__(self, strings: Sequence[Array], transitions: TransitionModel) -> None:
        self._strings, self._transitions = strings, transitions
        names = [*map(str, transitions.topology.entry_of)]
        self._model = estimate(([*map(str, own.tolist())] for own in strings), 3, names)
        self._phones = np.array(
            [0] * len(MARKS) + [*map(int, self._model.vocabulary[len(MARKS) :])]
        )
        self._numbers = np.zeros(self._phones.max() + 1, np.int32)
        self._numbers[self._phones] = np.arange(len(self._phones))

    def cost(self, phones: Array) -> float:
        """Minus the log of the weight that the graph gives this string, over all its paths."""
        tokens = join_sentences(iter([self._numbers[phones].tolist()]))
        return -float(self._model.log_probabilities(tokens)[1:].sum())

    def graph(self, tree: Tree, others: Sequence[Array] = ()) -> DenseGraph:
        """It also has the strings `others`. Raises ValueError if the tree is another model's."""
        flat = FlatTree.of(tree, self._transitions.topology)
        ends, windows, costs, _, finals = add_context(self._acceptor(others), flat)
        tids = flat.first_tids(windows, self._transitions)[:, 0]
        graph = make_graph(0, finals, ends[:, 0], ends[:, 1], tids, tids, costs)
        return DenseGraph.of(graph, self._transitions.states[self._transitions.state, 2:])

    def _acceptor(self, others: Sequence[Array]) -> Graph:
        """A state is the last phone or, beyond those, the last two."""
        model, size = self._model, len(self._phones)
        spoken = (self._numbers[own].tolist() for own in (*self._strings, *others))
        before, after = np.array(
            sorted({p for own in spoken for p in pairwise([START, *own, END])})
        ).T
        histories = np.column_stack([before, np.full((len(before), 2), -1)])
        logs, found = model.advance(histories, after)
        _, bigrams, trigrams = model.orders
        # An arc has only what the path through the back-off does not give.
        shared = bigrams.back_offs[trigrams.histories] * bigrams.probabilities[trigrams.suffixes]
        pairs = size + np.arange(len(bigrams.words))
        sources, targets, tokens, weights = map(
            np.concatenate,
            (
                [before, size + trigrams.histories, pairs],
                [
                    np.where(found[:, 1] < 0, after, size + found[:, 1]),
                    size + trigrams.suffixes,
                    bigrams.words,
                ],
                [after, trigrams.words, np.full(len(pairs), START)],
                [
                    np.exp(logs),
                    np.maximum(trigrams.probabilities - shared, 1e-30),
                    bigrams.back_offs,
                ],
            ),
        )
        costs, finals, ends = -np.log(weights), np.full(size + len(pairs), np.inf), tokens == END
        finals[sources[ends]] = costs[ends]
        phones = self._phones[tokens[~ends]]
        return make_graph(
            START, finals, sources[~ends], targets[~ends], phones, phones, costs[~ends]
        )
