"""The corpus of a word recognizer: examples, and the competitors that are kept for them.

What a search of the graph found is kept on disk, to be scored again and again.
Each job writes one file of records. A record is two packed lattices: the transcript's paths, and
the competitors. `index.npz` has their places and checksums, and comes last.
"""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.files import replacing
from kaldi_margin._util.parallel import progress
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Cache, CacheAddress, Example, checksum, clear, read_checked
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.lang import Symbols
from kaldi_margin.formats.model import read_transitions
from kaldi_margin.formats.records import digest, read_record, write_record
from kaldi_margin.jobs.passes import Advance, Corpus, Pass, PassResult
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.models.model import AcousticModel, Model
from kaldi_margin.objectives.passes import FixedPaths, SpaceCorpus
from kaldi_margin.objectives.spaces import (
    GraphSpace,
    Pruning,
    WordSpace,
    WordSpaceConfig,
    open_space,
)
from kaldi_margin.plugin.criterion import Criterion, overrides
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.lattice import Lattice, pack, prune, unpack
from kaldi_margin.search.transitions import TransitionModel

log = logging.getLogger(__name__)

_KIND, _VERSION = "kaldi-margin competitors", 1
_COLUMNS = 5  # file, offset, bytes, checksum, bytes of the first lattice


_REFERENCE_SHARE = 1 / 3  # of the budget, at most, for the transcript's paths

_SAMPLE, _REPORTED = 8, 150  # utterances: to measure drift on, and to report if each costs a search


@dataclass(frozen=True, eq=False, kw_only=True)
class _SearchPass(Pass):
    criterion: Criterion
    model: AcousticModel
    directory: Path

    def run(
        self, corpus: Corpus, indices: list[int], advance: Advance = lambda _: None
    ) -> PassResult:
        with replacing(self.directory / f"{indices[0]}.bin", is_cache=True) as file:
            findings, skipped = self.visit_all(corpus, indices, (indices[0], file), advance)
        return PassResult(None, findings, skipped)

    def visit(self, corpus: "WordCorpus", index: int, sums: Any) -> tuple[list[int], float]:
        (number, file), space = sums, corpus.searched(index, self.model)
        # The criterion's own question makes the search, so that its bonus guides it.
        asks = [name for name in ("support", "survey") if overrides(self.criterion, name)]
        with blaming(f"criterion {self.criterion.name}, on {space.key},"):
            getattr(self.criterion, [*asks, "objective"][0])(space)
        reference, competitors = space.keep()
        hours = space.num_frames * corpus.frame_shift / 3600
        budget = corpus.config.settings.max_disk * 1e6 * hours or inf
        own = _pack_within(_REFERENCE_SHARE * budget, *reference)
        others = _pack_within(budget - len(own), *competitors)
        row = [number, file.tell(), len(own) + len(others), checksum(own + others), len(own)]
        file.write(own + others)
        return row, space.observed_margin()


def _pack_within(size: float, lattice: Lattice, scores: Array) -> bytes:
    """A lattice in at most `size` bytes, without the worst paths under `scores` if need be.

    The best path stays, whatever it takes.
    """
    packed, arcs = pack(lattice), lattice.num_arcs
    while len(packed) > size and arcs:
        arcs = int(0.97 * arcs * max(size, 0) / len(packed))
        packed = pack(prune(lattice, scores, arcs))
    return packed


class Competitors:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        index = read_record(directory / "index.npz", _KIND, _VERSION)
        try:
            self.fingerprint, self._skipped = str(index["fingerprint"]), dict(index["skipped"])
            self._table = index["table"].astype(np.int64).reshape(-1, _COLUMNS)
            self.margins: list[float] = index["margins"].tolist()
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{directory}: the index is damaged") from error

    @classmethod
    def find(
        cls,
        directory: Path,
        fingerprint: str,
        runner: Runner,
        criterion: Criterion,
        model: AcousticModel,
    ) -> "Competitors":
        """Those that are stored, if they are whole and of this search; or else new ones."""
        try:
            if (directory / "index.npz").exists() and (
                old := cls(directory)
            ).fingerprint == fingerprint:
                for index, key in enumerate(runner.corpus.keys):
                    if key not in old._skipped:
                        old._read(index, key)
                log.info("Using the competitors in %s", directory)
                return old
        except InputError as error:
            log.warning("%s; searching again", error)
        clear(directory, layout.COMPETITORS)
        work = _SearchPass(criterion=criterion, model=model, directory=directory.absolute())
        with progress("Searching", len(runner.corpus.keys)) as advance:
            result = runner.run(work, None, advance)
        table = np.zeros((len(runner.corpus.keys), _COLUMNS), np.int64)
        for index, (row, _) in result.findings.items():
            table[index] = row
        margins = np.array([margin for _, margin in result.findings.values()])
        content = {"fingerprint": fingerprint, "table": table, "skipped": result.skipped}
        content["margins"] = margins
        write_record(directory / "index.npz", _KIND, _VERSION, content, is_cache=True)
        log.info("Searched the graph, and kept %.1f MB of competitors", table[:, 2].sum() / 1e6)
        return cls(directory)

    def load(self, index: int, key: str) -> tuple[Lattice, Lattice]:
        if key in self._skipped:
            raise Skip(self._skipped[key])
        record, split = self._read(index, key), self._table[index, -1]
        return unpack(record[:split]), unpack(record[split:])

    def _read(self, index: int, key: str) -> memoryview:
        if index >= len(self._table):
            raise InputError(f"{self.directory}: the index is damaged")
        number, offset, size, expected, _ = self._table[index].tolist()
        return read_checked(self.directory / f"{number}.bin", offset, size, expected, key).data


