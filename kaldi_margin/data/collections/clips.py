"""From the clips that a folder or a table holds to a data set."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_margin._util.files import stamp
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.audio import Recordings, Segment
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import Mfcc, common_rate, fingerprint_of, mfcc_option
from kaldi_margin.data.normalization import normalize
from kaldi_margin.formats.ctm import as_token

_HIGHEST_RATE = 16000  # Speech has little above 8 kHz, and MFCCs would spend their bands there.


class Clip(NamedTuple):
    """An utterance: a sound file, or a stretch of one."""

    file: Path
    speaker: str  # Empty if it is not known.
    text: str | None
    origin: str  # where the text was read
    start: float = 0.0
    end: float = -1.0
    channel: int = -1  # -1 is all of them, mixed
    tier_file: Path | None = None  # the TextGrid or ELAN file that has the text


class _Files(Recordings):
    mixes_channels = True

    def __init__(self, clips: dict[str, Clip]) -> None:
        self.segments = {
            key: Segment(str(clip.file), clip.start, clip.end, clip.channel)
            for key, clip in clips.items()
        }

    def _source(self, recording: str) -> Path:
        return Path(recording)

    def _origin(self, recording: str) -> str:
        return recording


def open_clips(name: str, found: Sequence[Clip], mfcc_config: PathLike | None) -> DataSet:
    clips = _by_key(found)
    files = _Files(clips)
    rate = 0 if mfcc_config else min(common_rate(files.sample_rates()), _HIGHEST_RATE)
    mfcc = Mfcc(mfcc_config, rate)

    def audio(key: str) -> tuple[Array, int]:
        return files.load(key, mfcc_option(mfcc.options, "channel"))

    # The recordings are named by their paths from the folder, or from the one that holds them all.
    folders = {os.path.dirname(os.path.abspath(clip.file)) for clip in clips.values()}
    top = os.path.commonpath([*folders, *[os.path.abspath(name)] * os.path.isdir(name)])
    # Recordings that differ only in their endings keep those.
    stems = Counter(os.path.splitext(file)[0] for file in {clip.file for clip in clips.values()})

    def locate(key: str) -> tuple[str, float, float]:
        _, start, duration = files.locate(key)
        stem = os.path.splitext(file := clips[key].file)[0]
        return os.path.relpath(stem if stems[stem] == 1 else file, top), start, duration

    typed = {key: clip.text for key, clip in clips.items() if clip.text is not None}
    stamps = stamp(dict.fromkeys(clip.file for clip in clips.values()))
    return DataSet(
        name=name,
        speakers={key: as_token(clip.speaker) or key for key, clip in clips.items()},
        features=lambda key: mfcc(*audio(key), str(clips[key].file)),
        transcripts={key: normalize(text) for key, text in typed.items()},
        fingerprint=[*stamps, repr(files.segments), fingerprint_of(mfcc.options)],
        mfcc_options=mfcc.options,
        origins={key: clip.origin for key, clip in clips.items()},
        audio=audio,
        typed=typed,
        locate=locate,
        sound_files={key: clip.file for key, clip in clips.items()},
        tier_files={key: clip.tier_file for key, clip in clips.items() if clip.tier_file},
    )


def _by_key(clips: Sequence[Clip]) -> dict[str, Clip]:
    """An utterance is named by its file. Its speaker comes first where Kaldi's sorting needs it."""
    clips = sorted(clips, key=lambda clip: (clip.file, clip.start, clip.speaker))
    names = [
        as_token(clip.file.stem)
        + f"-{round(clip.start * 1000):08d}" * (clip.end >= 0 or clip.start > 0)
        for clip in clips
    ]
    speakers = [as_token(clip.speaker) for clip in clips]
    in_order = [speaker for _, speaker in sorted(zip(names, speakers, strict=True))]
    if len(set(names)) < len(names) or in_order != sorted(in_order):
        names = [f"{s}-{n}" if s else n for s, n in zip(speakers, names, strict=True)]
    uses, keyed, numbers = Counter(names), dict[str, Clip](), Counter[str]()
    for name, clip in zip(names, clips, strict=True):
        key = name
        while key in keyed or uses[key] > (key == name):
            numbers[name] += 1
            key = f"{name}-{numbers[name]}"
        keyed[key] = clip
    return dict(sorted(keyed.items()))
