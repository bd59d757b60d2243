"""What a search of the graph found for each utterance, on disk, to be scored again and again.

Each job writes one file of records. A record is two packed lattices: the transcript's paths, and
the competitors. `index.npz` has their places and checksums, and comes last.
"""

import logging
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.files import replacing
from kaldi_margin._util.progress import progress
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import checksum, clear, read_checked
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.jobs.passes import Advance, Corpus, Pass, PassResult
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.plugin.criterion import Criterion, overrides
from kaldi_margin.plugin.registry import blaming
from kaldi_margin.search.lattice import Lattice, pack, prune, unpack

log = logging.getLogger(__name__)

_KIND, _VERSION = "kaldi-margin competitors", 1
_COLUMNS = 5  # file, offset, bytes, checksum, bytes of the first lattice


_FRAMES_AN_HOUR = 360_000
_REFERENCE_SHARE = 1 / 3  # of the budget, at most, for the transcript's paths


@dataclass(frozen=True, eq=False, kw_only=True)
class _SearchPass(Pass):
    criterion: Criterion
    model: Any
    directory: Path

    def run(
        self, corpus: Corpus, indices: list[int], advance: Advance = lambda _: None
    ) -> PassResult:
        with replacing(self.directory / f"{indices[0]}.bin", is_cache=True) as file:
            findings, skipped = self.visit_all(corpus, indices, (indices[0], file), advance)
        return PassResult(None, findings, skipped)

    def visit(self, corpus: Any, index: int, sums: Any) -> tuple[list[int], float]:
        (number, file), space = sums, corpus.searched(index, self.model)
        # The criterion's own question makes the search, so that its bonus guides it.
        asks = [name for name in ("support", "survey") if overrides(self.criterion, name)]
        with blaming(f"criterion {self.criterion.name}, on {space.key},"):
            getattr(self.criterion, [*asks, "objective"][0])(space)
        reference, competitors = space.keep()
        budget = corpus.config.settings.max_disk * 1e6 * space.num_frames / _FRAMES_AN_HOUR or inf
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
        cls, directory: Path, fingerprint: str, runner: Runner, criterion: Criterion, model: Any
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
