"""Dividing a table's text into rows and cells, so that no row ends up within another."""

import re
from collections.abc import Callable, Iterator

from kaldi_margin._util.text import Line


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
