"""What was recognized, as a first draft to correct in Praat or ELAN."""

from collections.abc import Sequence
from pathlib import Path

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import check_replaceable, named_after
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.collections.speech_tiers import phrases
from kaldi_margin.data.sound import measure
from kaldi_margin.formats.annotations import ENDINGS, write_annotations
from kaldi_margin.formats.ctm import TimedLabels
from kaldi_margin.formats.tiers import Tier


def draft_files(sounds: Sequence[str], format: str, out: PathLike | None) -> dict[str, Path]:
    """By sound file. Any that could not be written is refused now, before the work."""
    owners: dict[Path, str] = {}
    for sound in sounds:
        path = named_after(Path(out or Path(sound).parent, Path(sound).stem), ENDINGS[format])
        if (owner := owners.setdefault(path, sound)) != sound:
            raise InputError(f"{owner} and {sound} would both be written to {path}")
    check_replaceable(*owners)
    return {sound: path for path, sound in owners.items()}


def write_draft(path: Path, sound: Path, heard: TimedLabels) -> None:
    words = [(word, start, round(start + span, 6)) for word, start, span in heard]
    duration = max([(measure(sound) or (0.0,))[0], *(end for _, _, end in words)])
    utterances = [(text, round(a, 6), min(round(b, 6), duration)) for text, a, b in phrases(words)]
    tiers = [Tier("utterances", utterances), Tier("words", words)]
    write_annotations(path, tiers, duration, sound, None)
