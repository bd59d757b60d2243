"""Forward-backward over a string of states, against the enumeration of its paths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldi_margin.search.trellis import Trellis


def all_paths(frames, leaps):
    def entered(state):
        return {state, int(leaps[state])}

    end, paths = len(leaps) - 1, [[state] for state in entered(0)]
    for _ in range(frames - 1):
        paths = [[*p, s] for p in paths if p[-1] < end for s in {p[-1], *entered(p[-1] + 1)}]
    return [path for path in paths if path[-1] < end and end in entered(path[-1] + 1)]


@given(
    st.lists(st.integers(1, 3), min_size=1, max_size=5),
    st.booleans(),
    st.integers(1, 8),
    st.integers(2, 9),
    st.integers(0, 99),
    st.sampled_from([1.0, 0.3]),
)
def test_posteriors_are_those_of_enumeration(sizes, begins_optional, frames, width, seed, detour):
    edges, random = np.cumsum([0, *sizes]), np.random.default_rng(seed)
    leaps, first = np.arange(edges[-1] + 1), 0 if begins_optional else 1
    leaps[edges[first:-1:2]] = edges[first + 1 :: 2]
    leaps[np.flatnonzero(leaps == np.arange(len(leaps)) + 3) + 1] += 1  # one within another
    trellis = Trellis.around(np.arange(frames) * edges[-1] // frames, width, leaps, detour=detour)
    classes = random.integers(3, size=edges[-1])
    scores, times = 2 * random.standard_normal((frames, 3)), np.arange(frames)
    expected = np.zeros((frames, trellis.width))
    for path in map(np.array, all_paths(frames, leaps)):
        if ((columns := path - trellis.firsts) >= 0).all() and (columns < trellis.width).all():
            prior = detour ** (len(set(path)) + path[0])
            expected[times, columns] += prior * np.exp(scores[times, classes[path]].sum())
    found = trellis.posteriors(scores[times[:, None], classes[trellis.states]])
    tied = trellis.tied_posteriors(scores, classes)
    if not expected.any():
        assert found is None
        assert tied is None
        return
    expected /= expected[0].sum()
    assert found == pytest.approx(expected)
    for own in range(3):
        assert tied[:, own] == pytest.approx((expected * (classes[trellis.states] == own)).sum(1))


def test_a_long_string_at_an_uneven_pace_stays_in_range():
    durations = np.r_[np.full(300, 20), np.full(300, 2)]
    path = np.arange(600).repeat(durations)
    trellis = Trellis.around(path, 200, np.arange(601))
    posteriors = trellis.posteriors(np.where(trellis.states == path[:, None], 0.0, -12.0))
    assert np.bincount(trellis.states.ravel(), posteriors.ravel()) == pytest.approx(durations, 1e-3)


def test_a_long_string_whose_pauses_take_half_of_the_frames_stays_in_range():
    """As in a flat start, the scores tell only speech from pauses."""
    is_optional = np.tile([True] * 5 + [False] * 8, 280)
    leaps = np.arange(len(is_optional) + 1)
    leaps[:-1:13] += 5
    durations = np.where(is_optional, np.arange(len(is_optional)) % 91 < 5, 0) * 40
    path = np.arange(len(is_optional)).repeat(durations + 4 * ~is_optional)
    trellis = Trellis.around(path, 1000, leaps, moving=int((~is_optional[path]).sum()))
    scores = np.where(is_optional[trellis.states] == is_optional[path, None], 0.0, -5.0)
    expected = (trellis.posteriors(scores) * trellis.states).sum(axis=1)
    assert np.abs(expected - path).max() < 100
    assert trellis._replace(pace=len(is_optional) / len(path)).posteriors(scores) is None
