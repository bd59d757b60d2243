"""Where in its cut and its recording each supervision lies, or why it cannot be used."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from kaldi_margin._util.errors import Skip
from kaldi_margin.data.manifests.loading import Entry, import_lhotse, load_cuts, name_of, reading

# How far a supervision may reach outside its cut, in seconds: as in `lhotse kaldi import`.
_TOLERANCE = 0.1
_ANY_CHANNEL = -1  # of a supervision that merge_supervisions() made for a mixed cut
_OUTSIDE_CUT = "a supervision that reaches outside its cut"


@dataclass(frozen=True)
class Span:
    """A stretch of one channel. Times are in seconds from the start of the track."""

    entry: Entry
    track: Any
    """The MonoCut or MultiCut that holds it: the cut itself, unless that is mixed."""
    offset: float
    """Of the track in the cut."""
    start: float
    end: float
    """May lie a little beyond the track, if the recording goes on."""
    channel: int

    @property
    def is_mixed(self) -> bool:
        return self.track is not self.entry.cut

    @property
    def row(self) -> int:
        """The channel's place among those of the track."""
        channels = channels_of(self.track)
        return channels.index(self.channel) if self.channel in channels else 0


@dataclass(frozen=True)
class Utterance:
    name: str
    cut_id: str
    supervision: Any
    """As it was given. None for a cut that has none."""
    span: Span | str
    """Or the reason why it is skipped."""


def channels_of(item: Any) -> list[int]:
    """Of a supervision or a cut. Mixed cuts have none of their own."""
    channel = vars(item).get("channel")
    return list(channel) if isinstance(channel, list | tuple) else [channel or 0]


def read_utterances(source: object) -> dict[str, Utterance]:
    """By key, in order."""
    with reading(name_of(source)):
        entries, orphans = load_cuts(source)
        found = [utterance for entry in entries for utterance in _utterances_of(entry)]
        reason = "a supervision whose recording is not in the manifest"
        found += [Utterance(s.id, s.recording_id, s, reason) for s in orphans]
        return _by_key(list(_without_spare_fragments(_without_repeats(found))))


def _utterances_of(entry: Entry) -> Iterator[Utterance]:
    cut = entry.cut
    for track, offset in _tracks(cut, 0.0):
        for supervision in track.supervisions:
            try:
                span: Span | str = _locate(supervision, entry, track, offset)
            except Skip as skip:
                span = str(skip)
            yield Utterance(supervision.id, cut.id, supervision, span)
    if not cut.supervisions:
        if all(isinstance(track, import_lhotse().cut.PaddingCut) for track, _ in _tracks(cut, 0.0)):
            span = "nothing but padding"
        elif cut.duration > 0:
            span = Span(entry, cut, 0.0, 0.0, cut.duration, channels_of(cut)[0])
        else:
            span = "a cut of no duration"
        yield Utterance(cut.id, cut.id, None, span)


def _tracks(cut: Any, offset: float) -> Iterator[tuple[Any, float]]:
    """The unmixed cuts that can be heard in this one, with their offsets."""
    if not isinstance(cut, import_lhotse().cut.MixedCut):
        yield cut, offset
        return
    audible = [track for track in cut.tracks if not getattr(track, "mute", False)]
    for track in audible or cut.tracks:
        yield from _tracks(track.cut, offset + track.offset)


