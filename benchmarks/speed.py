"""Time kaldi-margin and Kaldi in turn, as whole commands on the same files and two cores.

AN4 is a Kaldi recipe directory; docs/results/performance.md says what it must hold. Kaldi's
programs must be on the PATH and KALDI_ROOT must be set; otherwise only our times are printed.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import workloads
from kaldi_margin.formats.model import read_model

OURS = [os.fspath(Path(sys.executable).with_name("kaldi-margin"))]
OUT = {"ours": "exp/tri1/out_ours", "kaldi": "exp/tri1/out_kaldi"}  # decode.sh looks above its own.


class Work(NamedTuple):
    ours: Sequence[str]
    kaldi: Sequence[str] | None
    arguments: Callable[[], Sequence[str]]
    is_long: bool = False  # Then it runs once.


def boosted_mmi(
    arguments: Callable[[], Sequence[str]], *, is_long: bool = False, alone: bool = False
) -> Work:
    kaldi = None if alone else ["steps/train_mmi.sh", "--boost", "0.1"]
    return Work(["train", "--criterion", "mmi", "--boost", "0.1"], kaldi, arguments, is_long)


def given(text: str) -> Callable[[], Sequence[str]]:
    return text.split


BEAMS = ["--nj", "2", "--acwt", "0.083333", "--beam", "13", "--lattice-beam", "6"]
WORKS = {
    "bmmi-tri1": boosted_mmi(given("data/train data/lang exp/tri1_ali exp/tri1_denlats_wide")),
    "bmmi-mono": boosted_mmi(given("data/train data/lang exp/mono_ali exp/mono_denlats")),
    "bmmi-tri1-x10": boosted_mmi(lambda: workloads.repeated(10), is_long=True),
    "bmmi-tri1-x100": boosted_mmi(lambda: workloads.repeated(100), is_long=True, alone=True),
    "bmmi-100k-gaussians": boosted_mmi(lambda: workloads.large_model(100_000), is_long=True),
    "decode-tri1": Work(
        ["decode", *BEAMS],
        ["steps/decode.sh", *BEAMS, "--skip-scoring", "true"],
        given("exp/tri1/graph data/train"),
    ),
    "make-denlats-mono": Work(
        ["make-denlats"],
        ["steps/make_denlats.sh", "--nj", "2"],
        given("data/train data/lang exp/mono_ali"),
    ),
    "train-ml": Work(
        ["train-ml"],
        ["steps/train_mono.sh", "--nj", "2"],
        given("data/train data/lang"),
    ),
    "help": Work(["--help"], None, list),
    "train-help": Work(["train", "--help"], None, list),
}


def measure(command: Sequence[str], out: str) -> tuple[float, float]:
    """Seconds, and the peak resident megabytes of the largest process, libraries included."""
    shutil.rmtree(out, ignore_errors=True)
    with open("log", "w") as log:
        started = time.perf_counter()
        # A child inherits our own peak, so a small program has to start it.
        status = subprocess.call(
            ["/usr/bin/time", "-f", "%M", "-o", "peak", *command, out], stdout=log, stderr=log
        )
        seconds = time.perf_counter() - started
    if status:
        sys.exit(f"{' '.join(command)} failed:\n{Path('log').read_text()}")
    return seconds, int(Path("peak").read_text()) / 1024


def distance(seed: str) -> float:
    """The worst of means, variances and weights: our distance to Kaldi's, over how far it moved."""
    ours, theirs, start = (read_model(f"{place}/final.mdl").gmms for place in (*OUT.values(), seed))
    triples = (
        [getattr(gmms, name) for gmms in (ours, theirs, start)]
        for name in ("means", "variances", "weights")
    )
    return max(float(np.linalg.norm(a - b) / np.linalg.norm(b - c)) for a, b, c in triples)


def row(name: str, repeats: int, has_kaldi: bool) -> str:
    work = WORKS[name]
    arguments = work.arguments()
    commands = {"ours": [*OURS, *work.ours, *arguments]}
    if has_kaldi and work.kaldi:
        commands["kaldi"] = [*work.kaldi, *arguments]
    if "x100" not in name:
        measure(commands["ours"], OUT["ours"])  # Compiles kernels, and fills the file cache.
    runs = [
        [measure(command, OUT[side]) for side, command in commands.items()]
        for _ in range(1 if work.is_long else repeats)
    ]
    (seconds, peak), *others = (
        [*map(statistics.median, zip(*side, strict=True))] for side in zip(*runs, strict=True)
    )
    cells = [name, f"{seconds:.2f}", "", "", f"{peak:.0f}", "", ""]
    for their_seconds, their_peak in others:
        cells[2:4] = f"{their_seconds:.1f}", f"{their_seconds / seconds:.1f}"
        cells[5:] = f"{their_peak:.0f}", f"{distance(arguments[2]):.3%}" if "bmmi" in name else ""
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("an4", type=Path)
    parser.add_argument("work", type=Path, help="a scratch directory with room for 15 GB")
    parser.add_argument("--only", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    root = os.environ.get("KALDI_ROOT") if shutil.which("gmm-latgen-faster") else None
    workloads.make_recipe(options.an4, options.work, Path(root).resolve() if root else None)
    os.chdir(options.work)
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: workloads.JOBS])
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Kaldi's two jobs are faster so, too.
    print("| Work | Ours, s | Kaldi, s | Ratio | Ours, MB | Kaldi, MB | Distance |")
    print("|---|---|---|---|---|---|---|")
    for name in options.only:
        print(row(name, options.repeats, bool(root)), flush=True)


if __name__ == "__main__":
    main()
