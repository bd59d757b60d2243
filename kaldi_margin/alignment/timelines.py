"""Alignments by recording: as TextGrids, and as CTM and JSON."""

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import check_replaceable, named_after, write_text
from kaldi_margin._util.text import public_names
from kaldi_margin.alignment.passages import ALIGNED, Interval, Passage
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.formats.ctm import recording_names, write_ctm
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.textgrid import Tier, write_tiers

_KINDS, _NOTES, _VERSION = ("words", "phones"), "notes", 1
_NOTE_SECONDS = 0.2  # Words that were not said take no time, but their note must have some.


class Entry(NamedTuple):
    """A word, a phone or a note, timed from the start of its recording."""

    speaker: str
    label: str
    start: float
    end: float
    fit: float | None = None  # of a word


@dataclass
class AlignedRecording:
    duration: float = 0.0
    entries: dict[str, list[Entry]] = field(  # by kind
        default_factory=lambda: {kind: [] for kind in (*_KINDS, _NOTES)}
    )

    def in_order(self, kind: str) -> list[Entry]:
        return sorted(self.entries[kind], key=lambda entry: (entry.start, entry.end))


def by_recording(
    data: DataSet, lang: Lang, passages: Sequence[Passage]
) -> dict[str, AlignedRecording]:
    """Times become those of the recording."""
    recordings: dict[str, AlignedRecording] = {}
    for passage in passages:
        name, offset, duration = locate(data, passage.key)
        recording = recordings.setdefault(name, AlignedRecording())
        rows: list[tuple[str, Interval, float | None]] = [
            ("phones", phone, None) for phone in spoken_phones(passage, lang)
        ]
        if passage.kind == ALIGNED:
            rows += [
                ("words", *pair) for pair in zip(passage.words, passage.fit.words, strict=True)
            ]
        rows += [(_NOTES, note, None) for note in passage.notes]
        for kind, (label, start, end), fit in rows:
            times = round(offset + start, 6), round(offset + end, 6)
            recording.entries[kind].append(Entry(data.speakers[passage.key], label, *times, fit))
        recording.duration = max(recording.duration, duration or offset + passage.end)
    return dict(sorted(recordings.items()))


def spoken_phones(passage: Passage, lang: Lang) -> list[Interval]:
    """Without the pauses, and without marks of place."""
    pauses, plain = lang.phones.spell(lang.optional_silence), lang.plain_phones
    return [
        (plain.get(name, name), start, end)
        for name, start, end in passage.phones
        if name not in pauses
    ]


def locate(data: DataSet, key: str) -> tuple[str, float, float]:
    """An utterance's recording, its start there, and the recording's length or else 0."""
    return data.locate(key) if data.locate else (key, 0.0, 0.0)


def textgrid_file(directory: Path, recording: str) -> Path:
    """A name from a list or a manifest may be anything, but the file stays in the directory."""
    parts = [part for part in PurePosixPath(recording).parts if part not in ("/", "//", "..")]
    return named_after(directory.joinpath(*parts or "_"), ".TextGrid")


def textgrid_files(directory: Path, data: DataSet) -> list[Path]:
    """One for each recording, whether or not it can be aligned."""
    names = {locate(data, key)[0] for key in data.speakers}
    return sorted(textgrid_file(directory, name) for name in names)


def check_textgrids(directory: Path, data: DataSet) -> None:
    """Refuse to write where the transcripts lie, or TextGrids that someone has corrected."""
    sources = {origin.partition(", at ")[0] for origin in data.origins.values()}
    inputs = {Path(source).resolve() for source in sources if source.lower().endswith(".textgrid")}
    for file in (files := textgrid_files(directory, data)):
        if file.resolve() in inputs:
            raise InputError(f"{file} holds a transcript, and would be overwritten")
    check_replaceable(*files)


def write_textgrids(directory: Path, recordings: Mapping[str, AlignedRecording]) -> None:
    """A speaker has a tier of notes only if text and speech disagree somewhere."""
    for name, recording in recordings.items():
        speakers = sorted({entry.speaker for own in recording.entries.values() for entry in own})
        tiers = []
        for speaker, kind in itertools.product(speakers, recording.entries):
            own = [
                (x.label, x.start, x.end) for x in recording.in_order(kind) if x.speaker == speaker
            ]
            if kind in _KINDS or own:
                own = _widened(own, recording.duration) if kind == _NOTES else own
                tiers.append(Tier(f"{speaker} - {kind}" if len(speakers) > 1 else kind, own))
        write_tiers(textgrid_file(directory, name), tiers, recording.duration)


def _widened(notes: Sequence[Interval], duration: float) -> list[Interval]:
    """Notes that each take some time. Those that would then overlap become one."""
    widened: list[Interval] = []
    for text, start, end in notes:
        start, end = min(start, max(duration - _NOTE_SECONDS, 0)), max(end, start + _NOTE_SECONDS)
        if widened and start < widened[-1][2]:
            before, start, last = widened.pop()
            text, end = f"{before}; {text}", max(last, end)
        widened.append((text, start, min(end, duration)))
    return widened


def write_lists(directory: Path, recordings: Mapping[str, AlignedRecording]) -> None:
    """`words.ctm`, `phones.ctm` and `alignments.json`."""
    shown = public_names(recordings)
    recordings = {shown[name]: recording for name, recording in recordings.items()}
    names = recording_names({name: PurePosixPath(name).name for name in recordings})
    for kind in _KINDS:
        rows = {
            names[name]: [(x.label, x.start, x.end - x.start) for x in recording.in_order(kind)]
            for name, recording in recordings.items()
        }
        write_ctm(directory / f"{kind}.ctm", rows)
    lists = (own for recording in recordings.values() for own in recording.entries.values())
    speakers = public_names(entry.speaker for own in lists for entry in own)

    def as_json(entry: Entry) -> dict[str, object]:
        fields = entry._replace(speaker=speakers[entry.speaker])._asdict()
        return {name: value for name, value in fields.items() if value is not None}

    content = {
        name: {"duration": recording.duration}
        | {kind: [*map(as_json, recording.in_order(kind))] for kind in recording.entries}
        for name, recording in recordings.items()
    }
    record = {"version": _VERSION, "recordings": content}
    write_text(directory / "alignments.json", json.dumps(record) + "\n")
