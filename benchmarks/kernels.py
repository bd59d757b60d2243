"""How far the kernels of `train` are from this machine's matrix product or memory bandwidth.

It trains LIBRI's `tri3` for one iteration on one core, and times a sample of each kernel's calls.
LIBRI is the recipe directory that docs/results/accuracy.md describes.
"""

import argparse
import itertools
import os
import timeit
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import kaldi_margin as km
from kaldi_margin._util.parallel import single_threaded_blas
from kaldi_margin._util.types import LANES
from kaldi_margin.models import gmm
from kaldi_margin.search import beam, dag, loglikes
from kaldi_margin.search.graph import Graph

EVERY = 5  # One in so many calls is timed.
Timed = Callable[..., tuple[Any, float]]  # a kernel that also gives its seconds

# By kernel and unit, the seconds and the work. The bytes are the fewest that must be moved.
found: dict[tuple[str, str], km.Array] = defaultdict(lambda: np.zeros(2))


def watch(module: Any, name: str, measure: Callable[..., Any]) -> None:
    kernel, calls = getattr(module, name), itertools.count(1)

    def timed(*arguments: Any) -> tuple[Any, float]:
        start = perf_counter()
        return kernel(*arguments), perf_counter() - start

    def call(*arguments: Any) -> Any:
        return kernel(*arguments) if next(calls) % EVERY else measure(timed, *arguments)

    setattr(module, name, call)


def scoring(scores: loglikes.GmmLoglikes, first: int) -> int:
    """The operations behind the slots from `first` on."""
    gaussians = np.diff(scores.mixtures)[scores.cells[first : scores.used[0], 1]].sum()
    return int(gaussians) * 2 * scores.blocks.shape[1] * LANES


def searching(graph: Graph, work: Any, bounds: km.Array) -> int:
    """Bytes: a token has a state and a score, and each of its arcs a target, a label and a cost."""
    states = work.states[: bounds.max()]
    return 12 * (len(states) + int((graph.first[states + 1] - graph.first[states]).sum()))


def forward(timed: Timed, graph: Graph, scores: Any, *others: Any) -> Any:
    """The second time, all scores are known, and only the tokens take time."""
    first = scores.used[0]
    (_, whole), (result, tokens) = (timed(graph, scores, *others) for _ in range(2))
    found["Scoring Gaussians in a search", "FLOP"] += whole - tokens, scoring(scores, first)
    found["Passing tokens forward", "B"] += tokens, searching(graph, others[-2], result[0])
    return result


def backward(timed: Timed, graph: Graph, *others: Any) -> Any:
    (result, seconds), (work, (bounds, _), _) = timed(graph, *others), others[-3:]
    found["Tracing a lattice back", "B"] += seconds, searching(graph, work, bounds)
    return result


def spans(timed: Timed, scores: Any, *others: Any) -> Any:
    first = scores.used[0]
    result, seconds = timed(scores, *others)
    found["Scoring Gaussians in a lattice", "FLOP"] += seconds, scoring(scores, first)
    return result


def posteriors(timed: Timed, sources: km.Array, *others: Any) -> Any:
    """An arc's nodes and score are read twice, and its posterior is written."""
    result, seconds = timed(sources, *others)
    found["Forward-backward", "B"] += seconds, 40 * len(sources)
    return result


def pairs(timed: Timed, expanded: km.Array, *others: Any) -> Any:
    result, seconds = timed(expanded, *others)
    found["Gaussians' posteriors", "FLOP"] += seconds, 2 * expanded.shape[1] * len(result[1])
    return result


def accumulate(timed: Timed, expanded: km.Array, shares: km.Array, *others: Any) -> None:
    mixtures, _, pdfs, weights, floor = others[:5]
    sizes = np.diff(mixtures)[pdfs]
    scales = np.abs(weights) / np.add.reduceat(shares, sizes.cumsum() - sizes)
    rows = (shares * scales.repeat(sizes) > floor).sum()
    seconds = timed(expanded, shares, *others)[1]
    found["Adding statistics", "B"] += seconds, 16 * expanded.shape[1] * rows


def limits() -> dict[str, float]:
    """Per second, for one core."""
    matrix, (source, target) = np.ones((2000, 2000), np.float32), np.ones((2, 1 << 25))
    with single_threaded_blas():
        product = min(timeit.repeat(lambda: matrix @ matrix, number=1))
    copy = min(timeit.repeat(lambda: np.copyto(target, source), number=1))
    return {"FLOP": 2 * len(matrix) ** 3 / product, "B": 2 * source.nbytes / copy}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libri", type=Path)
    parser.add_argument("work", type=Path)
    options = parser.parse_args()
    work, inputs = options.work.resolve(), ("data/train", "data/lang", "exp/tri3_ali")
    os.chdir(options.libri)  # Paths in its .scp files are relative.
    denlats = km.make_denlats(*inputs, work / "denlats", lattices=False)
    watch(beam, "_forward", forward)
    watch(beam, "_backward", backward)
    watch(loglikes, "_sum_gmm_spans", spans)
    watch(dag, "_forward_backward", posteriors)
    watch(gmm, "_score_pairs", pairs)
    watch(gmm, "_accumulate", accumulate)
    dev: dict[str, Any] = {"dev": "data/dev", "graph": "exp/tri3/graph"}
    km.train(*inputs, denlats, work / "train", **dev, num_iters=1, stage=0, nj=1)
    best = limits()
    print("The machine:", ", ".join(f"{rate / 1e9:.0f} G{unit}/s" for unit, rate in best.items()))
    for (name, unit), (seconds, amount) in found.items():
        rate = f"{amount / seconds / 1e9:.1f} G{unit}/s | {amount / seconds / best[unit]:.0%}"
        print(f"| {name} | {EVERY * seconds:.1f} | {rate} |")


if __name__ == "__main__":
    main()
