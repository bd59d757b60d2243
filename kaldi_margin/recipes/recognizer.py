"""The recognizer that `run` leaves: which model transcribes, at which LM weight, by which files."""

import contextlib
import json
import logging
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import copy_file, write_text
from kaldi_margin.base.text import read_text
from kaldi_margin.base.upgrades import RECOGNIZER, check_version, upgraded
from kaldi_margin.evaluation.calibration import PRIOR, Calibration
from kaldi_margin.graphs.compiler import _GRAPH_FILES as GRAPH_FILES
from kaldi_margin.graphs.transducers import ENTRIES_FILE
from kaldi_margin.model_directory import ModelDirectory

log = logging.getLogger(__name__)

GRAPH = Path("ml", "graph")
BOUNDARIES = "boundaries"  # the monophones that place an aligner's boundaries. 0.1 made none.
_PREVIOUS = ".previous"  # the last finished recognizer, for as long as another run is unfinished
_GRAPH_FILES = [*GRAPH_FILES, ENTRIES_FILE, "HCLG.fst", "G.fst", "num_pdfs", "disambig_tid.int"]
_VERSION = 3
_MODELS = ("final", "nnet_final")
_PARTS = (*_MODELS, BOUNDARIES, GRAPH)  # the directories that a recognizer may have


class Recognizer(NamedTuple):
    model: str = "final"  # its directory in EXP
    lm_weight: float = 10.0
    spelling: str = "lexicon"  # or "letters", or "words" if each word has a model of its own
    calibration: Calibration = PRIOR  # of its confidences

    def write(self, exp: Path) -> None:
        record = {"version": _VERSION, **self._asdict(), "calibration": self.calibration._asdict()}
        write_text(exp / "recognizer.json", json.dumps(record) + "\n")

    def is_in(self, exp: Path) -> bool:
        return (exp / self.model / "final.mdl").exists() and (exp / GRAPH).is_dir()

    def files(self, exp: Path) -> list[Path]:
        """Those that it is made of. They go by name, since a user may have left others there."""
        found = [exp / "recognizer.json", *(exp / GRAPH / name for name in _GRAPH_FILES)]
        for name in (self.model, BOUNDARIES):
            found += ModelDirectory(exp / name).parts()
        return sorted(filter(Path.is_file, found))

    @staticmethod
    def read(exp: Path) -> "Recognizer":
        if not (path := exp / "recognizer.json").exists():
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
            f"{exp} is not a directory that `run` has finished: it needs {recognizer.model} and "
            f"{GRAPH}"
        )
    return recognizer, exp


def check_copy_is_safe(exp: Path, out: Path) -> None:
    """Refuse to write a changed copy where anything but an earlier such copy would be lost."""
    if out.resolve() == exp.resolve() or (out / "stages.json").exists():
        raise InputError(f"{out} holds a recognizer that would be lost; name a new directory")
    if not (out / "recognizer.json").exists() and any((out / name).exists() for name in _PARTS):
        raise InputError(f"{out} holds other files, which would be lost; name a new directory")


def copy_recognizer(
    recognizer: Recognizer, home: Path, out: Path, changes: Mapping[Path, Path]
) -> None:
    """`changes` has, by their places in a recognizer, the files or directories to move there."""
    recognizer.write(out)
    for stale in _PARTS:
        shutil.rmtree(out / stale, ignore_errors=True)
    for place, new in changes.items():
        (out / place).parent.mkdir(exist_ok=True)
        new.rename(out / place)
    # Until its model has come, nothing takes the copy for finished.
    last = Path(recognizer.model, "final.mdl")
    places = [file.relative_to(home) for file in recognizer.files(home) if file.parent != home]
    for place in sorted(places, key=last.__eq__):
        if not any(map(place.is_relative_to, changes)):
            copy_file(home / place, out / place)


@contextlib.contextmanager
def keeping_recognizer(exp: Path) -> Iterator[None]:
    """Keep EXP's recognizer usable until the block, which makes the next one, has succeeded."""
    previous, unfinished = exp / _PREVIOUS, exp / f"{_PREVIOUS}.part"
    shutil.rmtree(unfinished, ignore_errors=True)
    with contextlib.suppress(InputError):  # A damaged one is not worth keeping.
        recognizer = Recognizer.read(exp)
        if not previous.exists() and (exp / "RESULTS").exists() and recognizer.is_in(exp):
            for file in recognizer.files(exp):
                _link(file, unfinished / file.relative_to(exp))
            unfinished.rename(previous)
    yield
    if previous.exists():
        shutil.rmtree(previous.rename(unfinished))


def _link(source: Path, target: Path) -> None:
    """Files are replaced and never changed, so a hard link serves as a copy."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source.resolve(), target)
    except OSError:
        copy_file(source, target)
