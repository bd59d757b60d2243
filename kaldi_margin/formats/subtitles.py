"""SubRip (SRT) subtitles from timed words."""

import textwrap

from kaldi_margin.formats.ctm import TimedLabels

_WIDTH, _LONGEST, _PAUSE = 42, 6.0, 0.6  # characters of a line; seconds of a cue, and between two
# Players would take these for tags.
_AS_TEXT = str.maketrans("<>{}", "\u2039\u203a()")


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
