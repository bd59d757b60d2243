"""Join a corpus into long recordings, for `run` to train on.

usage: long_training.py FOLDER OUT SECONDS

FOLDER has .wav and .lab files. They are joined in order, whoever speaks, until a recording has
SECONDS. OUT/spans.json has, for each recording and each of its words, its sentence's times.
"""

import json
import sys
from pathlib import Path

import numpy as np
import soundfile


def main(folder: Path, out: Path, seconds: float) -> None:
    out.mkdir(parents=True)
    files, spans = sorted(folder.rglob("*.wav"), reverse=True), {}
    while files:
        name, parts, words, times, now = f"joined{len(spans):03}", [], [], [], 0.0
        while files and now < seconds:
            samples, rate = soundfile.read(file := files.pop(), dtype="int16")
            own = file.with_suffix(".lab").read_text().split()
            times += [(now, now := now + len(samples) / rate)] * len(own)
            parts.append(samples)
            words += own
        soundfile.write(out / f"{name}.wav", np.concatenate(parts), rate)
        (out / f"{name}.lab").write_text(" ".join(words) + "\n")
        spans[name] = times
    (out / "spans.json").write_text(json.dumps(spans))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]))
