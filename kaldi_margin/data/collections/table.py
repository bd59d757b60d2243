"""A table of sound files and sentences, as Common Voice, Hugging Face or a spreadsheet has it."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.text import Line, read_text
from kaldi_margin.data.collections.clips import Clip
from kaldi_margin.data.collections.pairing import SOUNDS
from kaldi_margin.data.collections.stretches import Row, read_stretches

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


def split_rows(
    first: Line, separator: str, width: int, is_sound: Callable[[str], bool]
) -> Iterator[tuple[Line, list[str]]]:
    """The rows of a text of many lines, each with `width` cells.

    Between tabs, as in Common Voice's files, a quotation mark is mere text unless it encloses a
    cell. It encloses none if that would take in another row, which shows by its sound file.
    """
    text, number, at = first.text, first.number, 0
    cell = re.compile(rf' *+(?:"((?:[^"]|"")*+)" *+|(?!")([^{separator}\n]*+))([{separator}\n]|\Z)')

    def is_row(line: str) -> bool:
        is_full = separator == "\t" and line.count("\t") == width - 1
        return is_full or any(is_sound(part.strip(' "')) for part in line.split(separator))

    while at < len(text):
        line, (cells, end) = Line(first.path, number, ""), _record(cell, text, at)
        lines = text[at:end].removesuffix("\n").split("\n")
        if len(lines) > 1 and sum(map(is_row, lines)) > 1:
            cells = []
        if separator == "\t":
            if not cells or len(cells) < width <= lines[0].count("\t") + 1:
                lines, end = lines[:1], at + len(lines[0]) + 1
                cells = [_unquoted(part) for part in lines[0].split("\t")]
        elif not cells:
            raise line.error("a quotation mark is not closed, or not doubled")
        if any(part.strip() for part in cells[width:]):
            raise line.error(
                f"there are {len(cells)} cells, and the header has {width}; a sentence with "
                f"{separator!r} in it needs quotation marks around it"
            )
        yield line, [part.strip() for part in [*cells, *[""] * width][:width]]
        number, at = number + len(lines), end


def _record(cell: re.Pattern[str], text: str, start: int) -> tuple[list[str], int]:
    """The cells of a row, and where it ends. If its quoting is wrong: none, and its line's end."""
    cells, at = [], start
    while found := cell.match(text, at):
        cells.append(found[2] if found[1] is None else found[1].replace('""', '"'))
        at = found.end()
        if found[3] in ("\n", ""):
            return cells, at
    return [], text.find("\n", start) + 1 or len(text)


def split_header(line: str, separator: str) -> list[str]:
    parts = re.findall(
        rf'(?:^|[{separator}])( *"[^"]*"[^{separator}]*|[^{separator}]*)', " " + line
    )
    return [part.strip().strip('"').strip() for part in parts]


def _unquoted(cell: str) -> str:
    is_quoted = re.fullmatch(r'"([^"]|"")*+"', cell)
    return cell[1:-1].replace('""', '"') if is_quoted else cell


class _Layout(NamedTuple):
    separator: str
    header: int  # its line, from 0
    names: Sequence[str]

    def column(self, names: Sequence[str]) -> int | None:
        own = _plain(self.names)
        return next((own.index(name) for name in names if name in own), None)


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
    header = Line(path, layout.header + 1, "")
    file, sentence, speaker = (layout.column(names) for names in (_FILE, _TEXT, _SPEAKER))
    assert file is not None
    assert sentence is not None

    def is_sound(cell: str) -> bool:
        is_named = os.path.splitext(cell)[1].lower() in SOUNDS
        return is_named or (0 < len(cell) < 256 and os.path.isfile(_locate(cell, path.parent)))

    body, rows = Line(path, header.number + 1, "\n".join(lines[header.number :])), []
    for line, cells in split_rows(body, layout.separator, len(layout.names), is_sound):
        if any(cells) and _plain(cells) != _plain(layout.names):
            if not cells[file]:
                raise line.error("no sound file is named")
            if not (cells[sentence] or is_sound(cells[file])):  # as in a row of totals
                raise line.error(f"{cells[file][:60]!r} is no sound file, and has no transcript")
            rows.append(Row(line, cells, _locate(cells[file], path.parent)))
    clips, first_lines = [], dict[tuple[Path, float, float], int]()
    stretches = read_stretches(header, layout.names, rows)
    for (line, row, sound), stretch in zip(rows, stretches, strict=True):
        if (first := first_lines.setdefault((sound, *stretch), line.number)) != line.number:
            raise line.error(f"{row[file]} is already on line {first}")
        own = "" if speaker is None else row[speaker]
        clips.append(Clip(sound, own, row[sentence], f"{path}, line {line.number}", *stretch))
    return clips


def _plain(cells: Sequence[str]) -> list[str]:
    return [re.sub(r"[\s_-]", "", cell).lower() for cell in cells]


def _find_layout(path: Path, lines: Sequence[str]) -> _Layout:
    filled = [(number, line) for number, line in enumerate(lines) if line.strip()]
    for number, line in filled[:_HEADER_WITHIN]:
        for separator in _SEPARATORS:
            layout = _Layout(separator, number, split_header(line, separator))
            if None not in (layout.column(_FILE), layout.column(_TEXT)):
                return layout
    raise InputError(
        f"{path}: no line names the columns. Begin it with a header that has `path` for the sound "
        "files, `sentence` for the transcripts and, if you know them, `speaker`"
    )


def _locate(name: str, home: Path) -> Path:
    """The sound file that a cell names: beside the table or in its `clips`, or else from here."""
    names = list(dict.fromkeys([name, PureWindowsPath(name).as_posix()]))
    if os.path.splitext(name)[1].lower() not in SOUNDS:
        names += [name + suffix for suffix in SOUNDS]
    folders = (home, home / "clips", home / "wavs", "")
    places = (os.path.join(folder, own) for own in names for folder in folders)
    return Path(next(filter(os.path.isfile, places), home / name))
