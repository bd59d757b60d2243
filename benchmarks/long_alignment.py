"""Align an hour of joined utterances, and compare it with aligning them one at a time.

EXP is a recognizer from `run`. Each DATA is a data directory of 16 kHz audio, and they are taken
in turn until the hour is full.
"""

import argparse
import difflib
import json
import os
from pathlib import Path

import numpy as np
import soundfile

import kaldi_margin as km
from kaldi_margin._util.text import read_keyed
from speed import OURS, measure

RATE, TOLERANCE, FAULTS = 16000, 0.05, 0.05


def join(sources: list[Path], minutes: float) -> tuple[dict[str, float], dict[str, list[str]]]:
    """Write the folder `single` and `hour.flac`. Gives the utterances' starts and their words."""
    starts, texts = {}, {}
    with soundfile.SoundFile("hour.flac", "w", RATE, 1) as hour:
        for source in sources:
            words, speakers = km.read_transcripts(source / "text"), read_keyed(source / "utt2spk")
            for key, line in read_keyed(source / "wav.scp").items():
                if hour.frames < minutes * 60 * RATE:
                    starts[key], texts[key] = hour.frames / RATE, words[key]
                    hour.write(soundfile.read(line.text, dtype="int16")[0])
                    put(Path("single", speakers[key].text, key), Path(line.text), words[key])
    return starts, texts


def put(stem: Path, audio: Path, words: list[str]) -> None:
    stem.parent.mkdir(parents=True, exist_ok=True)
    stem.with_suffix(".lab").write_text(" ".join(words))
    if not stem.with_suffix(audio.suffix).exists():
        stem.with_suffix(audio.suffix).symlink_to(audio.resolve())


def trial(exp: Path, name: str, words: list[tuple[str, tuple[float, float] | None]]) -> list[dict]:
    """Each word comes with its expected start and end, or None if it is not said. Gives notes."""
    put(Path(name, "hour"), Path("hour.flac"), [word for word, _ in words])
    seconds, peak = measure([*OURS, "align-audio", str(exp), name], f"{name}_out")
    found = json.loads(Path(f"{name}_out/alignments.json").read_text())["recordings"]["hour"]
    labels = [word for word, _ in words], [word["label"] for word in found["words"]]
    times = {
        a + at: (found["words"][b + at]["start"], found["words"][b + at]["end"])
        for a, b, size in difflib.SequenceMatcher(None, *labels, False).get_matching_blocks()
        for at in range(size)
    }
    said = [at for at, (_, expected) in enumerate(words) if expected]
    errors = np.array([np.subtract(times.get(at, (np.inf,) * 2), words[at][1]) for at in said])
    is_near, unsaid = np.abs(errors) <= TOLERANCE + 1e-6, set(range(len(words))) - set(said)
    print(
        f"{name}: {seconds:.0f} s, {peak:.0f} MB. Of {len(said)} words, "
        f"{is_near.all(1).mean():.2%} have both ends within 50 ms, and {is_near.mean():.2%} "
        "of the ends are; "
        f"{len(set(said) - times.keys())} are missing. Of {len(unsaid)} that were not said, "
        f"{len(unsaid - times.keys())} are noted."
    )
    return found["notes"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exp", type=lambda path: Path(path).resolve())
    parser.add_argument("work", type=Path)
    parser.add_argument("data", nargs="+", type=lambda path: Path(path).resolve())
    parser.add_argument("--minutes", type=float, default=60)
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    os.chdir(options.work)
    starts, texts = join(options.data, options.minutes)
    single = km.align_audio(options.exp, "single", "single_out", trust_transcripts=True).words
    timed = {
        key: [(word, (start + at, start + at + span)) for word, at, span in single[key]]
        for key, start in starts.items()
    }
    print(
        len(trial(options.exp, "whole", [word for own in timed.values() for word in own])), "notes"
    )

    random, count = np.random.default_rng(0), round(FAULTS * len(timed))
    left_out, added = (set(random.choice(list(timed), count, replace=False)) for _ in range(2))
    words: list[tuple[str, tuple[float, float] | None]] = []
    for key, own in timed.items():
        words += [(word, None) for word in texts[random.choice(list(texts))] if key in added]
        words += [] if key in left_out else own
    notes = trial(options.exp, "faulty", words)
    spans = [(note["start"], note["end"]) for note in notes if "transcript" in note["label"]]
    middles = [sum(times) / 2 for key in left_out for _, times in timed[key]]
    covered = sum(any(start < middle < end for start, end in spans) for middle in middles)
    print(f"Of {len(middles)} words that the text lacks, {covered} lie under a note.")


if __name__ == "__main__":
    main()
