"""Scores: numbers that remember the posteriors behind them.

A criterion does arithmetic on scores. Each operation applies the chain rule to the weights, so
the result carries its own gradient.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from kaldi_margin._util.types import Array


class MeanGradient(NamedTuple):
    gaussians: Array  # [n]
    gradient: Array  # [n, dim]


class Score:
    """A function of the model, at the current model. It carries its own gradient.

    A criterion gets scores from a `Space`. They can be added to and subtracted from each other and
    numbers, and multiplied and divided by numbers. Each operation applies the chain rule.

    Parameters
    ----------
    value : float
        The number, which stays in the attribute `value`. A score that is made directly is a
        constant, with no gradient.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> score = 2 * km.Score(3.0) - 7
    >>> score.value
    -1.0
    >>> score.clip(low=0), score.exp(), score.sigmoid()
    (Score(0), Score(0.367879), Score(0.268941))
    >>> score.apply(score.value**2, slope=2 * score.value)
    Score(1)
    """

    __slots__ = ("_terms", "value")

    def __init__(self, value: float, _terms: tuple[tuple[float, Any], ...] = ()) -> None:
        self.value = float(value)
        self._terms = _terms

    @staticmethod
    def of_means(value: float, gaussians: Array, gradient: Array) -> "Score":
        """Make a function of the Gaussians' means, such as a penalty.

        Parameters
        ----------
        value : float
            Its value.
        gaussians : ndarray of shape (n,)
            The indices of the Gaussians that it depends on. One may occur several times.
        gradient : ndarray of shape (n, dim)
            Row i is added to the gradient by the mean of `gaussians[i]`.

        Returns
        -------
        Score
            The function. Only a GMM-HMM can be trained with it.

        Examples
        --------
        >>> import numpy as np
        >>> import kaldi_margin as km
        >>> from kaldi_margin.testing import check_criterion
        >>> class Shrink(km.Criterion):
        ...     name = "shrink"
        ...     def objective(self, space):
        ...         means = space.model.means
        ...         return km.Score.of_means(-(means**2).sum(), np.arange(len(means)), -2 * means)
        >>> check_criterion(Shrink())
        """
        return Score(value, ((1.0, MeanGradient(gaussians, gradient)),))

    def apply(self, value: float, slope: float) -> "Score":
        """Apply any function f to this score.

        Parameters
        ----------
        value, slope : float
            The value and the derivative of f at `self.value`.

        Returns
        -------
        Score
            f of this score.
        """
        return Score(value, tuple((slope * w, term) for w, term in self._terms) if slope else ())

    def clip(self, low: float = -math.inf, high: float = math.inf) -> "Score":
        """Keep the score within bounds: `score.clip(high=0)` is min(score, 0).

        Parameters
        ----------
        low : float, default=-inf
            The lower bound.
        high : float, default=inf
            The upper bound.

        Returns
        -------
        Score
            This score if it is within the bounds or on one. Otherwise the bound, as a constant.
        """
        return self if low <= self.value <= high else Score(min(max(self.value, low), high))

    def sigmoid(self) -> "Score":
        """Apply the logistic function.

        Returns
        -------
        Score
            1 / (1 + exp(-score)).
        """
        value = 0.5 * (1 + math.tanh(0.5 * self.value))
        return self.apply(value, value * (1 - value))

    def exp(self) -> "Score":
        """Apply the exponential function.

        Returns
        -------
        Score
            e to the power of this score.

        Raises
        ------
        OverflowError
            If the value is finite and above about 709.
        """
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
    """One hypothesis with one alignment. Get one from a `Space`.

    It is a `Score`, whose value is F: the scaled log-likelihood plus the graph score.

    Attributes
    ----------
    words : tuple of int
        The ids of its words in `words.txt`. A phone model numbers its phones from 1.
    alignment : ndarray of shape (frames,)
        Its transition-id at each frame, or a phone model's state.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> from kaldi_margin.testing import check_criterion
    >>> class WordErrors(km.Criterion):
    ...     name = "word-errors"
    ...     def objective(self, space):
    ...         right, wrong = space.reference(), space.best_wrong()
    ...         assert right.words != wrong.words and len(wrong.alignment) == space.num_frames
    ...         return (right - wrong - km.edit_distance(right.words, wrong.words)).clip(high=0)
    >>> check_criterion(WordErrors())
    """

    __slots__ = ("_graph_cost", "alignment", "words")

    def __init__(
        self, _score: Score, words: tuple[int, ...], alignment: Array, _graph_cost: float = 0.0
    ) -> None:
        super().__init__(_score.value, _score._terms)
        self.words = words
        self.alignment = alignment  # [frames] transition-ids, or a phone model's states
        self._graph_cost = _graph_cost


def logsumexp(scores: Sequence[Score]) -> Score:
    """Take the soft maximum of some scores: the log of the sum of their exponentials.

    Parameters
    ----------
    scores : sequence of Score
        Any number of scores or paths.

    Returns
    -------
    Score
        The soft maximum, with its gradient. Minus infinity for no scores.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.logsumexp([km.Score(1000.0), km.Score(1000.0)]) - 1000  # log 2
    Score(0.693147)
    >>> km.logsumexp([])
    Score(-inf)
    """
    peak = max((score.value for score in scores), default=-math.inf)
    if math.isinf(peak):
        return Score(peak)
    shares = [math.exp(score.value - peak) for score in scores]
    total = sum(shares)
    parts = (score.apply(0, share / total) for score, share in zip(scores, shares, strict=True))
    return sum(parts, Score(peak + math.log(total)))
