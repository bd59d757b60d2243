"""Forward-backward over one string of HMM states, within a band of them at each frame.

A path begins in state 0 and ends in the last. At each frame it stays, moves to the next state, or
leaps over a stretch that is optional. With no graph and no lattice, a cell takes nanoseconds.
"""

from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel, vector_kernel
from kaldi_margin._util.types import Array

_LOWEST = -40.0  # No one frame counts for more than this against a state, so sums stay in range.
_TINY = 1e-140  # Smaller numbers become zero, before they can slow the processor down.


class Trellis(NamedTuple):
    """Column c of a band is state `firsts[t] + c` at frame t."""

    firsts: Array  # [frames], never falling
    width: int
    # [states + 1]: where a path that is about to enter this state may go instead, or else the state
    # itself. Entry `states` stands for the end.
    leaps: Array
    # The weight of moving on. All paths move on equally often, if a leap counts by its length, so
    # it changes no posterior. It keeps the forward sums largest near the path, and so within range.
    pace: float
    detour: float = 1.0  # A leap gains the inverse of this for each state, except at the start.

    @staticmethod
    def around(
        centres: Array, width: int, leaps: Array, moving: int | None = None, detour: float = 1.0
    ) -> "Trellis":
        """With a band of up to `width` states around the given state of each frame, [frames].

        `moving` is the number of frames outside the optional stretches, if those take many.
        """
        size = len(leaps) - 1
        width, pace = min(width, size), min(size / max(len(centres), 1), 1.0)
        is_needed = np.maximum.accumulate(leaps[:-1]) == np.arange(size)
        if moving and (needed := int(is_needed.sum())):
            pace = (needed / max(moving - needed, needed)) ** (needed / size)
        firsts = (centres - width // 2).clip(0, size - width).astype(np.int64)
        return Trellis(firsts, width, leaps, pace, detour)

    @property
    def states(self) -> Array:
        """The band, [frames, width]."""
        return self.firsts[:, None] + np.arange(self.width)

    def posteriors(self, scores: Array) -> Array | None:
        """From the band's log scores, each cell's posterior. None if no path fits the frames.

        Every path has the same prior, whatever its durations.
        """
        shares = _likelihoods(scores)
        return shares if _forward_backward(shares, self.firsts, *self[2:]) else None

    def tied_posteriors(self, scores: Array, classes: Array) -> Array | None:
        """The same by class, [frames, classes], where `classes` gives each state's, [states]."""
        shares = _untie(_likelihoods(scores), classes, self.firsts, self.width)
        if not _forward_backward(shares, self.firsts, *self[2:]):
            return None
        return _tie(shares, classes, self.firsts, scores.shape[1])


def _likelihoods(scores: Array) -> Array:
    """From log scores, [frames, n]. The best at each frame gets 1."""
    return np.exp(np.maximum(scores - scores.max(axis=1)[:, None], _LOWEST)).astype(np.float64)


@kernel
def _untie(table: Array, classes: Array, firsts: Array, width: int) -> Array:
    # table [frames, classes]; the result [frames, width]
    band = np.empty((len(table), width))
    for t in range(len(table)):
        for c, own in enumerate(classes[firsts[t] : firsts[t] + width]):
            band[t, c] = table[t, np.uint32(own)]
    return band


@kernel
def _tie(band: Array, classes: Array, firsts: Array, size: int) -> Array:
    # band [frames, width]; the result [frames, size]
    table = np.zeros((len(band), size))
    for t in range(len(band)):
        for c, own in enumerate(classes[firsts[t] : firsts[t] + band.shape[1]]):
            table[t, np.uint32(own)] += band[t, c]
    return table


@vector_kernel
def _forward_backward(
    shares: Array, firsts: Array, leaps: Array, pace: float, detour: float
) -> bool:
    """Turn likelihoods, [frames, width], into posteriors. False if there is no path."""
    (frames, width), size = shares.shape, len(leaps) - 1
    lengths = leaps - np.arange(size + 1)
    origins = np.flatnonzero(lengths)
    weights = (pace / detour) ** lengths[origins]
    alpha, ahead = np.empty((frames, width)), np.zeros(size + 1)  # ahead: by state, before emitting
    ahead[0] = 1.0
    ahead[leaps[0]] = pace ** leaps[0]
    for t in range(frames):
        first, now = firsts[t], alpha[t]
        band, total = ahead[first : first + width + 1], 0.0
        for c in range(width):
            now[c] = band[c] * shares[t, c]
            total += now[c]
        if total == 0:
            return False
        for c in range(width):
            band[c] = now[c] = now[c] * (1 / total) if now[c] > _TINY * total else 0.0
        low, high = np.searchsorted(origins, first + 1), np.searchsorted(origins, first + width + 1)
        reach = first + width
        for i in range(max(low - 1, 0), high):
            reach = max(reach, leaps[origins[i]])
        ahead[first + width : reach + 1] = 0
        for c in range(width):
            band[c + 1] += pace * now[c]
        for i in range(low, high):
            ahead[leaps[origins[i]]] += weights[i] * pace * now[origins[i] - 1 - first]
    if ahead[size] == 0:
        return False

    behind, beta = np.zeros(size + 1), np.empty(width)  # behind: by state, from the next frame on
    behind[size] = 1.0
    for t in range(frames - 1, -1, -1):
        first, now = firsts[t], alpha[t]
        band, total = behind[first : first + width + 1], 0.0
        for c in range(width):
            beta[c] = band[c] + pace * band[c + 1]
        for i in range(
            np.searchsorted(origins, first + 1), np.searchsorted(origins, first + width + 1)
        ):
            beta[origins[i] - 1 - first] += weights[i] * pace * behind[leaps[origins[i]]]
        for c in range(width):
            total += now[c] * beta[c]
        if total == 0:
            return False
        behind[first + width : firsts[min(t + 1, frames - 1)] + width] = behind[size] = 0
        for c in range(width):
            weight = beta[c] * (1 / total) if now[c] * beta[c] > _TINY * total else 0.0
            band[c], shares[t, c] = weight * shares[t, c], weight * now[c]
    return True
