"""A frozen, pretrained speech encoder as the source of a network's features.

An encoder gives a vector every 20 ms, which joins the outputs of two of its layers. The rest of
the package counts frames of 10 ms, so each vector is laid out over two frames, a layer on each.
"""

import contextlib
import functools
import io
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from kaldi_margin._util.errors import InputError, Skip, require_extra
from kaldi_margin._util.files import replacing
from kaldi_margin._util.ledger import digested_as
from kaldi_margin._util.types import Array
from kaldi_margin.data.readers.interface import resample
from kaldi_margin.features.encoder_files import CONFIG
from kaldi_margin.formats.records import read_npy

FRAMES_PER_VECTOR = 2
FOLDER = "encoder"  # beside a network that has its own copy
BESIDE = f"./{FOLDER}"  # No model on the hub has such a name.
_MAX_MISMATCH = 0.1  # seconds between the lengths of the audio and of its frames
_CACHE_VERSION = 1  # It is part of each file's name.
_loading = threading.Lock()


@digested_as("EncoderName")
class EncoderName(NamedTuple):
    name: str  # on the hub, or the absolute path of a folder; in a file, it may also be BESIDE
    digest: str  # of its weights

    def seen_from(self, directory: Path) -> "EncoderName":
        """With the folder where it is now, for a network in `directory`.

        A folder that is gone may have moved with the network. So the ends of its path are looked
        for in the directories above, and the digest tells later whether that is the one.
        """
        old, home = Path(self.name), Path(os.path.abspath(directory))
        if self.name == BESIDE:
            return self._replace(name=str(home / FOLDER))
        if not old.is_absolute() or os.path.isdir(old):
            return self
        ends = (Path(*old.parts[first:]) for first in range(1, len(old.parts)))
        places = (above / end for end in ends for above in (home, *home.parents))
        return self._replace(name=str(next((p for p in places if os.path.isfile(p / CONFIG)), old)))


def identify_encoder(name: str) -> tuple[EncoderName, int]:
    """Load an encoder. Returns what a network must remember of it, and the size of a frame."""
    name = os.path.abspath(name) if os.path.isdir(name) else name
    model = _load(name, "cpu")
    return EncoderName(name, model.digest), model.dim


def save_encoder(encoder: EncoderName, folder: Path) -> None:
    """Write a copy that needs neither the hub nor the original."""
    _load_same(encoder, "cpu").save(folder)


def _load_same(encoder: EncoderName, device: str) -> Any:
    if (model := _load(encoder.name, device)).digest != encoder.digest:
        raise InputError(
            f"the encoder {encoder.name} has other weights than when the network was trained"
        )
    return model


def _load(name: str, device: str) -> Any:
    require_extra("encoders", "a pretrained encoder")
    with _loading:
        return _loaded(name, device)


@functools.lru_cache(maxsize=1)
def _loaded(name: str, device: str) -> Any:
    if os.path.isabs(name) and not os.path.isdir(name):
        raise InputError(f"{name}: no such folder, and the encoder should be there")
    from kaldi_margin.features.pretrained import load_pretrained

    return load_pretrained(name, device)


@dataclass(frozen=True)
class Encoder:
    """Outputs are kept in `cache`, if it can be written, under a digest of the audio."""

    name: EncoderName
    cache: Path | None
    device: str = "cpu"

    def __call__(self, samples: Array, rate: int, num_frames: int, frame_shift: float) -> Array:
        """Features, [num_frames, dim] in half precision, of samples in [-1, 1]."""
        if abs(len(samples) / rate - num_frames * frame_shift) > _MAX_MISMATCH:
            raise Skip("audio and features that differ in length")
        vectors, count = self._vectors(samples, rate), -(-num_frames // FRAMES_PER_VECTOR)
        step = frame_shift * FRAMES_PER_VECTOR / 0.02
        nearest = np.minimum(np.rint(step * np.arange(count)).astype(int), len(vectors) - 1)
        return vectors[nearest].reshape(count * FRAMES_PER_VECTOR, -1)[:num_frames]

    def _vectors(self, samples: Array, rate: int) -> Array:
        """[vectors, 2 * dim], from the cache if it has them."""
        samples = np.ascontiguousarray(samples, np.float32)
        digest = xxhash.xxh3_128(f"{_CACHE_VERSION} {self.name.digest} {rate}".encode())
        digest.update(samples.data)
        key = digest.hexdigest()
        file = self.cache / key[:2] / f"{key}.npy" if self.cache else None
        if file:
            with contextlib.suppress(OSError, ValueError), file.open("rb") as kept:
                return read_npy(kept)  # unless it is missing or damaged
        if not np.isfinite(samples).all():
            raise Skip("audio that holds NaN or infinite samples")
        model = _load_same(self.name, self.device)
        vectors = model.encode(resample(samples, rate, model.sample_rate))
        if self.cache and file and os.access(self.cache, os.W_OK):
            np.save(content := io.BytesIO(), vectors)
            with replacing(file, is_cache=True) as stored:
                stored.write(content.getvalue())
        return vectors
