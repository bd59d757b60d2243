"""Manifests as a data set."""

import logging
import numbers
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from kaldi_margin._util.errors import Error, InputError, Skip, describe_skips
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.manifests import signals
from kaldi_margin.data.manifests.fingerprint import vetted_fingerprint
from kaldi_margin.data.manifests.loading import cause_of, name_of, reading
from kaldi_margin.data.manifests.utterances import Span, Utterance, channels_of, read_utterances
from kaldi_margin.data.mfcc import FOREIGN, Mfcc, common_rate, fingerprint_of, read_mfcc_options

log = logging.getLogger(__name__)


def open_manifests(source: object, mfcc_config: PathLike | None, prefer_audio: bool) -> DataSet:
    name, utterances = name_of(source), read_utterances(source)
    spans = {key: u.span for key, u in utterances.items() if isinstance(u.span, Span)}
    skipped = {key: u.span for key, u in utterances.items() if isinstance(u.span, str)}
    if not utterances:
        raise InputError(f"{name}: there are no utterances")
    if not spans:
        raise InputError(f"{name}: no utterance can be used: {'; '.join(describe_skips(skipped))}")
    if not any(signals.has_audio(span) or signals.has_features(span) for span in spans.values()):
        raise InputError(f"{name}: the cuts have neither audio nor features")
    with reading(name):
        fingerprint = vetted_fingerprint(spans, name)
        _warn({key: utterances[key] for key in spans}, name)
        reader: _Stored | _Computed
        if _uses_stored(spans.values(), mfcc_config, prefer_audio):
            reader = _Stored(spans, name)
        else:
            reader = _Computed(spans, name, mfcc_config)
        said = {key: u.supervision for key, u in utterances.items() if u.supervision is not None}
        speakers = {key: "_".join((_text(s.speaker) or key).split()) for key, s in said.items()}
        texts = {key: _text(s.text) for key, s in said.items()}
        transcripts = {key: text.split() for key, text in texts.items() if text is not None}
        if odd := [key for key, s in said.items() if s.text is not None and texts[key] is None]:
            log.warning(
                "%s: %d supervisions have a text that is no string, and so no transcript: %s has "
                "%.40r",
                *(name, len(odd), odd[0], said[odd[0]].text),
            )

    def features(key: str) -> Array:
        if key in skipped:
            raise Skip(skipped[key])
        return reader(key)

    def audio(key: str) -> tuple[Array, int]:
        if key in skipped:
            raise Skip(skipped[key])
        return reader.audio(key)

    def locate(key: str) -> tuple[str, float, float]:
        span = spans[key]
        if (recording := vars(span.track).get("recording")) is None:
            return str(span.entry.cut.id), span.offset + span.start, span.entry.cut.duration
        return str(recording.id), span.track.start + span.start, recording.duration

    return DataSet(
        locate=locate,
        name=reader.name,
        speakers={key: speakers.get(key, key) for key in utterances},
        features=features,
        transcripts=transcripts,
        fingerprint=[*fingerprint, fingerprint_of(reader.options)],
        mfcc_options=reader.options,
        audio=audio if any(map(signals.has_audio, spans.values())) else None,
    )


def _text(field: object) -> str | None:
    """A field that should be a string. pandas reads 7 as a number, and an empty cell as NaN."""
    if isinstance(field, float) and field.is_integer():
        field = int(field)
    return str(field) if isinstance(field, str | numbers.Integral) else None


def _warn(utterances: Mapping[str, Utterance], name: str) -> None:
    said = [u.supervision for u in utterances.values() if u.supervision is not None]
    if bare := [key for key, u in utterances.items() if u.supervision is None]:
        log.warning(
            "%s: %d cuts, such as %s, have no supervisions, so they can be decoded but not "
            "trained on",
            name,
            len(bare),
            bare[0],
        )
    if said and all(supervision.text is None for supervision in said):
        log.warning("%s: no supervision has a text, so there are no transcripts", name)
    spans = [(u.supervision, u.span) for u in utterances.values() if isinstance(u.span, Span)]
    if any(len(channels_of(supervision or span.track)) > 1 for supervision, span in spans):
        log.warning("%s: of a supervision's several channels, the first is used", name)


def _uses_stored(spans: Collection[Span], config: PathLike | None, prefer_audio: bool) -> bool:
    """Follow the model's record; without one, take what more of the utterances have."""
    stored, audible = sum(map(signals.has_features, spans)), sum(map(signals.has_audio, spans))
    if not stored or not audible:
        return bool(stored)
    if config and FOREIGN in read_mfcc_options(config):
        return True
    # Kaldi's own features count as they do in a data directory.
    if config and not any(map(signals.has_kaldis_features, spans)):
        return False
    return stored > audible or (stored == audible and not prefer_audio)


class _Reader:
    """Turns lhotse's failures into skips, so that one bad file does not stop a corpus."""

    def __init__(self, spans: Mapping[str, Span], name: str) -> None:
        self.name, self._spans = name, spans

    def audio(self, key: str) -> tuple[Array, int]:
        if not signals.has_audio(span := self._spans[key]):
            raise Skip("no audio in its cut")
        return self._load(signals.load_audio, key, "audio"), span.entry.cut.sampling_rate

    def _load(self, load: Callable[[Span], Array], key: str, what: str) -> Array:
        try:
            return load(self._spans[key])
        except Skip:
            raise
        except ImportError as error:  # A missing package is no fault of this utterance.
            raise Error(f"{self.name}: {key}: {cause_of(error)}") from error
        except Exception as error:  # lhotse raises whatever its back ends do.
            raise Skip(f"{what} that cannot be read: {cause_of(error)}") from error


class _Computed(_Reader):
    """Kaldi's MFCCs of the audio."""

    def __init__(self, spans: Mapping[str, Span], name: str, config: PathLike | None) -> None:
        super().__init__(spans, name)
        rates = [s.entry.cut.sampling_rate for s in spans.values() if signals.has_audio(s)]
        self._mfcc = Mfcc(config, common_rate(rates))
        self.options = self._mfcc.options

    def __call__(self, key: str) -> Array:
        return self._mfcc(*self.audio(key), f"{self.name}: {key}")


class _Kind(NamedTuple):
    extractor: str
    dim: int
    frame_shift: float
    sample_rate: int

    @staticmethod
    def of(span: Span) -> "_Kind":
        cut = span.entry.cut
        return _Kind(cut.features_type, cut.num_features, cut.frame_shift, cut.sampling_rate)


class _Stored(_Reader):
    """The features that the cuts point to."""

    def __init__(self, spans: Mapping[str, Span], name: str) -> None:
        usable = [span for span in spans.values() if signals.has_features(span)]
        self._kind = kind = Counter(map(_Kind.of, usable)).most_common(1)[0][0]
        if any(map(signals.has_audio, usable)):  # If they do not fit, the message shows the way.
            name = f"{name} (the stored {kind.extractor} features, not the audio)"
        super().__init__(spans, name)
        self.options: dict[str, str] | None = {
            FOREIGN: kind.extractor,
            "sample_frequency": str(kind.sample_rate),
            "frame_shift": f"{1000 * kind.frame_shift:g}",
        }
        # The import calls any features kaldi-fbank, so nothing is known but the frame shift.
        if kind.frame_shift == 0.01 and all(map(signals.has_kaldis_features, usable)):
            self.options = None

    def __call__(self, key: str) -> Array:
        if not signals.has_features(span := self._spans[key]):
            raise Skip("no stored features in its cut for its channel")
        if _Kind.of(span) != self._kind:
            raise Skip("stored features of another kind than the rest")
        return self._load(signals.load_features, key, "stored features")
