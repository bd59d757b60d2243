"""Measuring each iteration on dev, and choosing among them."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from kaldi_margin.evaluation.errors import DevResult, Transcripts

_WORTHWHILE = 0.004


class DevSet(Protocol):
    references: Transcripts
    digest: str
    derived: Mapping[str, Any]  # its own beams and scales, for the run's record

    def __call__(self, model: Any, searcher: Any) -> DevResult:
        """The errors of `model`, perhaps only among the paths that `searcher` finds."""


def best_iteration(history: Sequence[Mapping[str, Any]]) -> int:
    """The lowest smoothed error count among the seed and the iterations with fewer errors."""
    dev = [line["dev"] for line in history]
    candidates = [i for i, d in enumerate(dev) if i == 0 or d["errors"] < dev[0]["errors"]]
    return min(candidates, key=lambda i: dev[i]["smoothed_errors"])


def iterations_without_gain(history: Sequence[Mapping[str, Any]]) -> int:
    """Since the smoothed count last fell by enough to be worth more iterations."""
    counts, last = [line["dev"]["smoothed_errors"] for line in history], 0
    for iteration, count in enumerate(counts):
        if count < (1 - _WORTHWHILE) * counts[last]:
            last = iteration
    return len(history) - 1 - last
