"""An utterance, ready for training."""

from typing import NamedTuple

from kaldi_margin.base.types import Array
from kaldi_margin.search.lattice import Lattice


class Utterance(NamedTuple):
    key: str
    features: Array  # [frames, dim], after the whole pipeline
    words: Array  # [words] int32
    alignment: Array  # [frames] int32
    graph_cost: float  # of the alignment
    lattice: Lattice | None  # None if competitors come from the graph
