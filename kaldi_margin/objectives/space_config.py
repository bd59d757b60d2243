"""What all the utterances of a word recognizer share while it is trained."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kaldi_margin._util.parallel import lazy
from kaldi_margin._util.types import Array
from kaldi_margin.objectives.pruning import Pruning, choose_pruning
from kaldi_margin.plugin.criterion import FrameGain, Unit
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.transitions import TransitionModel


@dataclass(frozen=True, eq=False)
class WordSpaceConfig:
    """All that stays the same while the model is trained."""

    transitions: TransitionModel
    silence: Sequence[int]
    graph: Graph | None
    settings: Settings
    is_network: bool = False
    begun_with: Pruning | None = None  # of a run that goes on
    _tables: dict[tuple[bool, bool], Array] = field(default_factory=dict)

    @lazy
    def pruning(self) -> Pruning:
        arcs = self.graph.num_arcs if self.graph else math.inf
        return self.begun_with or choose_pruning(self.settings, arcs, self.is_network)

    @cached_property
    def next_words(self) -> Array | None:
        return self.graph and self.graph.next_words()

    @lazy
    def is_silence(self) -> Array:
        """By transition-id."""
        return np.isin(self.transitions.phone, self.silence)

    def comparison(self, alignment: Array, unit: Unit, same: bool, silence: bool) -> FrameGain:
        """1 where a transition-id's unit is (or is not) the alignment's, else 0."""
        units = {"phone": self.transitions.phone, "pdf": self.transitions.pdf}[unit]
        size = int(units.max()) + 1
        if unit == "phone" and (same, silence) in self._tables:
            return FrameGain(self._tables[same, silence], units[alignment], units)
        # A square table for thousands of pdfs would be large, so it has only the rows in use.
        values, rows = np.arange(size), units[alignment]
        if unit == "pdf":
            values, rows = np.unique(rows, return_inverse=True)
        table = ((values[:, None] == np.arange(size)) == same).astype(np.float64)
        if not silence:
            table[:, units[self.is_silence]] = 0
        if unit == "phone":
            self._tables[same, silence] = table
        return FrameGain(table, rows.astype(np.int32), units)
