"""Alignments by recording: as TextGrids, and as CTM and JSON."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import write_text
from kaldi_margin.data.collections.clips import as_token
from kaldi_margin.data.collections.textgrid import Tier, write_tiers
from kaldi_margin.data.ctm import TimedLabels, write_ctm
from kaldi_margin.kaldi.lang import Lang
from kaldi_margin.plugin.dataset import DataSet

_KINDS, _VERSION = ("words", "phones"), 1

Interval = tuple[str, float, float]  # a label, its start and its end


@dataclass
class AlignedRecording:
    duration: float = 0.0
    tiers: dict[tuple[str, str], list[Interval]] = field(default_factory=dict)  # by speaker, kind

    def of_kind(self, kind: str) -> list[tuple[str, Interval]]:
        """With their speakers, in order of time."""
        found = [(s, x) for (s, own), tier in self.tiers.items() if own == kind for x in tier]
        return sorted(found, key=lambda pair: pair[1][1:])


def by_recording(
    data: DataSet, lang: Lang, words: Mapping[str, TimedLabels], phones: Mapping[str, TimedLabels]
) -> dict[str, AlignedRecording]:
    """Times become those of the recording. Phones lose their marks of place, and pauses go."""
    pauses, has_marks = set(lang.phones.spell(lang.optional_silence)), bool(lang.word_ends)
    recordings: dict[str, AlignedRecording] = {}
    for key in words:
        name, offset, duration = data.locate(key) if data.locate else (key, 0.0, 0.0)
        recording = recordings.setdefault(name, AlignedRecording())
        spoken = [
            (_unmarked(phone) if has_marks else phone, start, length)
            for phone, start, length in phones[key]
            if phone not in pauses
        ]
        for kind, labels in zip(_KINDS, (words[key], spoken), strict=True):
            recording.tiers.setdefault((data.speakers[key], kind), []).extend(
                (label, round(offset + start, 6), round(offset + start + length, 6))
                for label, start, length in labels
            )
        recording.duration = max(recording.duration, duration, offset + sum(phones[key][-1][1:]))
    return dict(sorted(recordings.items()))


def _unmarked(phone: str) -> str:
    return phone[:-2] if phone.endswith(("_B", "_I", "_E", "_S")) else phone


def _file_of(directory: Path, recording: str) -> Path:
    """A name from a list or a manifest may be anything, but the file stays in the directory."""
    parts = [part for part in PurePosixPath(recording).parts if part not in ("/", "//", "..")]
    return directory / f"{'/'.join(parts) or '_'}.TextGrid"


def check_no_input_is_lost(directory: Path, data: DataSet) -> None:
    """Refuse to write where the TextGrids of the transcripts lie."""
    sources = {origin.partition(", at ")[0] for origin in data.origins.values()}
    inputs = {Path(source).resolve() for source in sources if source.lower().endswith(".textgrid")}
    for key in data.speakers if inputs and data.locate else ():
        assert data.locate is not None
        if (file := _file_of(directory, data.locate(key)[0])).resolve() in inputs:
            raise InputError(f"{file} holds a transcript, and would be overwritten")


def write_textgrids(directory: Path, recordings: Mapping[str, AlignedRecording]) -> None:
    for name, recording in recordings.items():
        has_several = len(recording.tiers) > len(_KINDS)
        tiers = [
            Tier(f"{speaker} - {kind}" if has_several else kind, recording.tiers[speaker, kind])
            for speaker in sorted({speaker for speaker, _ in recording.tiers})
            for kind in _KINDS
        ]
        write_tiers(_file_of(directory, name), tiers, recording.duration)


def write_lists(directory: Path, recordings: Mapping[str, AlignedRecording]) -> None:
    """`words.ctm`, `phones.ctm` and `alignments.json`."""
    names = _ctm_names(list(recordings))
    for kind in _KINDS:
        rows = {
            names[name]: [(label, a, b - a) for _, (label, a, b) in recording.of_kind(kind)]
            for name, recording in recordings.items()
        }
        write_ctm(directory / f"{kind}.ctm", rows)
    fields = ("speaker", "label", "start", "end")
    content = {
        name: {"duration": recording.duration}
        | {
            kind: [dict(zip(fields, (s, *x), strict=True)) for s, x in recording.of_kind(kind)]
            for kind in _KINDS
        }
        for name, recording in recordings.items()
    }
    record = {"version": _VERSION, "recordings": content}
    write_text(directory / "alignments.json", json.dumps(record) + "\n")


def _ctm_names(recordings: Sequence[str]) -> dict[str, str]:
    """Without folders, unless two would then be the same."""
    uses = Counter(PurePosixPath(name).name for name in recordings)
    short = {
        n: PurePosixPath(n).name if uses[PurePosixPath(n).name] == 1 else n for n in recordings
    }
    return {name: as_token(own) for name, own in short.items()}