def _locate(supervision: Any, entry: Entry, track: Any, offset: float) -> Span:
    from lhotse.audio.utils import get_audio_duration_mismatch_tolerance

    if not supervision.duration > 0:
        raise Skip("a supervision of no duration")
    start, end, cut = max(supervision.start, 0.0), supervision.end, entry.cut
    if track is not cut and (whole := _across_tracks(supervision, entry, track, offset)):
        return whole
    wanted, present = channels_of(supervision), channels_of(track)
    wanted = present if wanted == [_ANY_CHANNEL] else wanted
    channel = next((c for c in wanted if c in present), wanted[0])
    if track.has_recording:
        if channel not in (*present, *track.recording.channel_ids):
            raise Skip("a supervision on a channel that its recording lacks")
        # No speech is lost where the recording itself ends, so more is forgiven there.
        last = track.recording.duration - track.start
        if start >= last or end > last + max(get_audio_duration_mismatch_tolerance(), _TOLERANCE):
            raise Skip("a supervision that reaches beyond its recording")
        end = min(end, last)
    overshoot = max(-supervision.start, end - track.duration)
    if round(overshoot, 6) > _TOLERANCE or start >= min(end, track.duration):
        raise Skip(_OUTSIDE_CUT)
    if track is not cut:  # What follows a track in a mix is not its recording.
        end = min(end, track.duration)
    return Span(entry, track, offset, start, end, channel)


def _across_tracks(supervision: Any, entry: Entry, track: Any, offset: float) -> Span | None:
    """The span of a supervision that is about the whole mix, though one track holds it."""
    cut = entry.cut
    if supervision.channel == _ANY_CHANNEL:  # Its times are those of the mix.
        start, end = supervision.start, supervision.end
        if -_TOLERANCE <= start < cut.duration and end <= cut.duration + _TOLERANCE:
            return Span(entry, cut, 0.0, max(start, 0.0), min(end, cut.duration), 0)
    is_filled = math.isclose(supervision.duration, cut.duration, abs_tol=1e-3)
    if is_filled and abs(offset + supervision.start) < 1e-3 < cut.duration - track.duration:
        return Span(entry, cut, 0.0, 0.0, cut.duration, 0)  # as after fill_supervisions()
    return None


def _without_repeats(utterances: list[Utterance]) -> list[Utterance]:
    """A supervision that lies within different cuts of one recording is one utterance."""
    first_cuts: dict[object, Any] = {}
    kept = []
    for utterance in utterances:
        span, said = utterance.span, utterance.supervision
        if said is not None and isinstance(span, Span) and "start" in vars(span.entry.cut):
            cut = span.entry.cut
            source = repr(cut.recording.transforms) if cut.has_recording else None
            times = round(cut.start + said.start, 3), round(said.duration, 3)
            identity = said.id, repr(said.text), cut.recording_id, source, span.channel, times
            first = first_cuts.setdefault(identity, cut)
            if first is not cut and not _is_copy(cut, first):
                continue
        kept.append(utterance)
    return kept


def _is_copy(cut: Any, other: Any) -> bool:
    """Whether one was made from the other on purpose, as by augmentation, and not by trimming."""
    is_alike = (cut.start, cut.end) == (other.start, other.end)
    return is_alike and (len(cut.supervisions) == 1 or cut.features != other.features)


def _without_spare_fragments(utterances: list[Utterance]) -> Iterator[Utterance]:
    """Windows and overlaps leave parts of a supervision in several cuts. It counts only once."""
    counted = {(u.name, repr(u.supervision.text)) for u in utterances if _is_whole(u)}
    for utterance in utterances:
        if utterance.span == _OUTSIDE_CUT:
            if (identity := (utterance.name, repr(utterance.supervision.text))) in counted:
                continue
            counted.add(identity)
        yield utterance


def _is_whole(utterance: Utterance) -> bool:
    return utterance.supervision is not None and isinstance(utterance.span, Span)


def _by_key(utterances: list[Utterance]) -> dict[str, Utterance]:
    # Augmented copies of a cut can keep its supervisions' ids.
    uses = Counter(utterance.name for utterance in utterances)
    keyed: dict[str, Utterance] = {}
    for utterance in utterances:
        name, span = utterance.name, utterance.span
        key = "_".join((str(name) if uses[name] == 1 else f"{name}-{utterance.cut_id}").split())
        if key in keyed:
            key = next(free for n in itertools.count(2) if (free := f"{key}-{n}") not in keyed)
            if isinstance(span, Span) and not span.is_mixed:  # A mix may well hold a cut twice.
                span = "a duplicate of an earlier supervision's id"
        keyed[key] = replace(utterance, span=span)
    return dict(sorted(keyed.items()))
