"""The four directories that training reads, joined utterance by utterance."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.files import stamp
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.alignment.experiment import Alignments, Experiment, check_length
from kaldi_margin.data.cache import Cache, Example
from kaldi_margin.data.sources import data_digest
from kaldi_margin.features.matrices import encode_all
from kaldi_margin.features.pipeline import Features, own_transforms
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.lang import check_same_symbols
from kaldi_margin.formats.lattice import read_lattice
from kaldi_margin.formats.records import digest
from kaldi_margin.formats.tables import job_files, read_alignment, read_table
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.plugin.settings import Facts
from kaldi_margin.search.dag import best_path, select_by_words
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.lattice import Lattice, find_misfit
from kaldi_margin.search.transitions import TransitionModel

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PauseSplitter:
    """A pause belongs to the stretches on both its sides, so no phone's context changes."""

    graph: Graph
    transitions: TransitionModel
    pause_phones: Sequence[int]
    least_frames: int  # in a stretch, beside the pauses at which it is cut

    def __call__(self, example: Example) -> list[Example]:
        """The stretches, in order. A pause where the graph cannot end is passed over."""
        stretches, rest, first, speech = list[Example](), example, 0, 0
        total = len(example.alignment)
        for start, end in self._pauses(example.alignment):
            is_long_enough = min(start - speech, total - end) >= self.least_frames
            if is_long_enough and (parts := self._split(rest, start - first, end - first)):
                stretches.append(_named(parts[0], first))
                rest, first, speech = parts[1], start, end
        return [*stretches, _named(rest, first)] if stretches else [example]

    def _pauses(self, alignment: Array) -> Iterator[tuple[int, int]]:
        """The first frame of each, and the frame after its last."""
        is_pause = np.isin(self.transitions.phone[alignment], self.pause_phones)
        edges = np.flatnonzero(np.diff(is_pause, prepend=False, append=False)).tolist()
        return zip(edges[::2], edges[1::2], strict=True)

    def _split(self, example: Example, start: int, end: int) -> tuple[Example, Example] | None:
        """The parts up to the end of a pause and from its start, if the graph has both."""
        # An alignment does not say where its words end, but only the right count fits the graph.
        for count in range(1, len(example.words)):
            if (before := self._part(example, slice(end), slice(count))) and (
                after := self._part(example, slice(start, None), slice(count, None))
            ):
                return before, after
        return None

    def _part(self, example: Example, frames: slice, words: slice) -> Example | None:
        alignment, string = example.alignment[frames], example.words[words]
        if math.isinf(cost := self.graph.path_cost(alignment, string)):
            return None
        return Example(example.key, example.features[frames], string, alignment, cost, None)


def _named(stretch: Example, first: int) -> Example:
    last = first + len(stretch.alignment) - 1
    return stretch._replace(key=f"{stretch.key}, frames {first} to {last}")


