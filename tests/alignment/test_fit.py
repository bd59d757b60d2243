"""Which fits are doubted."""

import numpy as np
import pytest

from kaldi_margin.alignment.goodness import find_doubtful, measure_fit


def fit_of(reached):
    """Of one word, in each of whose frames the best score is 10 above the typical one."""
    return measure_fit(np.array([reached, [10.0] * len(reached)]), np.array([[0, len(reached)]]))


def test_a_few_bad_frames_do_not_condemn_a_short_utterance():
    fits = {f"good{n}": fit_of([10] * 12) for n in range(5)}
    fits |= {"forced": fit_of([10, 2, 10, 9, 3, 10, 0, 10]), "wrong": fit_of([4] * 8)}
    assert fits["forced"] == (pytest.approx(79 / 80, abs=1e-3), [54 / 80])
    assert fits["wrong"] == (50 / 80, [0.4])
    assert find_doubtful(fits) == ["wrong"]


def test_even_the_shortest_word_can_fit_badly():
    assert fit_of([0, 0, 0]).utterance == pytest.approx(1 / 3, abs=1e-3)
