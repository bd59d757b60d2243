import numpy as np
import pytest
from scipy import stats

import kaldi_margin as km


def system(errors):
    """Hypotheses with so many of each utterance's nine words wrong."""
    return {f"u{i}": ["x"] * n + ["a"] * (9 - n) for i, n in enumerate(errors)}


def difference(first, second):
    references = system([0] * len(first[0]))
    return km.paired_difference(references, [*map(system, first)], [*map(system, second)])


def test_one_error_more_on_some_utterances_is_binomial():
    shared = np.random.default_rng(1).integers(0, 8, 100)
    gap, interval = difference([shared + (np.arange(100) < 30)], [shared])
    assert gap == 30
    assert interval == pytest.approx(stats.binom.interval(0.95, 100, 0.3), abs=1)


def test_it_agrees_with_scipy_on_means_over_unequal_numbers_of_runs():
    random = np.random.default_rng(2)
    shared = random.integers(0, 6, 200)
    first, second = (shared + random.integers(0, n, (runs, 200)) for n, runs in ((3, 3), (4, 2)))
    expected = stats.bootstrap(
        (first.mean(axis=0), second.mean(axis=0)),
        lambda a, b, axis: a.sum(axis) - b.sum(axis),
        paired=True,
        method="percentile",
        n_resamples=20_000,
        random_state=random,
    ).confidence_interval
    gap, interval = difference(first, second)
    assert gap == pytest.approx(first.sum() / 3 - second.sum() / 2)
    assert interval == pytest.approx(expected, abs=1.2)  # A 90% interval would be 4 off.


def test_runs_that_are_equal_on_average_do_not_differ():
    assert difference([[0, 4, 1], [2, 0, 1]], [[1, 2, 1]]) == (0, (0, 0))


def test_a_missing_hypothesis_counts_as_deleted():
    references = {"u": ["a", "b"]}
    assert km.paired_difference(references, [{}], [references]) == (2, (2, 2))


def test_errors_that_come_by_speaker_are_binomial_in_the_speakers():
    references, worse = system([0] * 200), system([1] * 60 + [0] * 140)
    speakers = {f"u{i}": f"s{i // 10}" for i in range(200)}
    gap, interval = km.paired_difference(references, [worse], [references], speakers=speakers)
    assert gap == 60
    assert interval == pytest.approx(10 * np.array(stats.binom.interval(0.95, 20, 0.3)))
