"""A folder of sound files, each with its transcript in a .lab, .txt or .TextGrid beside it."""

import logging
import os
import re
from pathlib import Path

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.text import read_text
from kaldi_margin.data.collections.clips import Clip
from kaldi_margin.data.collections.pairing import has_sounds, pair_files
from kaldi_margin.data.sound import measure
from kaldi_margin.formats.textgrid import read_tiers

__all__ = ["has_sounds", "read_folder"]

log = logging.getLogger(__name__)

# Tiers that hold no utterances, and names of tiers that name no speaker.
_NOT_SPEECH = re.compile(r"(.* - )?(phones?|phonemes?|notes?|comments?|translations?)", re.I)
_NO_SPEAKER = re.compile(r"(utterances?|sentences?|text|transcript(ion)?s?|ortho.*|words?|)", re.I)
_WORDS = re.compile(r"(?:(.*) - )?words?", re.I)
_TIMED_LINE = re.compile(r"\s*(\d+\.?\d*)(\s+)(\d+\.?\d*)\s+(?=\S)")
_PAUSE = 0.5  # seconds between two words of a tier, which begin a new utterance


def read_folder(folder: Path) -> list[Clip]:
    pairs = pair_files(folder)
    top, clips = Path(os.path.commonpath([sound.parent for sound in pairs])), []
    for sound, text in pairs.items():
        parts = sound.relative_to(top).parts[:-1]
        clips += _clips(sound, text, parts[0] if parts else top.name * (top != folder))
    return clips


def _clips(sound: Path, text: Path | None, speaker: str) -> list[Clip]:
    if text is None:
        return [Clip(sound, speaker, None, str(sound))]
    if text.suffix.lower() == ".textgrid":
        return _tier_clips(sound, text, speaker) or [Clip(sound, speaker, "", str(text))]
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


def _tier_clips(sound: Path, textgrid: Path, speaker: str) -> list[Clip]:
    """Each tier is a speaker, and each interval with text an utterance."""
    tiers = [tier for tier in read_tiers(textgrid) if not _NOT_SPEECH.fullmatch(tier.name)]
    tiers = [tier for tier in tiers if not _WORDS.fullmatch(tier.name)] or tiers
    clips = []
    for name, intervals in tiers:
        if words := _WORDS.fullmatch(name):
            name, intervals = words[1] or "", _phrases(intervals)
        is_named = not _NO_SPEAKER.fullmatch(name) and (len(tiers) > 1 or not speaker)
        own = name if is_named else speaker or sound.stem
        for text, start, end in intervals:
            clips.append(Clip(sound, own, text, f"{textgrid}, at {start:g} s", start, end))
    return clips


def _phrases(words: list[tuple[str, float, float]]) -> list[tuple[str, float, float]]:
    """The words of an aligned tier, joined up to each pause, with some of the silence around."""
    phrases: list[tuple[str, float, float]] = []
    for word, start, end in words:
        if phrases and start - phrases[-1][2] < _PAUSE:
            phrases[-1] = f"{phrases[-1][0]} {word}", phrases[-1][1], end
        else:
            phrases.append((word, start, end))
    return [(text, max(start - _PAUSE / 2, 0), end + _PAUSE / 2) for text, start, end in phrases]
