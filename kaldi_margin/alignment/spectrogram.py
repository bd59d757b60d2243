"""A wide-band spectrogram as a PNG, drawn as Praat draws it: dark is loud."""

import struct
import zlib

import numpy as np

from kaldi_margin._util.types import Array

TOP = 8000  # Hz, unless the audio ends lower
_WINDOW, _STEP = 0.008, 0.003  # seconds
_RANGE = 55.0  # decibels, from the loudest to white
_ROWS, _GREYS = 128, 32  # Few greys make a small file.


def spectrogram_png(samples: Array, rate: int) -> bytes:
    """A column for each step of time, and rows from the top frequency down to 0."""
    window, step = max(round(_WINDOW * rate), 4), max(_STEP * rate, 1)
    padded = np.pad(np.diff(samples, prepend=samples[:1]), (window // 2, window))
    starts = np.arange(step / 2, max(len(samples), step), step).astype(int)
    frames = padded[starts[:, None] + np.arange(window)] * np.hanning(window).astype(np.float32)
    size = max(round(_ROWS * rate / min(TOP, rate / 2)), window)
    decibels = 20 * np.log10(np.abs(np.fft.rfft(frames, size)[:, :_ROWS]) + 1e-9)
    lightness = ((max(decibels.max(), -100) - decibels) / _RANGE).clip(0, 1)
    greys = np.rint(lightness * (_GREYS - 1)) * (255 / (_GREYS - 1))
    return _png(greys.T[::-1].astype(np.uint8))


def _png(greys: Array) -> bytes:
    """From pixels, [rows, columns]."""
    header = struct.pack(">IIBBBBB", *greys.shape[::-1], 8, 0, 0, 0, 0)
    pixels = zlib.compress(np.pad(greys, ((0, 0), (1, 0))).tobytes(), 1)
    chunks = b"IHDR" + header, b"IDAT" + pixels, b"IEND"
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
