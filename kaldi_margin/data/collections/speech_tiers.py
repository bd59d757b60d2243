"""Which tiers of a TextGrid or an ELAN file are speech, and whose."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin.data.collections.channels import with_channels
from kaldi_margin.data.collections.clips import Clip
from kaldi_margin.data.normalization import normalize
from kaldi_margin.formats.annotations import read_annotations
from kaldi_margin.formats.lang import composed
from kaldi_margin.formats.tiers import Interval, Tier

# The names that the manual reserves: for tiers without utterances, and without a speaker.
_NOT_SPEECH = re.compile(r"(.* - )?(phones?|phonemes?|notes?|comments?|translations?)", re.I)
_NO_SPEAKER = re.compile(r"(utterances?|sentences?|text|transcript(ion)?s?|ortho.*|words?|)", re.I)
_WORDS = re.compile(r"(?:(.*) - )?words?", re.I)
_PAUSE = 0.5  # seconds between two words of a tier, which begin a new utterance


def tier_clips(sound: Path, file: Path, speaker: str, wanted: Sequence[str]) -> list[Clip]:
    """Each interval with text is an utterance. `wanted` names the tiers, if the user has."""
    every = read_annotations(file, sound)
    tiers = [tier for tier in every if tier.intervals]
    if wanted:
        if not any(_is_named(tier, wanted) for tier in every):
            raise InputError(f"{file} has no tier named {' or '.join(wanted)}; {_listed(every)}")
        tiers = [tier for tier in tiers if _is_named(tier, wanted)]
    else:
        every = [tier for tier in every if not _NOT_SPEECH.fullmatch(tier.plain_name)]
        tiers = [tier for tier in tiers if tier in every]
        tiers = [tier for at, tier in enumerate(tiers) if not _repeats(at, tiers)]
    # A speaker who is silent in one file still has a tier there.
    is_alone = len(tiers) + sum(_is_silent(tier, wanted) for tier in every) == 1
    groups = [_clips(sound, file, tier, speaker, is_alone) for tier in tiers]
    clips = iter(with_channels([*itertools.chain(*groups)]))
    groups = [[*itertools.islice(clips, len(own))] for own in groups]
    for (one, first), (other, second) in itertools.combinations(zip(tiers, groups, strict=True), 2):
        if not wanted and first[0].channel == second[0].channel and _are_rivals(one, other):
            raise InputError(
                f"{file}: it is not clear which tiers are speech, since {one.name!r} and "
                f"{other.name!r} cover the same time. Name those that are with --tiers; "
                f"{_listed(tiers)}"
            )
    return [*itertools.chain(*groups)] or [Clip(sound, speaker, "", str(file), tier_file=file)]


def _listed(tiers: Sequence[Tier]) -> str:
    return f"it has {', '.join(repr(tier.name) for tier in tiers) or 'none'}"


def _is_named(tier: Tier, wanted: Sequence[str]) -> bool:
    """A * stands for anything."""
    patterns = (re.escape(composed(name)).replace(r"\*", ".*") for name in wanted)
    return any(re.fullmatch(pattern, composed(tier.name.strip())) for pattern in patterns)


def _is_silent(tier: Tier, wanted: Sequence[str]) -> bool:
    is_speech = _is_named(tier, wanted) if wanted else not _WORDS.fullmatch(tier.plain_name)
    return is_speech and not (tier.intervals or tier.has_points)


def _words(tier: Tier) -> list[str]:
    return normalize(" ".join(text for text, _, _ in tier.intervals))


def _repeats(at: int, tiers: Sequence[Tier]) -> bool:
    """Whether that tier only has the words of another's utterances, one by one."""
    if not _WORDS.fullmatch((tier := tiers[at]).plain_name):
        return False
    words = _words(tier)
    for place, other in enumerate(tiers):
        if _WORDS.fullmatch(other.plain_name):
            if place < at and other.plain_name == tier.plain_name:
                return True
        elif _NO_SPEAKER.fullmatch(other.plain_name):
            return True
        else:
            shared = sum(map(set(_words(other)).__contains__, words))
            if len(other.intervals) <= len(tier.intervals) and 2 * shared >= len(words):
                return True
    return False


def _are_rivals(one: Tier, other: Tier) -> bool:
    """Speakers take turns, but a translation or a gloss lies where its speech does."""
    first, second = (np.array([times for _, *times in t.intervals]) for t in (one, other))
    covered = np.column_stack([np.zeros(len(second)), np.diff(second)]).cumsum()
    shared = np.diff(np.interp(first, np.maximum.accumulate(second.ravel()), covered)).sum()
    shorter = min(np.diff(first).sum(), np.diff(second).sum())
    return bool(2 * shared > shorter) and _words(one) != _words(other)


def _clips(sound: Path, file: Path, tier: Tier, speaker: str, is_alone: bool) -> list[Clip]:
    name, intervals = " ".join(tier.name.split()), tier.intervals
    if words := _WORDS.fullmatch(tier.plain_name):
        name, intervals = words[1] or "", phrases(intervals)
    is_named = not _NO_SPEAKER.fullmatch(name) and not (is_alone and speaker)
    own = tier.participant or (name if is_named else speaker or sound.stem)
    return [
        Clip(sound, own, text, f"{file}, at {start:g} s", start, end, tier_file=file)
        for text, start, end in intervals
    ]


def phrases(words: Sequence[Interval]) -> list[Interval]:
    """Timed words, joined up to each pause, with some of the silence around."""
    joined: list[Interval] = []
    for word, start, end in words:
        if joined and start - joined[-1][2] < _PAUSE:
            joined[-1] = f"{joined[-1][0]} {word}", joined[-1][1], end
        else:
            joined.append((word, start, end))
    return [(text, max(start - _PAUSE / 2, 0), end + _PAUSE / 2) for text, start, end in joined]
