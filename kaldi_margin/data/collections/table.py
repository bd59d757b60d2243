"""A table of sound files and sentences, as Common Voice, Hugging Face or a spreadsheet has it."""

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.text import Line, read_text
from kaldi_margin.data.collections.clips import Clip
from kaldi_margin.data.collections.folder import SOUNDS

METADATA = ("metadata.csv", "metadata.tsv")  # the table of one of Hugging Face's audio folders
# The names that each column may have, without spaces or underscores. The first one found is used.
_FILE = (
    "path",
    "filename",
    "audiofilepath",
    "audiopath",
    "wavfilename",
    "filepath",
    "audio",
    "wav",
    "file",
)
_TEXT = ("sentence", "transcription", "transcript", "text", "normalizedtext", "words")
_SPEAKER = ("speaker", "speakerid", "clientid", "spkid")
_SEPARATORS = "\t,;|"
_HEADER_WITHIN = 20  # lines, since a title may come first


class _Layout(NamedTuple):
    separator: str
    header: int  # its line, from 0
    names: Sequence[str]

    def column(self, names: Sequence[str]) -> int | None:
        return next((self.names.index(name) for name in names if name in self.names), None)


def is_table(path: Path) -> bool:
    return not {".csv", ".tsv"}.isdisjoint(suffix.lower() for suffix in path.suffixes[-2:])


def names_columns(path: Path) -> bool:
    """Whether it is a table of recordings, and not some other table, such as a lexicon."""
    try:
        return is_table(path) and bool(_find_layout(path, read_text(path).splitlines()))
    except InputError:
        return False


def read_table(path: Path) -> list[Clip]:
    text = re.sub(r"\r*\n|\r", "\n", read_text(path)).replace("\ufeff", "").replace("\x1a", "")
    lines = text.split("\n")
    layout = _find_layout(path, lines)
    columns = [layout.column(names) for names in (_FILE, _TEXT, _SPEAKER, ["start"], ["end"])]
    clips, first_lines = [], dict[tuple[Path, float], int]()
    for line, cells in _rows(path, lines, layout):
        file, sentence, speaker, *times = (
            "" if at is None else cells[at].strip() for at in columns
        )
        if not file:
            raise line.error("no sound file is named")
        try:
            start, end = (
                (float(time.replace(",", ".")) for time in times) if all(times) else (0, -1)
            )
        except ValueError:
            raise line.error(f"{' and '.join(times)} are not times in seconds") from None
        clip = Clip(
            _locate(file, path.parent), speaker, sentence, f"{path}, line {line.number}", start, end
        )
        if (first := first_lines.setdefault((clip.file, start), line.number)) != line.number:
            raise line.error(f"{file} is already on line {first}")
        clips.append(clip)
    return clips


def _plain(cells: Sequence[str]) -> list[str]:
    return [re.sub(r"[\s_-]", "", cell).lower() for cell in cells]


def _find_layout(path: Path, lines: Sequence[str]) -> _Layout:
    filled = [(number, line) for number, line in enumerate(lines) if line.strip()]
    for number, line in filled[:_HEADER_WITHIN]:
        for separator in _SEPARATORS:
            cells = (cell.strip().strip('"') for cell in line.split(separator))
            layout = _Layout(separator, number, _plain(list(cells)))
            if None not in (layout.column(_FILE), layout.column(_TEXT)):
                return layout
    raise InputError(
        f"{path}: no line names the columns. Begin it with a header that has `path` for the sound "
        "files, `sentence` for the transcripts and, if you know them, `speaker`"
    )


def _rows(path: Path, lines: Sequence[str], layout: _Layout) -> Iterator[tuple[Line, list[str]]]:
    """The rows that have anything in them, each as long as the header."""
    body, width = lines[layout.header + 1 :], len(layout.names)
    # Common Voice's files have quotation marks as mere text, some of them unmatched.
    is_plain = layout.separator == "\t" and all(
        line.count("\t") == width - 1 or not line.strip() for line in body
    )
    if is_plain:
        rows = [(at, [*map(_unquoted, line.split("\t"))]) for at, line in enumerate(body, 1)]
    else:
        content = io.StringIO("\n".join(line.rstrip(" ") for line in body))
        reader = csv.reader(content, delimiter=layout.separator, strict=True, skipinitialspace=True)
        rows, before = [], 0
        try:
            for cells in reader:
                rows.append((before + 1, cells))
                before = reader.line_num
        except csv.Error as error:
            line = Line(path, layout.header + before + 2, "")
            raise line.error(f"a quotation mark is not closed, or not doubled ({error})") from None
    for at, cells in rows:
        line = Line(path, layout.header + 1 + at, "")
        if any(cell.strip() for cell in cells[width:]):
            raise line.error(
                f"there are {len(cells)} cells, and the header has {width}; a sentence with "
                f"{layout.separator!r} in it needs quotation marks around it"
            )
        cells = [*cells, *[""] * width][:width]
        if any(cell.strip() for cell in cells) and _plain(cells) != layout.names:
            yield line, cells


def _unquoted(cell: str) -> str:
    is_quoted = re.fullmatch(r'"([^"]|"")*"', cell)
    return cell[1:-1].replace('""', '"') if is_quoted else cell


def _locate(name: str, home: Path) -> Path:
    """The sound file that a cell names: beside the table or in its `clips`, or else from here."""
    given = Path(name)
    names = [given, Path(PureWindowsPath(name).as_posix())]
    if given.suffix.lower() not in SOUNDS:
        names += [Path(name + suffix) for suffix in SOUNDS]
    places = (
        place / own for own in names for place in (home, home / "clips", home / "wavs", Path())
    )
    return next((path for path in places if os.path.isfile(path)), home / given)
