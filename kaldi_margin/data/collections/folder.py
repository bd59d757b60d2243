"""A folder of sound files, each with its transcript in a .lab, .txt or .TextGrid beside it."""

import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.text import read_text
from kaldi_margin.data.collections.clips import Clip
from kaldi_margin.data.collections.textgrid import read_tiers
from kaldi_margin.kaldi.lang import composed

log = logging.getLogger(__name__)

# The first that a recording has is used. Those at the end are not read, but get advice.
SOUNDS = (
    ".wav",
    ".flac",
    ".aiff",
    ".aif",
    ".sph",
    ".ogg",
    ".opus",
    ".mp3",
    ".m4a",
    ".webm",
    ".wma",
)
_TEXTS = (".lab", ".txt", ".textgrid")
# Tiers that hold no utterances, and names of tiers that name no speaker.
_NOT_SPEECH = re.compile(r"(.* - )?(phones?|phonemes?|notes?|comments?|translations?)", re.I)
_NO_SPEAKER = re.compile(r"(utterances?|sentences?|text|transcript(ion)?s?|ortho.*|words?|)", re.I)
_WORDS = re.compile(r"(?:(.*) - )?words?", re.I)
_TIMED_LINE = re.compile(r"^\s*[0-9.]+\s+[0-9.]+\s+(?=[^\s0-9])", re.M)
_PAUSE = 0.5  # seconds between two words of a tier, which begin a new utterance


def _walk(folder: Path) -> Iterator[Path]:
    """Its files, in order, without the hidden ones that desktops leave."""
    seen = set[str]()
    for place, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(place)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        yield from (Path(place, name) for name in sorted(files) if not name.startswith("."))


def has_sounds(folder: Path) -> bool:
    return any(path.suffix.lower() in SOUNDS for path in _walk(folder))


def read_folder(folder: Path) -> list[Clip]:
    by_name: dict[tuple[Path, str], dict[str, Path]] = {}
    for path in _walk(folder):
        stem = Path(path.stem).stem if Path(path.stem).suffix.lower() in SOUNDS else path.stem
        by_name.setdefault((path.parent, composed(stem)), {})[path.suffix.lower()] = path
    pairs = [
        [next((files[s] for s in suffixes if s in files), None) for suffixes in (SOUNDS, _TEXTS)]
        for files in by_name.values()
    ]
    top = Path(os.path.commonpath([sound.parent for sound, _ in pairs if sound]))
    has_subfolders = any(sound and sound.parent != top for sound, _ in pairs)
    clips = []
    for sound, text in pairs:
        if sound:
            parts = sound.relative_to(top).parts[:-1] if has_subfolders else ()
            speaker = parts[0] if parts else top.name * (top != folder)
            clips += _clips(sound, text, speaker)
    if lone := [text for sound, text in pairs if text and not sound and text.suffix != ".txt"]:
        log.warning("%d transcripts have no sound file beside them, such as %s", len(lone), lone[0])
    return clips


def _clips(sound: Path, text: Path | None, speaker: str) -> list[Clip]:
    if text is None:
        return [Clip(sound, speaker, None, str(sound))]
    if text.suffix.lower() == ".textgrid":
        return _tier_clips(sound, text, speaker) or [Clip(sound, speaker, "", str(text))]
    content = read_text(text).replace("\x1a", "")
    lines = [line for line in content.splitlines() if line.strip()]
    if len(lines) > 1 and len(_TIMED_LINE.findall(content)) == len(lines):
        raise InputError(
            f"{text}: its lines begin with times, as HTK's and Audacity's labels do. Keep only the "
            "words, or convert it to a TextGrid"
        )
    return [Clip(sound, speaker, " ".join(content.split()), str(text))]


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
