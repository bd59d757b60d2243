"""Time the phone recognizers on AN4, a Kaldi recipe directory with exp/tri1_ali."""

import argparse
import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import kaldi_margin as km
from kaldi_margin.phones.file import read_phone_model
from kaldi_margin.phones.model import Segments
from kaldi_margin.phones.space import PhoneCorpus, Rules


def seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def growth(exp: Path, frames: int) -> str:
    """The cost of one utterance's forward-backward, by its length."""
    model, random = read_phone_model(exp / "final.npz"), np.random.default_rng(0)
    labelling = Segments.tiling(
        np.full(frames // 5, 5), random.integers(model.num_labels, size=frames // 5)
    )
    features = random.normal(size=(frames, model.dim)).astype(np.float32)
    corpus = PhoneCorpus({"u": features}, {"u": labelling}, Rules(0.2))

    def work() -> None:
        space = corpus.open(0, model, model)
        space.accumulate(space.log_sum(wrong_only=True), corpus.zero_sums(model))

    cost = seconds(work)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{cost:.2f} s, {peak / 1e6:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("an4", type=Path)
    parser.add_argument("work", type=Path)
    options = parser.parse_args()
    data, lang, ali = (options.an4 / name for name in ("data/train", "data/lang", "exp/tri1_ali"))
    print("| Model | Epoch, s | Decoding train, s | 4,000 frames | 40,000 frames |")
    print("|---|---|---|---|---|")
    for model in ("hmm", "smm"):
        exp = options.work / model
        history = km.train_phones(data, lang, ali, exp, model=model, num_iters=3, stage=0).history
        epoch = statistics.median(line["seconds"] for line in history)
        decoding = seconds(partial(km.decode_phones, exp, data, exp / "decode"))
        cells = [f"{epoch:.1f}", f"{decoding:.2f}", growth(exp, 4_000), growth(exp, 40_000)]
        print(f"| {model.upper()} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
