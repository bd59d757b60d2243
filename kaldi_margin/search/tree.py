"""The decision tree that maps a phone in context, and a pdf class, to a pdf."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.search.transitions import NO_PDF, Topology, TransitionModel

PDF_CLASS = -1  # The key that asks for the pdf class. Keys from 0 ask for a phone of the window.


class Table(NamedTuple):
    key: int
    children: Sequence["Node"]  # by the key's value


class Split(NamedTuple):
    key: int
    values: frozenset[int]
    children: Sequence["Node"]  # yes, no


Node = Table | Split | int | None


class Tree(NamedTuple):
    width: int
    centre: int
    root: Node

    def pdf(self, window: Sequence[int], pdf_class: int) -> int | None:
        """`window` has `width` phones, with 0 beyond the ends of the utterance."""
        node = self.root
        while isinstance(node, tuple):
            value = pdf_class if node.key == PDF_CLASS else window[node.key]
            if isinstance(node, Split):
                node = node.children[value not in node.values]
            else:
                node = node.children[value] if 0 <= value < len(node.children) else None
        return node

    def pdfs(self, phone: int, pdf_class: int) -> set[int]:
        """Those that the phone has in any context."""
        known, pending, pdfs = {self.centre: phone, PDF_CLASS: pdf_class}, [self.root], set()
        while pending:
            node = pending.pop()
            if isinstance(node, int):
                pdfs.add(node)
            elif node is not None and node.key not in known:
                pending += node.children
            elif isinstance(node, Split):
                pending.append(node.children[known[node.key] not in node.values])
            elif node is not None:
                pending += node.children[known[node.key] : known[node.key] + 1]
        return pdfs

    def transition_model(self, topology: Topology) -> TransitionModel:
        """With every transition state that the tree can lead to, and the topology's priors."""
        states = [
            (phone, index, *pair)
            for phone in topology.entry_of
            for index, (forward, loop, _) in enumerate(topology[phone])
            if forward != NO_PDF
            for pair in itertools.product(self.pdfs(phone, forward), self.pdfs(phone, loop))
            if forward != loop or pair[0] == pair[1]
        ]
        return TransitionModel(topology, np.array(sorted(states), np.int32))


class FlatTree(NamedTuple):
    """A tree and its topology's pdf classes as arrays, to look up many contexts at once."""

    width: int
    centre: int
    keys: Array  # [nodes]; node 0 is the root
    children: Array  # [nodes, values]: a node; or -1 for none; or -2 - pdf
    classes: Array  # [phones, HMM states, 2]: forward and self-loop; NO_PDF beyond the emitting

    @staticmethod
    def of(tree: Tree, topology: Topology) -> "FlatTree":
        classes = np.full((max(topology.entry_of) + 1, max(map(len, topology.entries)), 2), NO_PDF)
        for phone in topology.entry_of:
            classes[phone, : len(topology[phone])] = [state[:2] for state in topology[phone]]
        size, rows = max(len(classes), classes.max() + 1), []
        nodes: list[Table | Split] = [Split(PDF_CLASS, frozenset(), [None, tree.root])]
        for node in nodes:
            links = []
            for child in node.children:
                if isinstance(child, Table | Split):
                    nodes.append(child)
                links.append(
                    -1
                    if child is None
                    else -2 - child
                    if isinstance(child, int)
                    else len(nodes) - 1
                )
            if isinstance(node, Split):
                rows.append(np.where(np.isin(np.arange(size), list(node.values)), *links))
            else:
                rows.append(np.array((links + [-1] * size)[:size]))
        keys = np.array([node.key for node in nodes], np.int32)
        return FlatTree(tree.width, tree.centre, keys, np.array(rows, np.int32), classes)

    def first_tids(self, windows: Array, transitions: TransitionModel) -> Array:
        """[windows, HMM states]: the first transition-id out of each state that emits, else 0.

        Raises ValueError if the model lacks one.
        """
        rows, tuples = _transition_states(self, windows)
        tids = np.zeros((len(windows), self.classes.shape[1]), np.int32)
        tids[rows, tuples[:, 1]] = transitions.first_tid[transitions.find_states(tuples)]
        return tids


@kernel
def _transition_states(tree: FlatTree, windows: Array) -> tuple[Array, Array]:
    """For each emitting state of each window's phone: the window, and the four fields."""
    _, centre, keys, children, classes = tree
    rows, size = np.empty(len(windows) * classes.shape[1], np.int64), 0
    tuples = np.empty((len(rows), 4), np.int32)
    for row in range(len(windows)):
        phone = windows[row, centre]
        for state in range(classes.shape[1]):
            if classes[phone, state, 0] == NO_PDF:
                continue
            rows[size], tuples[size, 0], tuples[size, 1] = row, phone, state
            for side in range(2):
                node = 0
                while node >= 0:
                    key = keys[node]
                    node = children[
                        node, classes[phone, state, side] if key == PDF_CLASS else windows[row, key]
                    ]
                tuples[size, 2 + side] = -2 - node
            size += 1
    return rows[:size], tuples[:size]
