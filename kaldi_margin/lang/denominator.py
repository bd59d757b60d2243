"""The competitors of lattice-free training: all strings of phones, weighted by a trigram."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.tables import job_files, read_alignment, read_table
from kaldi_margin.lang.ngrams import END, MARKS, START, NgramModel, estimate, join_sentences
from kaldi_margin.lang.transcripts import add_context
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.search.dense import DenseGraph, PhoneLattice
from kaldi_margin.search.graph import Graph, make_graph
from kaldi_margin.search.lattice import find_misfit, single_span
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.search.tree import FlatTree, Tree

_TRIGRAMS = 4000  # of a new tree's competitors. More cost time, and did not help.


class PhoneTrigram:
    """It backs off only to the pairs of phones that were met. A triphone graph of all is vast."""

    def __init__(
        self, strings: Sequence[Array], transitions: TransitionModel, most: int | None = None
    ) -> None:
        """`most` limits its trigrams."""
        self._strings, self._transitions = strings, transitions
        names = [*map(str, transitions.topology.entry_of)]
        model = estimate(([*map(str, own.tolist())] for own in strings), 3, names)
        self._model = _pruned(model, most) if most else model
        self._phones = np.array(
            [0] * len(MARKS) + [*map(int, self._model.vocabulary[len(MARKS) :])]
        )
        self._numbers = np.zeros(self._phones.max() + 1, np.int32)
        self._numbers[self._phones] = np.arange(len(self._phones))

    def cost(self, phones: Array) -> float:
        """Minus the log of the weight that the graph gives this string, over all its paths."""
        tokens = join_sentences(iter([self._numbers[phones].tolist()]))
        return -float(self._model.log_probabilities(tokens)[1:].sum())

    def logs(self, triples: Array) -> Array:
        """Of each row's last phone after the other two. 0 is the start or, last of all, the end."""
        tokens = np.where(triples, self._numbers[triples], [START, START, END])
        return self._model.log_probabilities(tokens.ravel())[2::3]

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


def _pruned(model: NgramModel, most: int) -> NgramModel:
    """No trigram stays less likely than by its back-off, which the graph could not take away."""
    fewer = model.pruned(model.size - len(model.orders[2].words) + most)
    unigrams, bigrams, own = (fewer if len(fewer.orders) == 3 else model).orders
    shared = bigrams.back_offs[own.histories] * bigrams.probabilities[own.suffixes]
    own = replace(own, probabilities=np.maximum(own.probabilities, shared))
    return NgramModel(model.vocabulary, [unigrams, bigrams, own])


class ChainTree:
    """A directory such as `make_chain_tree` writes, and the competitors of its alignments.

    Of the phones that its tree cannot tell apart, the trigram has only the first.
    """

    def __init__(self, path: Path, lang: Lang) -> None:
        self.path, self.lang, directory = path, lang, ModelDirectory(path)
        self.transitions, self.tree = directory.transitions, directory.tree
        lang.check_model(self.transitions, path)
        hmms = self.transitions.topology.entries
        if self.tree[:2] != (2, 1) or any(len(hmm) != 2 for hmm in hmms):
            raise InputError(
                f"{path} has no chain tree of left biphones, which lattice-free training needs; "
                "make one by make-chain-tree"
            )

    def _alignments(self) -> Iterator[Array]:
        for file in job_files(self.path, "ali.{}.gz"):
            for key, alignment in read_table(file, read_alignment):
                if misfit := find_misfit(single_span(alignment), self.transitions):
                    raise InputError(f"{file}: the alignment of {key} is another tree's: {misfit}")
                yield alignment

    @cached_property
    def priors(self) -> Array:
        """[pdfs]: their shares of the aligned frames."""
        counts = np.ones(self.transitions.num_pdfs)
        for alignment in self._alignments():
            np.add.at(counts, self.transitions.pdf[alignment], 1)
        return counts / counts.sum()

    @cached_property
    def states(self) -> Array:
        """[phones, phones]: the transition state of the second after the first, which may be 0."""
        topology = self.transitions.topology
        phones, flat = (
            np.array(sorted(topology.entry_of), np.int32),
            FlatTree.of(self.tree, topology),
        )
        pairs = np.stack(np.meshgrid(np.append(np.int32(0), phones), phones), -1).reshape(-1, 2)
        table = np.zeros((phones[-1] + 1,) * 2, np.int32)
        try:
            table[*pairs.T] = self.transitions.state[flat.first_tids(pairs, self.transitions)[:, 0]]
        except ValueError as error:
            raise InputError(f"{self.path}: the tree is not its model's: {error}") from None
        return table

    @cached_property
    def alike(self) -> Array:
        """By phone, the first that has the same pdfs, and gives the next phone the same."""
        pdfs = self.transitions.states[self.states[:, 1:], 2:]
        own = [*map(np.ndarray.tobytes, np.concatenate([pdfs[1:], pdfs[1:].swapaxes(0, 1)], 1))]
        firsts: dict[object, int] = {}
        keys = zip(own, map(tuple, pdfs[0].tolist()), strict=True)
        return np.array([0, *(firsts.setdefault(key, n) for n, key in enumerate(keys, 1))])

    def phones(self, alignment: Array) -> Array:
        return self.alike[self.transitions.phones_of(alignment)]

    @cached_property
    def trigram(self) -> PhoneTrigram:
        strings = [*map(self.phones, self._alignments())]
        return PhoneTrigram(strings, self.transitions, _TRIGRAMS)

    def paths(self, phones: Graph) -> tuple[PhoneLattice, Array]:
        """The strings of a graph without epsilons, each once and with its weight in `graph`.

        With them comes each unit's transition state.
        """
        first, targets, labels = (
            own.tolist() for own in (phones.first, phones.targets, self.alike[phones.tids])
        )
        # A unit is its last two phones, and the states that they may have led to.
        units, arcs = [(0, 0, frozenset([phones.start]))], []
        numbers: dict[object, int] = {}
        for source, (left, phone, states) in enumerate(units):
            ways: dict[int, list[int]] = {}
            for arc in (arc for state in states for arc in range(first[state], first[state + 1])):
                ways.setdefault(labels[arc], []).append(targets[arc])
            for label, reached in ways.items():
                if (unit := (phone, label, frozenset(reached))) not in numbers:
                    numbers[unit] = len(units)
                    units.append(unit)
                arcs.append((numbers[unit], source, left, phone, label))
        table, pairs = np.array(sorted(arcs)), np.array([unit[:2] for unit in units])
        ends = set(np.flatnonzero(phones.final_costs < np.inf).tolist())
        finals = self.trigram.logs(np.pad(pairs, ((0, 0), (0, 1))))
        finals[[ends.isdisjoint(states) for _, _, states in units]] = -np.inf
        bounds, own = table[:, 0].searchsorted(np.arange(len(units)) + 1), self.states[*pairs[1:].T]
        pdfs, weights = self.transitions.states[own, 2:], self.trigram.logs(table[:, 2:])
        return PhoneLattice(pdfs, bounds, table[:, 1].copy(), weights, finals), own

    @cached_property
    def graph(self) -> DenseGraph:
        """Any phone may follow any other, so it has every transcript."""
        phones = np.unique(self.alike[list(self.transitions.topology.entry_of)])
        return self.trigram.graph(self.tree, [*map(np.array, product(phones, phones))])
