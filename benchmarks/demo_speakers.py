"""Check the demo's model-labelled speakers against the Free Spoken Digit Dataset's own names.

RECORDINGS is that dataset's folder of DIGIT_SPEAKER_TAKE.wav. Each of the demo's recordings is
found there by its MFCCs, which are computed again with the settings that torchaudio has by default.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
import soundfile
from scipy.fft import dct
from scipy.signal import get_window

from kaldi_margin.recipes.demo import infer_speakers, read_digits


def cepstra(file: Path) -> np.ndarray:
    """[frames, 13], from 128 mel bands of windows of 400 samples at 8 kHz, half overlapping."""
    edges = 700 * (np.geomspace(1, 1 + 4000 / 700, 130) - 1)
    bands = [np.interp(np.arange(201) * 20, edges[at : at + 3], [0, 1, 0]) for at in range(128)]
    samples = np.pad(soundfile.read(file)[0], 200, "reflect")
    frames = np.lib.stride_tricks.sliding_window_view(samples, 400)[::200]
    power = np.abs(np.fft.rfft(frames * get_window("hann", 400))) ** 2 @ np.transpose(bands)
    levels = 10 * np.log10(np.maximum(power, 1e-10))
    return dct(np.maximum(levels, levels.max() - 80), norm="ortho")[:, :13]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    files = sorted(parser.parse_args().recordings.glob("*.wav"))
    originals = np.array([cepstra(file).mean(axis=0) for file in files])
    recordings, digits = read_digits()
    pairs = Counter[tuple[int, str]]()
    for frames, speaker in zip(recordings, infer_speakers(recordings, digits, 6), strict=True):
        gaps = np.abs(originals - frames.mean(axis=0)).max(axis=1)
        pairs[speaker, files[gaps.argmin()].name.split("_")[1] if gaps.min() < 0.01 else "?"] += 1
    for (speaker, name), count in sorted(pairs.items()):
        print(f"voice{speaker} has {count} recordings of {name}")


if __name__ == "__main__":
    main()
