"""Placing an alignment's words, and then the boundaries of its phones more finely than a frame.

Both steps weigh all the alignments of the same states that lie near the last one. A boundary is
put at its posterior mean. That lies between two frames if the model hesitates, and it is nearer
the truth than the best path's on average.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.alignment import gaps
from kaldi_margin.alignment.listeners import Heard
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.search.trellis import Trellis

GAP = -1
_WIDE_BAND, _BAND = 101, 9  # states, within which words move and then boundaries do
_LEAST = 3  # frames of a gap
_REACH = 8  # frames, by which the second step may move a state
_MOST_TAKEN = 0.4  # of a phone, by an offset at either end
_CHANGE = 2.5  # A boundary's weight grows as this power of the change in the sound.


class StateString(NamedTuple):
    """The HMM states that an alignment goes through."""

    tids: Array  # [states], one of each state's transition-ids. A gap's count up to -1.
    owners: Array  # [states], the number of each state's phone in the alignment, or GAP
    path: Array  # [frames], the state at each

    @staticmethod
    def of(alignment: Array, transitions: TransitionModel) -> "StateString":
        is_new_phone = np.zeros(len(alignment), bool)
        is_new_phone[transitions.phone_starts(alignment)] = True
        is_new = is_new_phone.copy()
        for column in (transitions.state[alignment], transitions.pdf[alignment]):
            is_new[1:] |= column[1:] != column[:-1]
        return StateString(
            alignment[is_new], is_new_phone[is_new].cumsum() - 1, is_new.cumsum() - 1
        )

    @property
    def units(self) -> Array:
        """[states], the number of each one's phone or gap in this string."""
        return np.r_[0, np.diff(self.owners) != 0].cumsum()

    def trellis(self) -> Trellis:
        """The alignments of these states that stay near this one."""
        return Trellis.around(self.path, _BAND, np.arange(len(self.tids) + 1))


def with_gaps(states: StateString, words: Array) -> StateString:
    """A gap before and after each word, in place of the pauses.

    `words` has each one's range of phones, [words, 2].
    """
    tids, owners, gap = list[Array](), list[Array](), np.arange(-gaps.STATES, 0)
    places = np.zeros(len(states.tids), int)  # of the old states
    size = done = 0
    for first, end in states.owners.searchsorted(words).tolist():
        places[done:first], size = size, size + len(gap)
        places[first:end], size, done = size + np.arange(end - first), size + end - first, end
        tids += gap, states.tids[first:end]
        owners += np.full(len(gap), GAP), states.owners[first:end]
    places[done:] = size
    owners.append(np.full(len(gap), GAP))
    return StateString(np.concatenate([*tids, gap]), np.concatenate(owners), places[states.path])


def place_words(states: StateString, heard: Sequence[Heard]) -> StateString:
    """The median of the paths near this one, with only the gaps that it has.

    A best path is as happy with a phone of a second as with two of half that. Most paths give each
    phone a usual length, so together they are less easily led astray.
    """
    leaps = gaps.leaps_over(np.flatnonzero(states.tids == -gaps.STATES), len(states.tids))
    moving = int((states.owners[states.path] != GAP).sum())
    trellis = Trellis.around(states.path, _WIDE_BAND, leaps, moving, gaps.WEIGHT)
    cells, path = trellis.states, states.path
    posteriors = trellis.posteriors(np.sum([own.cells(states.tids, cells) for own in heard], 0))
    if posteriors is not None:
        path = np.maximum.accumulate(trellis.firsts + (posteriors.cumsum(axis=1) < 0.5).sum(axis=1))
    units = states.units
    kept = (states.owners != GAP) | (np.bincount(units[path], None, len(units)) >= _LEAST)[units]
    kept &= (states.tids != gaps.FILLER - gaps.STATES) | np.isin(np.arange(len(kept)), path)
    return StateString(states.tids[kept], states.owners[kept], (kept.cumsum() - 1).clip(0)[path])


def place_boundaries(states: StateString, heard: Heard, change: Array | None) -> Array:
    """Where each phone or gap starts and the last one ends, in frames and their fractions.

    `change` is from `spectral_change`.
    """
    trellis, units = states.trellis(), states.units
    cells = trellis.states
    scores = heard.cells(states.tids, cells)
    if change is not None:
        # Summed over a path, these give it the change at each frame where a unit begins.
        scores -= np.diff(change, append=0)[:, None] * (units[cells] - units[cells[:, :1]])
    starts = states.path.searchsorted(np.arange(len(units) + 1))
    frames = np.arange(len(cells))[:, None]
    scores -= 1e3 * ((frames < starts[cells] - _REACH) | (frames >= starts[cells + 1] + _REACH))
    if (posteriors := trellis.posteriors(scores)) is None:  # No path is likely enough to count.
        return np.r_[0, np.bincount(units[states.path], None, units[-1] + 1).cumsum()]
    return np.r_[0, np.bincount(units[cells].ravel(), posteriors.ravel()).cumsum()]


def with_offsets(boundaries: Array, offsets: Array) -> Array:
    """Moved by those of each phone's start and end, [phones, 2]. No phone shrinks to nothing."""
    room = _MOST_TAKEN * np.diff(boundaries)
    return boundaries + np.pad((offsets[:-1, 1] + offsets[1:, 0]).clip(-room[:-1], room[1:]), 1)


def spectral_change(cepstra: Array) -> Array:
    """The log weight of a boundary before each frame, [frames], by how the sound changes there."""
    padded = np.pad(cepstra, ((2, 1), (0, 0)), "edge")
    pairs = padded[:-1] + padded[1:]
    steps = np.linalg.norm(pairs[2:] - pairs[:-2], axis=1)
    logs = np.log(steps + 1e-3)
    return (_CHANGE * (logs - np.median(logs))).clip(-2 * _CHANGE, 2 * _CHANGE)
