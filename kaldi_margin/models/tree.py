"""The decision tree that maps a phone in context, and a pdf class, to a pdf."""

from collections.abc import Sequence
from typing import NamedTuple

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
        while isinstance(node, Table | Split):
            value = pdf_class if node.key == PDF_CLASS else window[node.key]
            if isinstance(node, Split):
                node = node.children[value not in node.values]
            else:
                node = node.children[value] if 0 <= value < len(node.children) else None
        return node