class WordExperiment(Experiment):
    """The experiment of an alignment directory, with its competitors and the model to train.

    That `seed` is the directory's own, or the one that `init` names. `device` runs any encoder.
    """

    def __init__(
        self,
        data: object,
        lang: PathLike,
        ali: PathLike,
        denlats: PathLike,
        init: PathLike | None = None,
        device: str = "cpu",
    ) -> None:
        super().__init__(data, lang, ali, own_transforms(Path(ali)))
        self.seed = ModelDirectory.named(init) if init else self.directory
        self.denlats, self.seed.device = Path(denlats), device
        self.graph_file = self.denlats / "dengraph" / "HCLG.fst"

    def check_directories(self) -> None:
        for directory in (self.lang.path, self.path, self.denlats):
            if not directory.is_dir():
                raise InputError(f"{directory}: no such directory")
        if not (self.path / "tree").exists():
            raise InputError(f"{self.path / 'tree'}: no such file")

    @cached_property
    def features(self) -> Features:
        """For the seed, once it is seen to fit the alignments."""
        seed, ali = self.seed, self.directory
        if not np.array_equal(seed.transitions.states, ali.transitions.states):
            raise InputError(f"{seed.model_file} comes from another tree than {ali.model_file}")
        if not (seed.encoder or ali.encoder) and seed.model.dim != ali.model.dim:
            raise InputError(
                f"{seed.model_file} has dimension {seed.model.dim}, but {ali.model_file} has "
                f"{ali.model.dim}"
            )
        return ali.features(self.source, own_transforms(self.path), seed)

    def check_symbols(self) -> None:
        self.lang.check_model(self.directory.transitions, self.path)
        self.lang.check_phones(self.denlats)
        check_same_symbols(self.lang.path / "words.txt", self.graph_file.with_name("words.txt"))

    @cached_property
    def graph(self) -> Graph | None:
        if not self.graph_file.exists():
            return None
        return read_graph(self.graph_file, self.directory.transitions)

    @cached_property
    def facts(self) -> Facts:
        is_isolated = all(len(string) == 1 for string in self.transcripts.strings.values())
        tables = (read_table(file, read_alignment) for file in job_files(self.path, "ali.{}.gz"))
        keys = self.features.data.speakers
        frames = sum(len(alignment) for table in tables for key, alignment in table if key in keys)
        hours = frames * self.features.frame_shift / 3600
        return replace(self.seed.model.facts, isolated_words=is_isolated, hours=hours)

    def lattice_files(self) -> list[Path]:
        return job_files(self.denlats, "lat.{}.gz")

    def lattices(self, path: Path) -> Iterator[tuple[str, Lattice]]:
        """Those of the data's utterances. The others are checked, but passed over."""
        for key, lattice in read_table(path, read_lattice):
            if misfit := find_misfit(lattice.spans, self.directory.transitions):
                raise InputError(
                    f"{path}: the lattice of {key} comes from another tree than "
                    f"{self.directory.model_file}: {misfit}"
                )
            if key in self.features.data.speakers:
                yield key, lattice

    def fingerprint(self, use_lattices: bool, *choices: object) -> str:
        """Changes when anything does that the utterances are made from."""
        files = [self.directory.model_file, self.graph_file, *self.features.pipeline.files()]
        files += [self.lang.path / "words.txt", self.lang.path / "oov.int"]
        files += job_files(self.path, "ali.{}.gz") + (self.lattice_files() if use_lattices else [])
        choices += (self.seed.model.encoder,) if self.seed.encoder else ()
        return digest((stamp(files), data_digest(self.features.data), use_lattices, choices))

    def utterance(
        self, key: str, alignments: Alignments, lattice: Lattice | None, needs_graph_score: bool
    ) -> Example:
        """Raises Skip if the utterance cannot be used."""
        strings, reasons = self.transcripts.strings, self.transcripts.skipped
        # Kaldi's criteria never look at the words, and an alignment of silence is a fine one.
        words = strings.get(key, np.zeros(0, np.int32))
        if key in reasons and (
            needs_graph_score or lattice is None or key not in alignments.by_key
        ):
            raise Skip(reasons[key])
        features = self.features(key)
        alignment = alignments.get(key, len(features))
        cost = math.inf if self.graph is None else self.graph.path_cost(alignment, words)
        if lattice is None:
            if math.isinf(cost) and (self.graph is None or self.graph.restrict(words) is None):
                raise Skip("a transcript that the graph cannot produce")
        else:
            if lattice.num_arcs == 0:
                raise Skip("an empty lattice")
            check_length("lattice", lattice.num_frames, len(features))
            if math.isinf(cost):
                cost = _cost_in_lattice(lattice, words)
            if math.isinf(cost) and needs_graph_score:
                raise Skip(f"a reference that is neither in its lattice nor in {self.graph_file}")
        return Example(key, features, words, alignment, 0 if math.isinf(cost) else cost, lattice)

    def prepare(
        self,
        directory: Path,
        use_lattices: bool,
        needs_graph_score: bool,
        nj: int | None,
        stretch: float = 0.0,
    ) -> Cache:
        """`stretch` is the setting of that name, which needs the graph."""
        fingerprint = self.fingerprint(use_lattices, needs_graph_score, *[stretch] * bool(stretch))
        if cache := Cache.reuse(directory, fingerprint):
            return cache
        alignments = Alignments(self.path, self.directory.transitions, directory)
        _ = self.transcripts, self.graph  # Read here, not by each worker.

        def make(key: str, lattice: Lattice | None) -> Example:
            return self.utterance(key, alignments, lattice, needs_graph_score)

        shares = [*map(self.lattices, self.lattice_files())] if use_lattices else None
        data, is_half = self.features.data, bool(self.seed.encoder)
        if is_half:
            encode_all(self.features, Workers(nj))
        cut = self._splitter(stretch) if stretch else None
        return Cache.make(directory, fingerprint, data, make, nj, shares, is_half=is_half, cut=cut)

    def _splitter(self, seconds: float) -> PauseSplitter:
        assert self.graph is not None
        frames = round(seconds / self.features.frame_shift)
        return PauseSplitter(
            self.graph, self.directory.transitions, self.lang.optional_silence, frames
        )


def _cost_in_lattice(lattice: Lattice, words: Array) -> float:
    """The graph cost of the lattice's own alignment of the transcript: the next best thing."""
    dag, origins = select_by_words(lattice.dag, lattice.words, words, equal=True)
    return -best_path(dag, -lattice.graph_costs[origins].astype(np.float64))[0]
