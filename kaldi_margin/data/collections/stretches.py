"""Which stretch of its recording each row of a table stands for."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.text import Line
from kaldi_margin.data.readers.interface import UnreadableSound
from kaldi_margin.data.sound import measure, open_sound

# The words of which the name of a column of times is made.
_ROLES = {
    "start": "start(?:ing)?|begin(?:ning)?|onset|[tx]min",
    "end": "end(?:ing)?|stop|finish|[tx]max",
    "duration": "duration|dur",
    "offset": "offset",
}
# These are roles only where they stand alone and have times below them.
_WEAK_ROLES = {"from": "start", "beg": "start", "to": "end", "till": "end", "until": "end"}
_WEAK_ROLES |= {"length": "length", "len": "length"}
_FILLERS = (
    "timestamps?|timecode|times?|segment|seg|utterance|utt|sentence|speech|clip|audio|in|at|t"
)
_CLOCK = r"h+:mm:ss(?:[.,](?:msec|ms|m+|s+|f+))?|mm?:ss(?:[.,]\w+)?|ss\.msec"
_SAMPLES = 0.0  # in place of a unit's seconds
_UNITS = {
    "milliseconds?|millisecs?|millis|msecs?|ms": 1e-3,
    "microseconds?|usecs?|[uµμ]s": 1e-6,
    "seconds?|secs?|s": 1.0,
    "minutes?|mins?": 60.0,
    "samples?": _SAMPLES,
}
_NAME = re.compile(
    rf"(?:{_FILLERS})*?(?P<role>{'|'.join([*_ROLES.values(), *_WEAK_ROLES])})"
    rf"(?:{_FILLERS}|offset)*(?P<unit>{'|'.join(_UNITS)})?"
)
_HINT = re.compile(
    rf"(?:{'|'.join(_ROLES.values())})(?:frame|pos|index)?s?|time(?:stamp|code)?s?|t[012]"
)
_MISSING = {"", "-", "nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "\\n"}
_NUMBER = re.compile(rf"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?({'|'.join(_UNITS)})?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_ON_CLOCK = re.compile(r"(?:0 days )?(?:(\d{1,4}):(?=[0-5]?\d:))?(\d{1,6}):([0-5]\d(?:[.,]\d+)?)")
# A time, or a range of them. Seconds since 1970 have more digits.
_AS_TIMES = re.compile(
    r"[-+\[(]?(?!\d{10})\.?\d[\d.,:]*(?:e[-+]?\d+)?(?:\s*(?:-|\u2013|-->|,)\s*\d[\d.,:]*)?[\])]?"
)
_ROUNDING = 0.1  # seconds, by which times with decimals may disagree


class Row(NamedTuple):
    line: Line
    cells: Sequence[str]
    file: Path


class _Column(NamedTuple):
    name: str
    at: int
    role: str
    unit: float  # in seconds
    may_group: bool  # 1.234 may be over a thousand seconds.


class _Time(NamedTuple):
    seconds: float
    slack: float  # how far rounding may have moved it
    said: str  # its column and its cell


def read_stretches(
    header: Line, names: Sequence[str], rows: Sequence[Row]
) -> list[tuple[float, float]]:
    """Each row's start and end in seconds. An end of -1 is that of the file."""
    columns = _columns(header, names, rows)
    roles = {column.role for column in columns}
    if not columns:
        return [(0, -1)] * len(rows)
    stretches = [_stretch(row, columns) for row in rows]
    by_file: dict[Path, list[int]] = {}
    for at in sorted(
        range(len(rows)), key=lambda at: (stretches[at][0] or 0, stretches[at][1] or 0)
    ):
        by_file.setdefault(rows[at].file, []).append(at)
    for a, b in itertools.chain.from_iterable(map(itertools.pairwise, by_file.values())):
        if roles == {"start"} and stretches[a][0] != stretches[b][0]:
            stretches[a] = stretches[a][0], stretches[b][0]
        elif roles == {"end"} and stretches[a][1] and stretches[a][1] != stretches[b][1]:
            stretches[b] = stretches[a][1], stretches[b][1]
        elif stretches[a][1] is None or stretches[b][0] is None:
            own, other, side = (a, b, "end") if stretches[a][1] is None else (b, a, "start")
            raise rows[own].line.error(
                f"it has no {side}, and so would take in line {rows[other].line.number}, which is "
                "of the same recording"
            )
    return [(0 if start is None else start, -1 if end is None else end) for start, end in stretches]


