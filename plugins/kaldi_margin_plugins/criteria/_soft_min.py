"""The soft minimum over many utterances' margins, which LME and SLME share."""

import math
from collections.abc import Mapping

import numpy as np

from kaldi_margin import Array, Score


def summarize_soft_min(margins: Array, eta: float) -> dict[str, float]:
    value = -np.logaddexp.reduce(-eta * margins) / eta if len(margins) else 0.0
    return {"eta": eta, "soft_min": float(value)}


def share_of_soft_min(margin: Score, summary: Mapping[str, float]) -> Score:
    """The shares of all margins add up to the soft minimum, and their gradients to its."""
    weight = math.exp(min(summary["eta"] * (summary["soft_min"] - margin.value), 0))
    return margin.apply(weight * summary["soft_min"], weight)
