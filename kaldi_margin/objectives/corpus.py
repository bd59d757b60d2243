"""The corpus of a word recognizer, and how another process opens the same one."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import CacheAddress, Example
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.model import read_transitions
from kaldi_margin.objectives.acoustics import Acoustics
from kaldi_margin.objectives.competitors import Competitors
from kaldi_margin.objectives.pruning import Pruning
from kaldi_margin.objectives.space_config import WordSpaceConfig
from kaldi_margin.objectives.space_corpus import FixedPaths, SpaceCorpus
from kaldi_margin.objectives.spaces import GraphSpace, WordSpace, open_space
from kaldi_margin.plugin.settings import Settings


class WordCorpus(SpaceCorpus):
    """Examples with their competitors. A subclass says how its kind of model scores them."""

    def __init__(
        self,
        config: WordSpaceConfig,
        keys: Sequence[str],
        lengths: Array,
        load: Callable[[int], Example],
    ) -> None:
        self.config, self.keys, self.lengths, self.load = config, keys, lengths, load
        self.competitors: Competitors | None = None
        self.is_searched = config.settings.competitors == "graph"

    @abstractmethod
    def acoustics(
        self, index: int, features: Array, model: Any, initial_model: Any, draw: int
    ) -> Acoustics:
        """An utterance under a model. Each `draw` has its own noise, and 0 has none."""

    def open(
        self,
        index: int,
        model: Any,
        initial_model: Any,
        fixed: FixedPaths | None = None,
        draw: int = 0,
    ) -> WordSpace:
        example = self.load(index)
        acoustics = self.acoustics(index, example.features, model, initial_model, draw)
        return self.space(index, example, acoustics, fixed)

    def space(
        self, index: int, example: Example, acoustics: Acoustics, fixed: FixedPaths | None = None
    ) -> WordSpace:
        kept = None
        if self.competitors and fixed is None:
            kept = self.competitors.load(index, example.key)
        return open_space(self.config, example, acoustics, fixed, kept)

    def searched(self, index: int, model: Any) -> GraphSpace:
        """The space whose search finds the competitors to keep."""
        example = self.load(index)
        acoustics = self.acoustics(index, example.features, model, model, 0)
        space = GraphSpace(self.config, example, acoustics)
        # What is kept must hold the paths that win with the bonus, and the near misses without it.
        space.bonus_share = 0.5
        return space


@dataclasses.dataclass(frozen=True)
class WordCorpusAddress:
    """Opens the corpus on any machine that sees the same files. Each kind has a subclass."""

    is_network: ClassVar[bool] = False

    cache: CacheAddress
    model: Path  # for its transitions
    graph: Path | None
    silence: tuple[int, ...]
    settings: Settings
    pruning: Pruning
    competitors: tuple[Path, str] | None = None  # their directory and fingerprint

    @abstractmethod
    def make(self, *parts: Any) -> WordCorpus:
        """The corpus of this kind, from the arguments of `WordCorpus`."""

    def __call__(self) -> WordCorpus:
        cache, graph = self.cache(), read_graph(self.graph) if self.graph else None
        transitions = read_transitions(self.model)
        config = WordSpaceConfig(
            transitions, self.silence, graph, self.settings, self.is_network, self.pruning
        )
        corpus = self.make(config, cache.keys, cache.lengths, cache.load)
        corpus.competitors = Competitors(self.competitors[0]) if self.competitors else None
        return corpus
