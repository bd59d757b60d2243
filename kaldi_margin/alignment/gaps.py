"""The gap that may follow any word: a pause, perhaps with a sound that the transcript lacks.

People hesitate, repeat themselves and cough. If only silence could lie between words, a word would
stretch over such a sound, or move into it and drag its neighbours along. So a gap has a filler,
which fits any sound nearly as well as the best phone does.
"""

from typing import NamedTuple

import numpy as np

from kaldi_margin._util.types import Array

STATES, FILLER = 3, 1  # They are silence, the filler, and what leads into the next word.
WEIGHT = 0.05  # of each of them that a path takes


class Appetite(NamedTuple):
    """How readily a gap takes frames from the words."""

    fit: float  # the filler's, between a typical sound at 0 and the best at 1
    lasting: float  # Silence gains this in a frame's log score, since it outlasts a phone's state.

    def scores(self, silence: Array, speech: Array) -> Array:
        """The log scores of a gap's states, [frames, STATES].

        They come from scaled log-likelihoods: of its silent states, [frames, 2], and of many sounds
        of speech, [frames, sounds].
        """
        speech = np.sort(speech, axis=1)
        filler = self.fit * speech[:, -1] + (1 - self.fit) * speech[:, speech.shape[1] // 2]
        return np.insert(silence + self.lasting, FILLER, filler, axis=1)


# A model that is still learning fits its own words badly. And a word's faint end is part of it.
IN_LEARNING, FOR_WORDS, FOR_BOUNDARIES = (
    Appetite(0.72, 0.35),
    Appetite(0.9, 0.35),
    Appetite(0.72, 0.0),
)


def leaps_over(starts: Array, size: int) -> Array:
    """Those of a trellis with so many states, in which gaps begin at `starts`."""
    leaps = np.arange(size + 1)
    leaps[starts] += STATES
    leaps[starts + FILLER] += 1
    return leaps
