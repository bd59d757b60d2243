"""Having lhotse read its files through our reader, so that they sound as in any other data.

lhotse's own back ends stop early in some MP3 and Ogg files, and take a truncated file for a shorter
recording.
"""

import functools
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.types import Array
from kaldi_margin.data.manifests.loading import import_lhotse
from kaldi_margin.data.readers.compressed import CompressedSound
from kaldi_margin.data.readers.interface import UnreadableSound, open_source
from kaldi_margin.data.sound import open_sound

log = logging.getLogger(__name__)

_TOLERANCE = 0.5  # seconds by which a manifest's duration may be too short


def with_our_reader(item: Any) -> Any:
    """A copy of a recording or a cut, good only for loading its audio."""
    lhotse = import_lhotse()
    if isinstance(item, lhotse.cut.MixedCut):
        return replace(item, tracks=[replace(t, cut=with_our_reader(t.cut)) for t in item.tracks])
    if isinstance(item, lhotse.Recording):
        source_type = _source_type()
        sources = [
            source_type(**vars(source), recording=item)
            if source.type in ("file", "memory")
            else source
            for source in item.sources
        ]
        return replace(item, sources=sources)
    recording = vars(item).get("recording")
    return item if recording is None else replace(item, recording=with_our_reader(recording))


@functools.cache
def _source_type() -> Any:
    from lhotse import AudioSource

    @dataclass
    class OurSource(AudioSource):  # type: ignore[misc]
        recording: Any = None

        def load_audio(
            self, offset: float = 0.0, duration: float | None = None, **rest: Any
        ) -> Array:
            samples = _load(self.source, self.recording, offset, duration)
            return super().load_audio(offset, duration, **rest) if samples is None else samples

    return OurSource


def _load(
    place: str | bytes, recording: Any, offset: float, duration: float | None
) -> Array | None:
    """[channels, samples], before the recording's transforms. None if lhotse is to read them."""
    source, name = (place, recording.id) if isinstance(place, bytes) else (Path(place), place)
    try:
        with open_source(source) as file:
            is_sphere = file.read(7) == b"NIST_1A"
        with open_sound(source) as sound:
            if is_compressed := isinstance(sound, CompressedSound):
                sound.rate = _rate_of_sources(recording)
            sound.check(name, offset, -1 if duration is None else offset + duration + 1e-3)
            if not is_compressed:
                return None
            end, seconds = offset + (duration or recording.duration), sound.length / sound.rate
            if not recording.transforms and end > recording.duration - 1e-3:
                if seconds > recording.duration + _TOLERANCE:
                    _warn_of_length(name, seconds, recording.duration)
                duration = end - offset
            first = round(offset * sound.rate)
            last = sound.length if duration is None else first + round(duration * sound.rate)
            return sound.read(first, last).T
    except InputError as error:
        raise Skip(f"audio that cannot be read: {error}") from error
    except UnreadableSound as error:
        if is_sphere:  # lhotse may have sph2pipe.
            return None
        raise Skip(f"audio that cannot be read: {name}: {error}") from error


def _rate_of_sources(recording: Any) -> int:
    for transform in recording.transforms or ():
        options = transform["kwargs"] if isinstance(transform, dict) else vars(transform)
        if rate := options.get("source_sampling_rate"):
            return int(rate)
    return int(recording.sampling_rate)


@functools.lru_cache(maxsize=256)
def _warn_of_length(name: str, seconds: float, stated: float) -> None:
    log.warning(
        "%s lasts %.2f s, but its manifest says %.2f s, so the rest is not used; correct the "
        "recording's duration and num_samples",
        *(name, seconds, stated),
    )
