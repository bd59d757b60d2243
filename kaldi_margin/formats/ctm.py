"""Timed words as CTM files and as SubRip subtitles.

A CTM line has an utterance, a channel, a start, a duration and a label, with times in seconds.
"""

import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from kaldi_margin._util.files import write_text
from kaldi_margin._util.text import read_lines
from kaldi_margin._util.types import PathLike

TimedLabels = Sequence[tuple[str, float, float]]  # label, start, duration

_WIDTH, _LONGEST, _PAUSE = 42, 6.0, 0.6  # characters of a line; seconds of a cue, and between two
# Players would take these for tags.
_AS_TEXT = str.maketrans("<>{}", "\u2039\u203a()")


def as_token(name: str) -> str:
    """A name as Kaldi's lists can hold it."""
    return "_".join(name.encode(errors="backslashreplace").decode().split())


def recording_names(short: Mapping[str, str]) -> dict[str, str]:
    """For each path, its short name as a CTM can hold it, or the path if two would be the same."""
    uses = Counter(map(as_token, short.values()))
    return {
        path: as_token(own if uses[as_token(own)] == 1 else path) for path, own in short.items()
    }


def ctm_lines(utterances: Mapping[str, TimedLabels]) -> Iterator[str]:
    for key in sorted(utterances):
        for label, start, duration in utterances[key]:
            yield f"{key} 1 {start:.3f} {duration:.3f} {label}\n"


def write_ctm(path: PathLike, utterances: Mapping[str, TimedLabels]) -> None:
    write_text(path, "".join(ctm_lines(utterances)))


def read_ctm(path: PathLike) -> dict[str, TimedLabels]:
    """Each utterance's labels, in order of time."""
    rows: dict[str, list[tuple[str, float, float]]] = {}
    for line in read_lines(path):
        if line.text.startswith(";;"):
            continue
        try:
            key, _, start, duration, label, *_ = line.text.split()
            row = (label, float(start), float(duration))
        except ValueError:
            raise line.error("expected: utterance channel start duration label") from None
        if not (0 <= row[1] < 1e7 and 0 <= row[2] < 1e7):
            raise line.error(f"{start} and {duration} are not a start and a duration in seconds")
        rows.setdefault(key, []).append(row)
    return {key: sorted(labels, key=lambda row: row[1:]) for key, labels in rows.items()}


def srt(words: TimedLabels) -> str:
    """A cue has at most two lines, and ends at a pause."""
    cues: list[tuple[float, float, str]] = []
    for word, start, duration in words:
        if cues:
            first, last, text = cues[-1]
            is_brief = start - last < _PAUSE and start + duration - first <= _LONGEST
            if is_brief and len(_lines(f"{text} {word}")) <= 2:
                cues[-1] = first, start + duration, f"{text} {word}"
                continue
        cues.append((start, start + duration, word))
    return "".join(
        "\n".join([str(number), f"{_time(start)} --> {_time(end)}", *_lines(text), "", ""])
        for number, (start, end, text) in enumerate(cues, 1)
    )


def _lines(text: str) -> list[str]:
    plain = text.translate(_AS_TEXT)
    return textwrap.wrap(plain, _WIDTH, break_long_words=False, break_on_hyphens=False)


def _time(seconds: float) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02},{milliseconds:03}"
