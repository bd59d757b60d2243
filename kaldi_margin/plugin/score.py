"""Scores: numbers that remember the posteriors behind them.

A criterion does arithmetic on scores. Each operation applies the chain rule to the weights, so
the result carries its own gradient.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from kaldi_margin.base.types import Array


class MeanGradient(NamedTuple):
    gaussians: Array  # [n]
    gradient: Array  # [n, dim]


class Score:
    """A function of the model, at the current model. `Score(3.0)` is a constant."""

    __slots__ = ("_terms", "value")

    def __init__(self, value: float, _terms: tuple[tuple[float, Any], ...] = ()) -> None:
        self.value = float(value)
        self._terms = _terms

    @staticmethod
    def of_means(value: float, gaussians: Array, gradient: Array) -> "Score":
        """A function of the means, whose gradient by mean `gaussians[i]` gains `gradient[i]`."""
        return Score(value, ((1.0, MeanGradient(gaussians, gradient)),))

    def apply(self, value: float, slope: float) -> "Score":
        """f(self), given the value and the slope of f at `self.value`."""
        return Score(value, tuple((slope * w, term) for w, term in self._terms) if slope else ())

    def clip(self, low: float = -math.inf, high: float = math.inf) -> "Score":
        """`score.clip(high=0)` is min(score, 0). At a bound, the slope is still 1."""
        return self if low <= self.value <= high else Score(min(max(self.value, low), high))

    def sigmoid(self) -> "Score":
        value = 0.5 * (1 + math.tanh(0.5 * self.value))
        return self.apply(value, value * (1 - value))

    def exp(self) -> "Score":
        value = math.exp(self.value)
        return self.apply(value, value)

    def __add__(self, other: "Score | float") -> "Score":
        if isinstance(other, Score):
            return Score(self.value + other.value, self._terms + other._terms)
        return Score(self.value + other, self._terms)

    def __mul__(self, factor: float) -> "Score":
        return self.apply(self.value * factor if factor else 0.0, factor)

    def __truediv__(self, divisor: float) -> "Score":
        return self * (1 / divisor)

    def __neg__(self) -> "Score":
        return self * -1.0

    def __sub__(self, other: "Score | float") -> "Score":
        return self + -other

    def __rsub__(self, other: float) -> "Score":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # Makes `numpy_number * score` come here.

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.value:.6g})"


class Path(Score):
    """One hypothesis with one alignment. Its value is F: scaled acoustics plus graph score."""

    __slots__ = ("_graph_cost", "alignment", "words")

    def __init__(
        self, _score: Score, words: tuple[int, ...], alignment: Array, _graph_cost: float = 0.0
    ) -> None:
        super().__init__(_score.value, _score._terms)
        self.words = words
        self.alignment = alignment  # [frames] transition-ids, or a phone model's states
        self._graph_cost = _graph_cost


def logsumexp(scores: Sequence[Score]) -> Score:
    """The soft maximum. Minus infinity for no scores."""
    peak = max((score.value for score in scores), default=-math.inf)
    if math.isinf(peak):
        return Score(peak)
    shares = [math.exp(score.value - peak) for score in scores]
    total = sum(shares)
    parts = (score.apply(0, share / total) for score, share in zip(scores, shares, strict=True))
    return sum(parts, Score(peak + math.log(total)))
