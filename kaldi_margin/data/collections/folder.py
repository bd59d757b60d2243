"""A folder of sound files, each with its transcript beside it: as text, or on tiers."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.text import read_text
from kaldi_margin.data.collections.clips import Clip
from kaldi_margin.data.collections.pairing import has_sounds, pair_files
from kaldi_margin.data.collections.speech_tiers import tier_clips
from kaldi_margin.data.sound import measure
from kaldi_margin.formats.annotations import format_of

__all__ = ["has_sounds", "read_folder"]

log = logging.getLogger(__name__)

_TIMED_LINE = re.compile(r"\s*(\d+\.?\d*)(\s+)(\d+\.?\d*)\s+(?=\S)")


def read_folder(folder: Path, tiers: Sequence[str]) -> list[Clip]:
    """`tiers` names those that are speech, or is empty."""
    pairs = pair_files(folder, prefers_tiers=bool(tiers))
    top, clips = Path(os.path.commonpath([sound.parent for sound in pairs])), []
    for sound, text in pairs.items():
        parts = sound.relative_to(top).parts[:-1]
        clips += _clips(sound, text, parts[0] if parts else top.name * (top != folder), tiers)
    return clips


def _clips(sound: Path, text: Path | None, speaker: str, tiers: Sequence[str]) -> list[Clip]:
    if text is None:
        return [Clip(sound, speaker, None, str(sound))]
    if format_of(text):
        return tier_clips(sound, text, speaker, tiers)
    return [Clip(sound, speaker, " ".join(_words(text, sound).split()), str(text))]


def _words(text: Path, sound: Path) -> str:
    """A transcript, without the times that TIMIT and HTK put before it."""
    lines = [line for line in read_text(text).replace("\x1a", "").splitlines() if line.strip()]
    timed = [m for m in map(_TIMED_LINE.match, lines) if m and float(m[1]) < float(m[3])]
    if len(lines) == len(timed) == 1 and _spans_all(float(timed[0][1]), timed[0][3], sound):
        return lines[0][timed[0].end() :]
    # Small whole numbers are spoken, as in a string of digits.
    if any("." in m[3] or float(m[3]) >= 1000 or "\t" in m[2] for m in timed):
        if len(timed) == len(lines) and (len(lines) > 1 or "\t" in timed[0][2]):
            raise InputError(
                f"{text}: its lines begin with times, as HTK's and Audacity's labels do. Keep only "
                "the words, or convert it to a TextGrid"
            )
        log.warning("%s: %r is taken for words; if those are times, remove them", text, timed[0][0])
    return " ".join(lines)


def _spans_all(start: float, end: str, sound: Path) -> bool:
    """Whether two numbers are about the ends of a recording: in samples, 100 ns or seconds."""
    seconds, rate = measure(sound) or (0, 0)
    lengths = [seconds] if "." in end else [seconds * rate, seconds * 1e7]
    return any(start <= 0.2 * n and abs(float(end) - n) <= 0.05 * n for n in lengths)