def _columns(header: Line, names: Sequence[str], rows: Sequence[Row]) -> list[_Column]:
    columns, unclear = [], []
    for at, name in enumerate(names):
        plain = re.sub(r"[\W_]", "", re.sub(_CLOCK, "", name.lower()))
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
        known = _NAME.fullmatch(plain)
        if not (known or any(map(_HINT.fullmatch, [plain, *words]))):
            continue
        cells = [cell for row in rows if (cell := row.cells[at].lower()) not in _MISSING]
        has_times = any(_AS_TIMES.fullmatch(cell.rstrip("ms ")) for cell in cells)
        role = known and next((r for r, own in _ROLES.items() if re.fullmatch(own, known[1])), None)
        if known and cells and (role or has_times):
            role = role or _WEAK_ROLES[known[1]]
            columns.append(_Column(name, at, role, _unit(known["unit"] or "s"), _may_group(cells)))
        elif has_times:
            unclear.append(name)
    columns = list(_with_plain_roles(header, columns))
    if unclear and len({column.role for column in columns}) < 2:
        raise header.error(
            f"the column {unclear[0]!r} seems to hold times, but its name does not say which or in "
            "what unit. Call it start, end or duration, with ms or samples after that unless they "
            "are seconds; if it is not about a stretch of the recording, give it another name"
        )
    return columns


def _with_plain_roles(header: Line, columns: Sequence[_Column]) -> Iterator[_Column]:
    """What `offset` and `length` mean depends on the other columns."""
    roles = {column.role for column in columns}
    has_onset = any("onset" in column.name.lower() for column in columns)
    for column in columns:
        if column.role == "offset":
            if "start" in roles and not has_onset:
                raise header.error(
                    f"beside a start, the column {column.name!r} may be an end or a shift. Call it "
                    "end, or add it to the times"
                )
            yield column._replace(role="end" if has_onset else "start")
        elif column.role != "length":
            yield column
        # Otherwise it may count words or bytes.
        elif roles - {"length"} in ({"start"}, {"offset"}):
            yield column._replace(role="duration")


def _may_group(cells: Sequence[str]) -> bool:
    """Whether they have both points and commas, or large whole numbers and no clear decimals."""
    if all(any(mark in cell for cell in cells) for mark in ".,"):
        return True
    rest = [cell for cell in cells if not _GROUPED.fullmatch(cell)]
    return all(map(str.isdigit, rest)) and any(len(cell) > 1 for cell in rest)


def _unit(name: str) -> float:
    return next(seconds for names, seconds in _UNITS.items() if re.fullmatch(names, name))


def _stretch(row: Row, columns: Sequence[_Column]) -> tuple[float | None, float | None]:
    times: dict[str, _Time] = {}
    for column in columns:
        if time := _time(row, column):
            _check_agreement(row, times.setdefault(column.role, time), time)
    start, end, duration = map(times.get, ("start", "end", "duration"))
    if start and end:
        if end.seconds < start.seconds:
            raise row.line.error(f"{end.said} is before {start.said}")
        # A duration that reaches the end may be that of the whole recording.
        if duration and duration.seconds < end.seconds:
            span = _Time(end.seconds - start.seconds, end.slack, f"{start.said} to {end.said}")
            _check_agreement(row, span, duration)
    elif duration and end:
        if duration.seconds > end.seconds + duration.slack:
            raise row.line.error(f"{duration.said} is more than {end.said}")
        return max(round(end.seconds - duration.seconds, 9), 0.0), end.seconds
    elif duration and start:
        return start.seconds, round(start.seconds + duration.seconds, 9)
    elif duration:  # Mostly it is that of the file, rounded.
        measured = measure(row.file)
        is_part = measured and 0 < duration.seconds <= measured[0] - duration.slack
        return None, duration.seconds if is_part else None
    return start.seconds if start else None, end.seconds if end else None


def _check_agreement(row: Row, one: _Time, other: _Time) -> None:
    if abs(one.seconds - other.seconds) > max(one.slack, other.slack):
        raise row.line.error(f"{one.said} and {other.said} disagree; mend or remove one of them")


def _time(row: Row, column: _Column) -> _Time | None:
    cell, said = row.cells[column.at].lower(), f"{column.name} {row.cells[column.at][:40]!r}"
    if cell in _MISSING or (column.role != "start" and cell in ("-1", "-1.0")):
        return None
    if clock := _ON_CLOCK.fullmatch(cell):
        hours, minutes, rest = (float(part.replace(",", ".")) for part in clock.groups("0"))
        seconds, unit = 3600 * hours + 60 * minutes + rest, 1.0
    elif number := _NUMBER.fullmatch(cell):
        unit = _unit(number[2]) if number[2] else column.unit
        if _GROUPED.fullmatch(number[1]) and (unit < 1 or column.may_group):
            raise row.line.error(
                f"{said} may have thousands or decimals; write it without grouping"
            )
        unit = unit or 1 / _rate_of(row)
        seconds = float(number[1].replace(",", ".")) * unit
    else:
        seconds = math.nan
    if not 0 <= seconds < 1e9:
        raise row.line.error(f"{said} is not a time, such as 83.5 or 1:23.5")
    is_whole = not re.search(r"[.,]\d", cell)
    return _Time(round(seconds, 9), max(_ROUNDING, unit * is_whole), said)


def _rate_of(row: Row) -> int:
    try:
        with open_sound(row.file) as sound:
            return sound.rate
    except (InputError, UnreadableSound) as error:
        raise row.line.error(f"its times are in samples of {row.file}, but: {error}") from error
