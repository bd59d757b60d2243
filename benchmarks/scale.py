"""How time and memory grow with the hours of speech, the vocabulary and the Gaussians.

LIBRI is the recipe directory that docs/results/accuracy.md describes. For `hours`, its train and
dev directories also need a wav.scp.
"""

import argparse
import math
import os
import shutil
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

import kaldi_margin as km
import workloads
from kaldi_margin._util.files import write_lines
from kaldi_margin._util.text import read_keyed
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.data.readers.interface import resample
from kaldi_margin.lang.fst import make_fst
from kaldi_margin.lang.vocabulary import Vocabulary
from large import DEV, INPUTS
from speed import OURS, measure

SPEEDS = (0.9, 0.925, 0.95, 0.975, 1.025, 1.05, 1.075, 1.1, 1.0)  # one for each further copy
SIGNAL_TO_NOISE = 15, 40  # dB
UNSAID_COUNT = 0.5  # of each of the lexicon's words, added to its count in the transcripts


def megabytes(directory: str) -> float:
    return sum(path.stat().st_size for path in Path(directory).rglob("*") if path.is_file()) / 1e6


def report(name: str, command: list[str], out: str) -> None:
    seconds, peak = measure([*OURS, *command], out)
    Path("log").rename(Path(out, "benchmark.log"))
    print(f"| {name} | {seconds:.0f} | {peak:.0f} | {megabytes(out):.0f} |", flush=True)


def perturbed(copy: int, file: str) -> str:
    """A copy of a recording at another speed, with white noise."""
    place = Path("audio", str(copy), Path(file).name).absolute()
    if not place.exists():
        random = np.random.default_rng([copy, *place.name.encode()])
        samples, rate = soundfile.read(file, dtype="float32")
        samples = resample(samples, round(rate * SPEEDS[copy - 1]), rate)
        level = samples.std() * 10 ** (-random.uniform(*SIGNAL_TO_NOISE) / 20)
        place.parent.mkdir(parents=True, exist_ok=True)
        noisy = samples + random.normal(0, level, len(samples))
        unfinished = place.with_name(f"new-{place.name}")
        soundfile.write(unfinished, noisy.clip(-1, 1), rate)
        unfinished.rename(place)
    return str(place)


def audio_directory(part: str, copies: int) -> str:
    """A data directory without features. Each copy after the first has speakers of its own."""
    source, place = Path("data", part), Path("from_audio", f"{part}_x{copies}")
    lists = {name: read_keyed(source / name) for name in ("wav.scp", "text", "utt2spk")}
    keys, lines = list(lists["text"]), {name: list[str]() for name in lists}
    originals = [lists["wav.scp"][key].text for key in keys]
    for copy in range(copies):
        with ProcessPoolExecutor() as pool:
            files = list(pool.map(partial(perturbed, copy), originals)) if copy else originals
        for key, file in zip(keys, files, strict=True):
            lines["wav.scp"].append(f"{copy}-{key} {file}")
            lines["text"].append(f"{copy}-{key} {lists['text'][key].text}")
            lines["utt2spk"].append(f"{copy}-{key} {copy}-{lists['utt2spk'][key].text}")
    for name, own in lines.items():
        write_lines(place / name, own)
    return str(place)


def hours(options: argparse.Namespace) -> None:
    """`run`, with one lexicon and one language model for every size."""
    spoken = Vocabulary(Path("data/lang")).spoken()
    write_lines(Path("lexicon.txt"), (" ".join([word, *phones]) for word, phones in spoken))
    write_lines(
        Path("sentences.txt"), map(" ".join, km.read_transcripts("data/train/text").values())
    )
    km.train_lm("sentences.txt", "trigram.arpa")
    language = ["--lexicon", "lexicon.txt", "--grammar", "trigram.arpa"]
    for copies in options.copies:
        data = ["--train", audio_directory("train", copies), "--dev", audio_directory("dev", 1)]
        report(f"`run`, {copies} times the speech", ["run", *language, *data], f"exp/run{copies}")


def usual(_: argparse.Namespace) -> None:
    report("`train`", ["train", *DEV, *INPUTS, "exp/tri3_denlats"], "exp/usual")


def lexicon(_: argparse.Namespace) -> None:
    """The competitors may have any word of the lexicon, not only those of the transcripts."""
    experiment, denlats = Experiment(*INPUTS, INPUTS[2]), Path("exp/lexicon_denlats")
    said = Counter(w for s in experiment.transcripts.strings.values() for w in [*s.tolist(), 0])
    known = {experiment.lang.words.ids[word] for word, _ in Vocabulary(Path(INPUTS[1])).spoken()}
    counts = {word: said[word] + UNSAID_COUNT for word in sorted(known | said.keys())}
    total = sum(counts.values())
    costs = {word: math.log(total / count) for word, count in counts.items()}
    grammar = make_fst(((0, 0, w, w, cost) for w, cost in costs.items() if w), {0: costs[0]})
    experiment.compiler.write(
        denlats / "dengraph", experiment.compiler.decoding_graph(grammar, 0.1)
    )
    shutil.copy("data/lang/phones.txt", denlats)
    name = f"`train`, {len(known)} words in `dengraph`"
    report(name, ["train", *DEV, *INPUTS, str(denlats)], "exp/lexicon")


def gaussians(_: argparse.Namespace) -> None:
    inputs = [*INPUTS[:2], workloads.with_more_gaussians(INPUTS[2], 96_000), "exp/tri3_denlats"]
    report("`train`, 96,000 Gaussians", ["train", *DEV, *inputs], "exp/gaussians")


PARTS = {part.__name__: part for part in (usual, lexicon, gaussians, hours)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libri", type=Path)
    parser.add_argument("work", type=Path, help="a scratch directory with room for 20 GB")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    sizes = range(1, len(SPEEDS) + 2)
    parser.add_argument("--copies", nargs="+", type=int, choices=sizes, default=[1, 10])
    options = parser.parse_args()
    workloads.make_recipe(options.libri, options.work, None)
    os.chdir(options.work)
    print("| Work | Seconds | Peak MB | MB left on disk |\n|---|---|---|---|")
    for name in options.only:
        PARTS[name](options)


if __name__ == "__main__":
    main()
