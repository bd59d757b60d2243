"""The recognizer that `run` leaves: which model transcribes, at which LM weight, by which files."""

import contextlib
import json
import logging
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive, was_held
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import (
    copy_file,
    discard_directory,
    find_files,
    install,
    is_same,
    link_file,
    remove,
    scratch_directory,
    write_text,
)
from kaldi_margin._util.text import read_text
from kaldi_margin.decoding.confidence import PRIOR, Calibration
from kaldi_margin.formats.records import check_version, upgraded
from kaldi_margin.formats.upgrades import RECOGNIZER
from kaldi_margin.models.directory import FINAL_MDL, PARTS, ModelDirectory

log = logging.getLogger(__name__)

RECORD, RESULTS, GRAPH = "recognizer.json", "RESULTS", Path("ml", "graph")
BOUNDARIES = "boundaries"  # the monophones that place an aligner's boundaries. 0.1 made none.
ALIGNER = "aligner"  # the model of a recognizer that has no graph, and so only aligns
_PREVIOUS = ".previous"  # the last finished recognizer, for as long as another run is unfinished
_VERSION = 3
_MODELS = ("final", "nnet_final", ALIGNER)
_OWN_GRAPH = Path("nnet_final", "graph")
_OF_STREAMING = layout.within("nnet_final", (FINAL_MDL, *layout.BESIDE_CHAIN))
_OF_STREAMING += layout.within(str(_OWN_GRAPH), layout.GRAPH)
_NAMES = (RECORD, *layout.within(str(GRAPH), layout.GRAPH), *_OF_STREAMING)
_NAMES += layout.within(f"{ALIGNER}/graph", layout.GRAPH)
_NAMES += tuple(f"{model}/{name}" for model in (*_MODELS, BOUNDARIES) for name in (*PARTS, "0.mdl"))


class Recognizer(NamedTuple):
    model: str = "final"  # its directory in EXP
    lm_weight: float = 10.0
    spelling: str = "lexicon"  # or "letters", or "words" if each word has a model of its own
    calibration: Calibration = PRIOR  # of its confidences
    streams: bool = False  # Then the model is a chain model with its own graph, and the GMM aligns.

    @property
    def graph(self) -> Path:
        return _OWN_GRAPH if self.streams else self.lang

    @property
    def lang(self) -> Path:
        """The directory with the words and phones of its `aligner`."""
        return Path(ALIGNER, "graph") if self.model == ALIGNER else GRAPH

    @property
    def aligner(self) -> str:
        return "final" if self.streams else self.model

    def write(self, exp: Path) -> None:
        record = {"version": _VERSION, **self._asdict(), "calibration": self.calibration._asdict()}
        write_text(exp / RECORD, json.dumps(record) + "\n")

    def is_in(self, exp: Path) -> bool:
        """Every command ends with the record, or in the first release with the results."""
        has_ended = (exp / RECORD).exists() or (exp / RESULTS).exists() or not was_held(exp)
        return has_ended and (exp / self.model / FINAL_MDL).exists() and (exp / self.graph).is_dir()

    def files(self, exp: Path) -> list[Path]:
        """Those that it is made of. They go by name, since a user may have left others there."""
        found = [exp / RECORD, *(exp / self.lang / name for name in layout.GRAPH)]
        found += [exp / name for name in _OF_STREAMING] * self.streams
        for name in (self.aligner, BOUNDARIES):
            found += ModelDirectory(exp / name).parts()
        return sorted(filter(Path.is_file, found))

    @staticmethod
    def read(exp: Path) -> "Recognizer":
        if not (path := exp / RECORD).exists():
            return Recognizer()
        try:
            record = json.loads(read_text(path))
            _, version, record = upgraded(RECOGNIZER, record["version"], record)
            check_version(path, version, _VERSION)
            found = Recognizer(
                record["model"],
                float(record["lm_weight"]),
                record["spelling"],
                Calibration.of(record["calibration"]) if record["calibration"] else PRIOR,
                bool(record["streams"]),
            )
            if not (0 < found.lm_weight < math.inf and found.model in _MODELS):
                raise ValueError(found)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged; repeat the `run` that wrote it") from error
        return found


def find_recognizer(exp: Path) -> tuple[Recognizer, Path]:
    """The last one that was finished in EXP, and the directory that holds its files."""
    if (exp / _PREVIOUS).is_dir():
        log.warning("The last run in %s has not finished, so the one before it is used", exp)
        exp = exp / _PREVIOUS
    if not (recognizer := Recognizer.read(exp)).is_in(exp):
        raise InputError(
            f"{exp} is not a directory that `run` has finished: it needs {recognizer.model}, "
            f"{recognizer.graph} and {RECORD}"
        )
    return recognizer, exp


@contextlib.contextmanager
def copying_to(out: Path, exp: Path) -> Iterator[Path]:
    """Hold the directory for a changed copy of EXP. It gives a scratch directory there."""
    if out.resolve() == exp.resolve():
        raise InputError(f"{out} holds a recognizer that would be lost; name a new directory")
    with exclusive(out, _NAMES), scratch_directory(out) as scratch:
        yield scratch


def copy_recognizer(
    recognizer: Recognizer, home: Path, out: Path, changes: Mapping[Path, Path]
) -> None:
    """`changes` has, by their places in a recognizer, the files or graphs to put there instead."""
    sources = {
        file.relative_to(home): file for file in recognizer.files(home) if file.parent != home
    }
    sources = {p: file for p, file in sources.items() if not any(map(p.is_relative_to, changes))}
    for place, new in changes.items():
        files = find_files(new, layout.GRAPH) if new.is_dir() else [new]
        sources |= {place / file.relative_to(new): file for file in files}
    with scratch_directory(out) as scratch:
        for place, source in sources.items():
            copy_file(source, scratch / place)
        with keeping_recognizer(out):
            remove(*(f for f in find_files(out, _NAMES) if f.relative_to(out) not in sources))
            for place in sources:
                install(scratch / place, out / place)
            recognizer.write(out)


@contextlib.contextmanager
def keeping_recognizer(exp: Path) -> Iterator[None]:
    """Keep EXP's recognizer usable until the block, which makes the next one, has succeeded."""
    previous, kept = exp / _PREVIOUS, []
    with contextlib.suppress(InputError):  # A damaged one is not worth keeping.
        if not previous.exists() and (recognizer := Recognizer.read(exp)).is_in(exp):
            kept = [file.relative_to(exp) for file in recognizer.files(exp)]
    if kept:
        with scratch_directory(exp) as scratch:
            for place in kept:
                link_file(exp / place, scratch / _PREVIOUS / place)
            (scratch / _PREVIOUS).rename(previous)
    try:
        yield
    except InputError:
        if kept and all(is_same(exp / place, previous / place) for place in kept):
            discard_directory(previous)  # The input was refused before it had any effect.
        raise
    discard_directory(previous)
