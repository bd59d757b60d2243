"""A recognizer in one file: a zip archive of its files, and a record of the format."""

import contextlib
import dataclasses
import json
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from kaldi_margin._util import zips
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import check_replaceable, open_input, replacing, scratch_directory
from kaldi_margin._util.options import checked
from kaldi_margin._util.text import without_paths
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.mfa import is_mfa_model
from kaldi_margin.formats.records import RunRecord, check_version, upgraded
from kaldi_margin.formats.upgrades import ARCHIVE
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.recognizer.directory import BOUNDARIES, Recognizer, find_recognizer
from kaldi_margin.recognizer.mfa import import_mfa
from kaldi_margin.recognizer.vosk_folder import write_vosk_folder

_RECORD, _FORMAT, _VERSION = "format.json", ARCHIVE, 2
_MEMBER = re.compile(r"(\w[\w.+-]*/){0,4}\w[\w.+-]*")  # No such name leads out of a directory.


@checked
def export(exp: PathLike, file: PathLike, *, format: Literal["zip", "vosk"] = "zip") -> Path:
    """Pack a recognizer into one file, or write it as a folder for Vosk.

    `transcribe` and `update` take either in place of `exp`. It holds the model with any pretrained
    encoder, the graph, the lexicon and the grammar. It holds no audio, and no path of this machine.

    Parameters
    ----------
    exp
        A directory that `run` or `update` has finished.
    file
        The file to write, which is a zip archive whatever its name. Or the folder.
    format
        With "vosk", the network of `run --nnet true` becomes a folder that Vosk and Kaldi's
        `online2` programs load, and that `adapt` takes.

    Returns
    -------
    pathlib.Path
        The file or the folder.

    Raises
    ------
    InputError
        If `exp` is not finished, its encoder cannot be loaded, or it has no network for Vosk.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> results = km.run(
    ...     "work/run", train="corpus/train", test="corpus/test", totgauss=100, num_iters=1
    ... )
    >>> print(km.transcribe(km.export("work/run", "work/digits.zip"), "corpus/audio/m3-4.flac"))
    corpus/audio/m3-4.flac...ONE FOUR SIX ONE
    """
    if format == "vosk":
        with opened_recognizer(exp) as (recognizer, home):
            write_vosk_folder(recognizer, home, Path(exp), Path(file))
        return Path(file)
    check_replaceable(file)
    with (
        opened_recognizer(exp) as (recognizer, home),
        scratch_directory() as scratch,
        replacing(file) as output,
        zipfile.ZipFile(output, "w") as archive,
    ):
        # Without dates, the same recognizer gives the same bytes.
        archive.writestr(
            zipfile.ZipInfo(_RECORD), json.dumps({"format": _FORMAT, "version": _VERSION})
        )
        _write_portable(recognizer, home, scratch)
        sources = {
            path.relative_to(root).as_posix(): path
            for root in (home, scratch)
            for path in recognizer.files(root)
        }
        for name, path in sorted(sources.items()):
            member = zipfile.ZipInfo(name)
            member.compress_type, member.file_size = zipfile.ZIP_DEFLATED, path.stat().st_size
            with open_input(path) as source, archive.open(member, "w") as packed:
                shutil.copyfileobj(source, packed)
    return Path(file)


def _write_portable(recognizer: Recognizer, home: Path, target: Path) -> None:
    """Write to `target` other versions of those of the files that refer to this machine."""
    for name in (recognizer.aligner, BOUNDARIES):
        if (home / name / "run.json").exists():
            record = dataclasses.asdict(RunRecord.read(home / name))
            RunRecord(**without_paths(record)).write(target / name)
    file = (directory := ModelDirectory(home / recognizer.aligner)).model_file
    try:
        directory.kind.read(file).write_portable(target / recognizer.aligner / file.name)
    except InputError as error:
        raise InputError(f"{file}: {str(error).removeprefix(f'{file}: ')}") from error


@contextlib.contextmanager
def opened_recognizer(exp: PathLike) -> Iterator[tuple[Recognizer, Path]]:
    """The recognizer of a directory or an archive, and where its files are during the block."""
    if is_mfa_model(Path(exp)):
        raise InputError(f"{exp} is a model of MFA's, which serves only to align")
    if not Path(exp).is_file():
        yield find_recognizer(Path(exp))
        return
    with scratch_directory() as scratch:
        home = scratch / "unpacked" / "recognizer"  # A model may look two levels up.
        _unpack(Path(exp), home)
        try:
            yield find_recognizer(home)
        except InputError as error:
            raise InputError(str(error).replace(str(home), str(exp))) from error


@contextlib.contextmanager
def opened_aligner(exp: PathLike, lexicon: PathLike | None) -> Iterator[tuple[Recognizer, Path]]:
    """The same, or one that is made of an MFA model and its dictionary."""
    if not is_mfa_model(Path(exp)):
        if lexicon:
            raise InputError(f"--lexicon is for an MFA model, and {exp} is none; give --words")
        with opened_recognizer(exp) as found:
            yield found
        return
    if not lexicon:
        raise InputError(f"{exp} is a model of MFA's, so name its dictionary with --lexicon")
    with scratch_directory() as home:
        yield import_mfa(Path(exp), Path(lexicon), home), home


def _unpack(file: Path, home: Path) -> None:
    try:
        with open_input(file) as packed, zipfile.ZipFile(packed) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            zips.check_size(file, archive)
            with archive.open(_RECORD) as text:
                record = json.loads(text.read(1000))
            if record["format"] != _FORMAT:
                raise ValueError(record["format"])
            check_version(file, upgraded(_FORMAT, record["version"], record)[1], _VERSION)
            for member in members:
                if not _MEMBER.fullmatch(member.filename):
                    raise InputError(f"{file}: {member.filename!r} is not a file of a recognizer")
                # Whatever a member says of itself, it becomes a plain file.
                with archive.open(member) as source, replacing(home / member.filename) as target:
                    shutil.copyfileobj(source, target)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        ValueError,
        TypeError,
        RuntimeError,
    ) as error:
        raise InputError(f"{file} is not a recognizer from `export`, or it is damaged") from error
