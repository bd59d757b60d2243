"""Loading the audio or the stored features of a span."""

import math
import re
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.types import Array
from kaldi_margin.data.manifests.loading import import_lhotse
from kaldi_margin.data.manifests.recordings import with_our_reader
from kaldi_margin.data.manifests.utterances import Span, channels_of
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.formats.tables import read_matrix

_IN_ARCHIVE = re.compile(r"(.+):(\d+)")
# lhotse keeps one reader of each storage for the whole process, and some reuse their buffers.
_STORAGE = threading.Lock()


def has_audio(span: Span) -> bool:
    return bool(span.entry.cut.has_recording)


def has_features(span: Span) -> bool:
    """lhotse's extractors keep only the first of several channels."""
    return bool(span.entry.cut.has_features) and span.row == 0


def kaldi_archive(span: Span) -> tuple[Path, int] | None:
    """The file and offset of features that `lhotse kaldi import` took from a feats.scp."""
    features = vars(span.entry.cut).get("features")
    if features is None or features.storage_type != "kaldiio":
        return None
    place = _IN_ARCHIVE.fullmatch(features.storage_path)
    return (Path(place[1]), int(place[2])) if place else None


def has_kaldis_features(span: Span) -> bool:
    """Whether they come from `lhotse kaldi import`, even if they were copied since."""
    if kaldi_archive(span):
        return True
    # The import calls MFCCs kaldi-fbank too, and takes their duration from their frames.
    features = vars(span.entry.cut).get("features")
    return (
        features is not None
        and (features.type, features.num_features) == ("kaldi-fbank", 13)
        and math.isclose(features.duration, features.num_frames * features.frame_shift)
    )


def load_audio(span: Span) -> Array:
    cut = span.entry.cut
    if isinstance(cut, import_lhotse().cut.MixedCut):
        return _mixed_audio(span)
    if any(source.type == "shar" for source in cut.recording.sources):
        recording = _from_shar(span, "recording")
    else:
        recording = cut.recording
    rate, channels = recording.sampling_rate, channels_of(cut)
    first = _samples(cut.start, rate) + _samples(span.start, rate)
    count = min(_samples(span.end - span.start, rate), recording.num_samples - first)
    if count <= 0:
        raise Skip("no frames")
    recording = with_our_reader(recording)
    # Reverberation and dereverberation make each channel from others.
    if recording.transforms and span.channel in channels:
        return recording.load_audio(channels, first / rate, count / rate)[span.row]
    return recording.load_audio(span.channel, first / rate, count / rate)[0]


def load_features(span: Span) -> Array:
    cut = _trimmed(span)
    if place := kaldi_archive(span):  # lhotse would need kaldi_native_io for this.
        with open_stream(*place) as stream:
            matrix = read_matrix(stream)
        first = import_lhotse().utils.compute_num_frames(
            max(cut.start - cut.features.start, 0), cut.frame_shift, cut.sampling_rate
        )
        return matrix[first : first + cut.num_frames]
    if (features := vars(cut).get("features")) and features.storage_type == "shar":
        cut = replace(cut, features=_from_shar(span, "features"))
    with _STORAGE:
        matrix = cut.load_features().copy()
    return matrix[..., 0] if matrix.ndim == 3 else matrix


def _mixed_audio(span: Span) -> Array:
    cut = span.entry.cut
    if not cut.transforms:
        return with_our_reader(_trimmed(span)).load_audio()[span.row]
    # Truncating would lose what is applied after mixing, such as reverberation.
    first, last = (_samples(span.offset + at, cut.sampling_rate) for at in (span.start, span.end))
    return with_our_reader(cut).load_audio()[span.row, first:last]


def _trimmed(span: Span) -> Any:
    duration = min(span.end, span.track.duration) - span.start
    # With its id kept, the cut draws nothing from lhotse's random numbers.
    return span.entry.cut.drop_supervisions().truncate(
        offset=span.offset + span.start, duration=duration, preserve_id=True
    )


def _from_shar(span: Span, field: str) -> Any:
    if field not in span.entry.members:
        raise Skip(f"no data in a Shar archive {field}.*.tar beside its cuts")
    return span.entry.members[field].load()


def _samples(seconds: float, rate: int) -> int:
    return int(import_lhotse().utils.compute_num_samples(seconds, rate))
