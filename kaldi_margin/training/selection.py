"""Measuring each iteration on dev, and choosing among them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from kaldi_margin.decoding.scoring import DevResult, Transcripts

_WORTHWHILE = 0.004


class DevSet(Protocol):
    references: Transcripts
    digest: str
    derived: Mapping[str, Any]  # its beams and scales. A run that goes on puts its own here.

    def __call__(self, model: Any, searcher: Any) -> DevResult:
        """The errors of `model`, perhaps only among the paths that `searcher` finds."""


def best_iteration(history: Sequence[Mapping[str, Any]]) -> int:
    """The lowest smoothed error count. If the seed was measured, it is among the candidates, and
    any other must have fewer errors."""
    dev = {iteration: line["dev"] for iteration, line in enumerate(history) if "dev" in line}
    to_beat = dev[0]["errors"] if 0 in dev else math.inf
    candidates = [i for i, found in dev.items() if i == 0 or found["errors"] < to_beat]
    return min(candidates, key=lambda i: dev[i]["smoothed_errors"])


def iterations_without_gain(history: Sequence[Mapping[str, Any]]) -> int:
    """Since the smoothed count last fell by enough to be worth more iterations."""
    counts, last = [line["dev"]["smoothed_errors"] for line in history if "dev" in line], 0
    for iteration, count in enumerate(counts):
        if count < (1 - _WORTHWHILE) * counts[last]:
            last = iteration
    return len(counts) - 1 - last
