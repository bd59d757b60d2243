"""Run `adapt` on a part of a corpus, or on copies of it, and print its errors, time and memory.

CORPUS has the Kaldi data directories train, dev and test. Each further argument is NAME=VALUE, an
option of `adapt`. The criterion may also be cross-entropy, with `prior`.
"""

import argparse
import dataclasses
import json
import random
import resource
import time
from collections import Counter
from pathlib import Path

import kaldi_margin as km
from cross_entropy import CrossEntropy
from kaldi_margin.training import lattice_free
from kaldi_margin.training.chain_dev import calibrated


def seconds_of(data: km.DataSet) -> dict[str, float]:
    sounds = ((key, data.audio(key)) for key in sorted(data.speakers))
    return {key: len(samples) / rate for key, (samples, rate) in sounds}


def only(data: km.DataSet, keys) -> km.DataSet:
    return dataclasses.replace(data, speakers={key: data.speakers[key] for key in sorted(keys)})


def sample(data: km.DataSet, minutes: float) -> km.DataSet:
    """A smaller one is a part of every larger."""
    random.Random(0).shuffle(keys := list(seconds := seconds_of(data)))
    kept, total = [], 0.0
    while keys and total < 60 * minutes:
        kept.append(key := keys.pop(0))
        total += seconds[key]
    return only(data, kept)


def speaker(data: km.DataSet, rank: int) -> tuple[km.DataSet, km.DataSet]:
    """Of the one who has the most speech, or the next: the first 80% of it, and the rest."""
    totals = Counter()
    for key, seconds in seconds_of(data).items():
        totals[data.speakers[key]] += seconds
    name = totals.most_common()[rank][0]
    keys = sorted(key for key, own in data.speakers.items() if own == name)
    return only(data, keys[: (cut := len(keys) * 4 // 5)]), only(data, keys[cut:])


def repeated(source: Path, target: Path, copies: int) -> Path:
    target.mkdir(parents=True, exist_ok=True)
    for name in ("text", "utt2spk", "wav.scp"):
        lines = (source / name).read_text().splitlines(keepends=True)
        (target / name).write_text("".join(f"{n}-{line}" for n in range(copies) for line in lines))
    return target


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "corpus", "exp"):
        parser.add_argument(name, type=Path)
    parser.add_argument("options", nargs="*")
    parser.add_argument("--minutes", type=float, help="take a sample of train")
    parser.add_argument("--copies", type=int, help="repeat train")
    parser.add_argument("--speaker", type=int, help="take one of train, by rank; dev is the others")
    parser.add_argument("--lm-text", action="store_true", help="mix the transcripts in")
    parser.add_argument("--rescale", type=float, help="multiply the scale that adapt chooses")
    given = parser.parse_intermixed_args()
    if given.rescale:
        lattice_free.calibrated = lambda *a, **k: calibrated(*a, **k).scaled(given.rescale)
    options = dict(own.split("=") for own in given.options)
    if options.get("criterion") == CrossEntropy.name:
        options["criterion"] = CrossEntropy(options.pop("prior", 0.0))
    train, dev, test = (given.corpus / part for part in ("train", "dev", "test"))
    if given.copies:
        train = repeated(train, given.exp.with_suffix(".train"), given.copies)
    if given.minutes:
        train = sample(km.open_data(train), given.minutes)
    if given.speaker is not None:
        test, (train, dev) = dev, speaker(km.open_data(train), given.speaker)
    options |= {"lm_text": train} if given.lm_text else {}
    print(km.adapt(given.model, given.exp, train=train, dev=dev, test=test, **options))
    trained = json.loads((given.exp / "metrics.jsonl").read_text().splitlines()[-1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"The trained network has {trained['dev']['errors']} errors on dev.")
    print(f"Apart from Vosk: {time.process_time():.0f} s of CPU, and {peak:.0f} MB")


if __name__ == "__main__":
    main()
