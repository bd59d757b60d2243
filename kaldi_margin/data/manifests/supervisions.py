"""Hypotheses and alignments as lhotse supervisions."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldi_margin._util.errors import InputError
from kaldi_margin.data.directory import is_data_directory
from kaldi_margin.data.manifests.loading import import_lhotse
from kaldi_margin.data.manifests.utterances import Span, read_utterances
from kaldi_margin.formats.ctm import TimedLabels


def make_supervisions(
    source: object,
    texts: Mapping[str, Sequence[str]],
    alignments: Mapping[str, Mapping[str, TimedLabels]],
) -> Any:
    """The source's supervisions with these texts and alignments, timed from the recording."""
    if isinstance(source, str | Path) and is_data_directory(Path(source)):
        raise InputError(
            f"{source} is a Kaldi data directory; supervisions need lhotse's manifests"
        )
    lhotse = import_lhotse()
    segments, utterances = [], read_utterances(source)
    uses = Counter(utterance.name for utterance in utterances.values())
    for key, utterance in utterances.items():
        if key not in texts or not isinstance(span := utterance.span, Span):
            continue
        start, duration = round(span.track.start + span.start, 8), round(span.end - span.start, 8)
        timed = {
            kind: [
                lhotse.supervision.AlignmentItem(label, start + at, length)
                for label, at, length in labels
            ]
            for kind, by_key in alignments.items()
            if (labels := by_key.get(key))
        }
        # A mixed cut without supervisions is a recording of its own.
        recording = getattr(span.track, "recording_id", None) or span.track.id
        blank = lhotse.SupervisionSegment(key, recording, start, duration, span.channel)
        name = utterance.name if uses[utterance.name] == 1 else key  # A set needs unique ids.
        changes = {"id": name, "start": start, "duration": duration, "text": " ".join(texts[key])}
        segments.append(replace(utterance.supervision or blank, **changes, alignment=timed or None))
    return lhotse.SupervisionSet.from_segments(segments)
