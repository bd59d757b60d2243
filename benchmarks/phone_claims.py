"""Test the papers' claims about phone recognizers. See docs/guides/phones.md.

RECIPE has data/{train,lang}, exp/tri1_ali{,_dev,_test} and expected/phones.test, and data/dev and
data/test (or, if they exist, dev_known and test_known). Finished runs are not trained again.
"""

import argparse
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import kaldi_margin as km

Options = dict[str, Any]
HMM, SMM = {"model": "hmm"}, {"model": "smm"}
SIZES = {
    f"{kind['model'].upper()}, {size}": kind | {"gaussians": size}
    for kind in (HMM, SMM)
    for size in (1, 2, 4)
}
# Each criterion has two trials on dev: its defaults, and one other value of its main option.
CRITERIA: dict[str, tuple[Options, Options]] = {
    "Large margin": ({}, {"boost": 0.5}),
    "Hard max": ({"max": "hard"}, {"boost": 0.5}),
    "CML": ({"criterion": "mmi", "unnormalized": False}, {"acwt": 0.1}),
    "CML, unnormalized": ({"criterion": "mmi"}, {"acwt": 0.1}),
    "MCE": ({"criterion": "mce", "unnormalized": False}, {"slope": 0.05}),
    "Perceptron": ({"criterion": "perceptron"}, {"pull": 0.1}),
}
VARIANTS: dict[str, Options] = {
    "HMM, three states": HMM | {"states": 3},
    "SMM without durations": SMM | {"features": "tc"},
    "SMM without transitions": SMM | {"features": "dc"},
    "SMM with one bin": SMM | {"bins": 1},
    "SMM, mean pooling": SMM | {"pooling": "mean"},
    "SMM, normalized mean pooling": SMM | {"pooling": "normalized-mean"},
    "SMM, batch": SMM | {"batch_size": 0},
}


class Runs:
    def __init__(self, out: Path, iterations: int) -> None:
        self._out, self._iterations = out, iterations
        self._known = "_known" if Path("data/dev_known").exists() else ""
        self._references = km.read_transcripts("expected/phones.test")
        self._phones = sum(map(len, self._references.values()))

    def train(self, options: Options, seed: int = 0) -> tuple[Path, int]:
        """The run's directory, and its errors on dev."""
        options = {"gaussians": 1, **options, "seed": seed}
        exp = self._out / "_".join(f"{name}={value}" for name, value in sorted(options.items()))
        if not (done := exp / "dev_errors").exists():
            training = km.train_phones(
                *("data/train", "data/lang", "exp/tri1_ali", exp),
                dev=f"data/dev{self._known}",
                dev_ali="exp/tri1_ali_dev",
                **{"num_iters": self._iterations, "learning_rate": 0.06} | options,
            )
            done.write_text(str(training.final_errors.errors))
        return exp, int(done.read_text())

    def decode(self, exp: Path) -> Mapping[str, Sequence[str]]:
        if not (exp / "test/hyp.txt").exists():
            km.decode_phones(exp, f"data/test{self._known}", exp / "test")
        return km.read_transcripts(exp / "test/hyp.txt")

    def runs(self, options: Options, seeds: int) -> list[Mapping[str, Sequence[str]]]:
        return [self.decode(self.train(options, seed)[0]) for seed in range(seeds)]

    def start(self, options: Options) -> list[Mapping[str, Sequence[str]]]:
        """The tuned ML model that training began with."""
        exp = self.train(options)[0]
        if not (exp / "ml").exists():
            shutil.copytree(exp, exp / "ml", ignore=shutil.ignore_patterns("*.npz", "test", "ml"))
            shutil.copy(exp / "0.npz", exp / "ml/final.npz")
        return [self.decode(exp / "ml")]

    def rate(self, runs: list[Mapping[str, Sequence[str]]]) -> str:
        rates = [km.count_errors(self._references, run).wer for run in runs]
        spread = f" ({min(rates):.1f} to {max(rates):.1f})" if len(rates) > 1 else ""
        return f"{np.mean(rates):.1f}{spread}"

    def gap(
        self, first: list[Mapping[str, Sequence[str]]], second: list[Mapping[str, Sequence[str]]]
    ) -> str:
        gap, interval = km.paired_difference(self._references, first, second)
        points = (100 * errors / self._phones for errors in (gap, *interval))
        return "{:+.1f} [{:+.1f}, {:+.1f}]".format(*points)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def sizes(bench: Runs, seeds: int) -> None:
    row("Model, Gaussians", "ML", "Large margin", "Less ML", "Less the row above", "Less the HMM")
    found: dict[str, list[Mapping[str, Sequence[str]]]] = {}
    for name, options in SIZES.items():
        ml, runs = bench.start(options), bench.runs(options, seeds)
        smaller = found.get(f"{name[:3]}, {options['gaussians'] // 2}")
        hmm = found.get(name.replace("SMM", "HMM"))
        gaps = (bench.gap(runs, other) if other else "" for other in (ml, smaller, hmm))
        row(name, bench.rate(ml), bench.rate(runs), *gaps)
        found[name] = runs


def criteria(bench: Runs, seeds: int) -> None:
    row("Model", "Criterion", "Chosen", "Errors", "Less large margin")
    for kind, names in ((HMM, CRITERIA), (SMM, ("Large margin", "Hard max", "Perceptron"))):
        margin = None
        for name in names:
            options, other = CRITERIA[name]
            chosen = min({}, other, key=lambda change: bench.train(kind | options | change)[1])
            runs = bench.runs(kind | options | chosen, seeds)
            gap = bench.gap(runs, margin) if margin else ""
            row(kind["model"].upper(), name, chosen or "", bench.rate(runs), gap)
            margin = margin or runs


def variants(bench: Runs, seeds: int) -> None:
    row("Variant", "ML", "Large margin", "Less the SMM")
    for name, options in VARIANTS.items():
        runs = bench.runs(options, seeds)
        gap = bench.gap(runs, bench.runs(SMM, seeds))
        row(name, bench.rate(bench.start(options)), bench.rate(runs), gap)


def main() -> None:
    tables = {table.__name__: table for table in (sizes, criteria, variants)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--iters", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    out = options.out.absolute()
    os.chdir(options.recipe)  # Paths in .scp files are relative to it.
    for name in options.tables:
        tables[name](Runs(out, options.iters), options.seeds)


if __name__ == "__main__":
    main()
