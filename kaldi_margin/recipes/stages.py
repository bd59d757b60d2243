"""Skipping the stages of a recipe that are up to date."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from kaldi_margin._util import layout, ledger
from kaldi_margin._util.directories import check_directory, inherit, remove_output
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import stamp, write_text
from kaldi_margin._util.layout import Names
from kaldi_margin._util.text import read_text
from kaldi_margin.formats.records import check_version, upgraded
from kaldi_margin.formats.upgrades import STAGES

log = logging.getLogger(__name__)

_VERSION = 2


def files_in(place: Path) -> list[Path]:
    if not place.is_dir():
        return [place]
    paths = (path for path in place.iterdir() if path.name not in (ledger.FILE, ledger.LOCK))
    return sorted(filter(Path.is_file, paths))


class Stages:
    """As in make, a stage depends on files, so any directory may be replaced by hand.

    `layouts` has the names that each stage may write, by its directory in EXP. Someone else's file
    under such a name is refused as soon as it is clear that the stage may have to be made.
    """

    def __init__(self, exp: Path, layouts: Mapping[str, Names]) -> None:
        self._exp, self._path, self._layouts = exp, exp / layout.STAGES, layouts
        # By each stage that was begun, the stages whose files it read.
        self._reads: dict[str, list[str]] = {}
        self._finished: dict[str, str] = {}
        if self._path.exists():
            self._load()
        for name in layouts:
            if name not in self._finished:
                self._check(name)

    def _load(self) -> None:
        try:
            record = json.loads(read_text(self._path))
            _, version, record = upgraded(STAGES, record["version"], record)
            check_version(self._path, version, _VERSION)
            self._reads = {name: list(own) for name, own in dict(record["reads"]).items()}
            self._finished = dict(record["finished"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self._path} is damaged; remove it to run all stages") from error
        for name in self._layouts.keys() & record.get("without_ledgers", ()):
            inherit(self._exp / name, self._layouts[name])

    def _check(self, name: str) -> None:
        if name in self._layouts:
            check_directory(self._exp / name, self._layouts[name])

    def _made(self, output: Path) -> Path:
        return output if output.parent == self._exp else output.parent

    def is_current(self, output: Path, inputs: Sequence[Path], options: object) -> bool:
        """Whether `output` was made from these inputs and options."""
        done = self._finished.get(str(self._made(output).relative_to(self._exp)))
        keys = _key(inputs, options), _key_of_version_1(inputs, options)
        return output.exists() and done in keys

    def run(
        self,
        output: Path,
        inputs: Sequence[Path],
        options: object,
        action: Callable[[], object],
    ) -> None:
        """Make `output` by `action`, unless it is current."""
        made = self._made(output)
        name, key = str(made.relative_to(self._exp)), _key(inputs, options)
        if self.is_current(output, inputs, options):
            log.info("%s is up to date", made)
        else:
            for affected in self._with_dependents(name):
                self._check(affected)
            log.info("Making %s", made)
            self._finished.pop(name, None)
            self._reads.setdefault(name, [])
            self._save()
            action()
        places = {path.parent for path in inputs}
        self._reads[name] = [other for other in self._reads if self._exp / other in places]
        self._finished[name] = key
        self._save()

    def _with_dependents(self, name: str) -> list[str]:
        found = [name]
        for stage in found:
            found += [n for n, reads in self._reads.items() if stage in reads and n not in found]
        return found

    def remove(self, directory: Path, names: Names) -> None:
        """Delete what a stage wrote in a directory."""
        name = str(directory.relative_to(self._exp))
        if self._reads.pop(name, None) is not None:
            self._finished.pop(name, None)
            remove_output(directory, names)
            self._save()

    def _save(self) -> None:
        record = {"version": _VERSION, "finished": self._finished, "reads": self._reads}
        write_text(self._path, json.dumps(record, indent=2) + "\n")


def _key(inputs: Sequence[Path], options: object) -> str:
    """It depends on what the files hold and not on where they are, so an experiment may move."""
    digests, text = [], repr(options)
    for path in filter(Path.is_file, inputs):
        text = text.replace(repr(os.fspath(path)), "input")
        # Our own lists only say where the archives and the recordings are.
        if not (path.name.startswith(".") or (path.suffix == ".scp" and ledger.is_ours(path))):
            digests.append(ledger.file_digest(path))
    return hashlib.sha256(repr((digests, text)).encode()).hexdigest()


def _key_of_version_1(inputs: Sequence[Path], options: object) -> str:
    return hashlib.sha256(repr((stamp(inputs), options)).encode()).hexdigest()