class WordCorpus(SpaceCorpus):
    address: "CorpusAddress | None" = None

    def __init__(
        self,
        config: WordSpaceConfig,
        keys: Sequence[str],
        lengths: Array,
        load: Callable[[int], Example],
    ) -> None:
        self.config, self.keys, self.lengths, self.load = config, keys, lengths, load
        self.is_searched, self.frame_shift = (
            config.settings.competitors == "graph",
            config.frame_shift,
        )
        self.words: Symbols | None = None
        self.competitors: Competitors | None = None
        # Where they are kept, and digests of the inputs that they depend on.
        self.store: tuple[Path, Mapping[str, str]] | None = None
        self._spare_sums: list[Array] = []

    def open(
        self,
        index: int,
        model: AcousticModel,
        initial_model: AcousticModel,
        fixed: FixedPaths | None = None,
        draw: int = 0,
    ) -> WordSpace:
        example, settings = self.load(index), self.config.settings
        if draw and (settings.jitter or settings.dropout):
            random = np.random.default_rng([settings.seed, draw, index])
            model, features = model.perturbed(example.features, initial_model, settings, random)
            example = example._replace(features=features)
        return self.space(index, example, model, initial_model, fixed)

    def space(
        self,
        index: int,
        example: Example,
        model: AcousticModel,
        initial_model: AcousticModel,
        fixed: FixedPaths | None,
    ) -> WordSpace:
        kept = None
        if self.competitors and fixed is None:
            kept = self.competitors.load(index, example.key)
        return open_space(self.config, example, model, initial_model, fixed, kept)

    def searched(self, index: int, model: AcousticModel) -> GraphSpace:
        """The space whose search finds the competitors to keep."""
        space = GraphSpace(self.config, self.load(index), model, model)
        # What is kept must hold the paths that win with the bonus, and the near misses without it.
        space.bonus_share = 0.5
        return space

    def search(
        self, model: AcousticModel, runner: Runner, criterion: Criterion
    ) -> list[float] | None:
        if not (self.store and self.address):
            return None
        (place, inputs), settings = self.store, self.config.settings
        search: list[object] = [inputs, criterion, settings.acwt, self.config.pruning.beams]
        search += [settings.max_disk] * bool(settings.max_disk)
        fingerprint = digest(tuple(search), *model.arrays().values())
        self.competitors, self.address = None, replace(self.address, competitors=None)
        self.competitors = Competitors.find(place, fingerprint, runner, criterion, model)
        self.address = replace(self.address, competitors=(place.absolute(), fingerprint))
        return self.competitors.margins

    def spell(self, words: Sequence[int]) -> list[str]:
        return self.words.spell(words) if self.words else []

    def sample(self) -> Iterator[Array]:
        indices = range(0, len(self.keys), max(len(self.keys) // _SAMPLE, 1))
        return (self.load(index).features for index in indices)

    def reported(self) -> Array:
        is_costly = self.is_searched and self.config.pruning.is_narrow
        return super().reported()[:: math.ceil(len(self.keys) / _REPORTED) if is_costly else 1]

    @contextlib.contextmanager
    def spare_sums(self, model: Model) -> Iterator[Array]:
        try:
            sums = self._spare_sums.pop()
        except IndexError:  # Other threads have them all.
            sums = model.zero_sums()
        yield sums
        self._spare_sums.append(sums)


@dataclass(frozen=True)
class CorpusAddress:
    """Opens the corpus on any machine that sees the same files."""

    cache: CacheAddress
    transitions: Path
    graph: Path | None
    silence: tuple[int, ...]
    settings: Settings
    pruning: Pruning
    frame_shift: float
    competitors: tuple[Path, str] | None = None  # their directory and fingerprint

    def __call__(self) -> WordCorpus:
        graph = read_graph(self.graph) if self.graph else None
        return self.of(self.cache(), read_transitions(self.transitions), graph)

    def of(self, cache: Cache, transitions: TransitionModel, graph: Graph | None) -> WordCorpus:
        """The corpus, from the parts that this process has read."""
        config = WordSpaceConfig(
            transitions, self.silence, graph, self.settings, self.pruning, self.frame_shift
        )
        corpus = WordCorpus(config, cache.keys, cache.lengths, cache.load)
        corpus.address, corpus.num_skipped = self, len(cache.skipped)
        corpus.competitors = Competitors(self.competitors[0]) if self.competitors else None
        return corpus
