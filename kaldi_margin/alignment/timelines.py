"""Alignments by recording: on tiers, and as CTM and JSON."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import check_replaceable, named_after, write_text
from kaldi_margin._util.text import public_names
from kaldi_margin.alignment.passages import ALIGNED, Passage
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.formats.annotations import ENDINGS, format_of, write_annotations
from kaldi_margin.formats.ctm import recording_names, write_ctm
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.tiers import Interval, Tier

_KINDS, _NOTES, _VERSION = ("words", "phones"), "notes", 1
_NOTE_SECONDS = 0.2  # Words that were not said take no time, but their note must have some.
_SLACK = 0.02  # seconds, by which utterances that only touch may seem to overlap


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
    key: str = ""  # one of its utterances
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
        recording = recordings.setdefault(name, AlignedRecording(key=passage.key))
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


def tier_file(directory: Path, recording: str, format: str) -> Path:
    """A name from a list or a manifest may be anything, but the file stays in the directory."""
    parts = [part for part in PurePosixPath(recording).parts if part not in ("/", "//", "..")]
    return named_after(directory.joinpath(*parts or "_"), ENDINGS[format])


def tier_files(directory: Path, data: DataSet, format: str | None) -> dict[str, Path]:
    """By recording, whether or not it can be aligned. The default format is its transcript's."""
    own = {locate(data, key)[0]: format_of(data.tier_files.get(key)) for key in data.speakers}
    return {name: tier_file(directory, name, format or own[name] or "textgrid") for name in own}


def check_tier_files(directory: Path, data: DataSet, format: str | None = None) -> None:
    """Refuse to write where the transcripts lie, or files that someone has corrected."""
    inputs = {source.resolve() for source in set(data.tier_files.values())}
    for file in (files := sorted(tier_files(directory, data, format).values())):
        if file.resolve() in inputs:
            raise InputError(f"{file} holds a transcript, and would be overwritten")
    check_replaceable(*files)


def write_recording(file: Path, data: DataSet, recording: AlignedRecording) -> None:
    """A speaker has a tier of notes only if text and speech disagree somewhere."""
    lanes, tiers = _lanes(data, recording), []
    names = list(dict.fromkeys(name for name, _ in lanes))
    for name, speakers in lanes:
        for kind in recording.entries:
            own = [x[1:4] for x in recording.in_order(kind) if x.speaker in speakers]
            if kind in _KINDS or own:
                own = _widened(own, recording.duration) if kind == _NOTES else own
                own = [(text, start, min(end, recording.duration)) for text, start, end in own]
                tiers.append(Tier(f"{name} - {kind}" if name and names[1:] else kind, own, name))
    sound, source = data.sound_files.get(recording.key), data.tier_files.get(recording.key)
    write_annotations(file, tiers, recording.duration, sound, source)


def _lanes(data: DataSet, recording: AlignedRecording) -> list[tuple[str, set[str]]]:
    """For each set of tiers, a name and the speakers that it holds.

    An utterance whose speaker is not known stands for one. Such share tiers, unless they overlap.
    """
    spans: dict[str, tuple[float, float]] = {}
    for entry in (entry for own in recording.entries.values() for entry in own):
        start, end = spans.get(entry.speaker, (entry.start, entry.end))
        spans[entry.speaker] = min(start, entry.start), max(end, entry.end)
    unknown = {name for name in spans if data.speakers.get(name) == name}
    shared: list[list[str]] = []
    for name in sorted(unknown, key=lambda name: (spans[name], name)):
        free = (own for own in shared if spans[own[-1]][1] <= spans[name][0] + _SLACK)
        if (lane := next(free, None)) is None:
            shared.append(lane := [])
        lane.append(name)
    named = [(name, {name}) for name in sorted(spans.keys() - unknown)]
    return named + [("", set(own)) for own in shared]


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
