"""The lattice-free space, against enumeration and finite differences."""

import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import kaldi_margin as km
from helpers import BUILT_IN_CRITERIA
from kaldi_margin.data.cache import Example
from kaldi_margin.lang.denominator import PhoneTrigram
from kaldi_margin.models.model import GivenScores
from kaldi_margin.objectives.dense import DenseConfig, DenseSpace, check_lattice_free
from kaldi_margin.search.transitions import NO_PDF, HmmState, Topology
from kaldi_margin.search.tree import PDF_CLASS, Split, Table, Tree

PHONES = 1, 2, 3
CHAIN = Topology(
    ((HmmState(0, 1, ((0, 0.5), (1, 0.5))), HmmState(NO_PDF, NO_PDF, ())),),
    dict.fromkeys(PHONES, 0),
)
STRINGS = [np.array(own) for own in ([1, 2, 3, 1], [2, 3], [1, 3, 2, 2, 1], [3, 1], [2, 1, 3])]
SUITED = ["large-margin", "mmi", "mpfe", "smbr"]


def tree_of(width):
    pdfs = itertools.count()

    def leaves():
        return [Table(PDF_CLASS, [next(pdfs), next(pdfs)]) for _ in range(2)]

    def root():
        ways = [Split(2, frozenset({1}), leaves()) for _ in range(2)] if width == 3 else leaves()
        return Split(0, frozenset({0, 2}), ways)

    return Tree(width, 1, Table(1, [None, *(root() for _ in PHONES)]))


def pdfs_of(tree, string):
    padded = [0, *string, 0]
    return [[tree.pdf(padded[at:][:3], kind) for kind in (0, 1)] for at in range(len(string))]


class Case:
    def __init__(self, width, frames=5, reference=(2, 1, 3)):
        self.tree = tree_of(width)
        self.transitions = self.tree.transition_model(CHAIN)
        self.trigram, self.reference = PhoneTrigram(STRINGS, self.transitions), reference
        self.config = DenseConfig(self.transitions, [1], self.trigram.graph(self.tree), 0.7)
        self.scores = np.random.default_rng(width).normal(size=(frames, self.transitions.num_pdfs))
        tuples = np.column_stack([reference, [0] * len(reference), pdfs_of(self.tree, reference)])
        tids = self.config.tids[self.transitions.find_states(tuples)]
        owners = np.arange(frames) * len(reference) // frames
        self.alignment = tids[owners, (np.diff(owners, prepend=-1) == 0).astype(int)]

    def space(self, scores=None):
        scores, cost = (
            self.scores if scores is None else scores,
            self.trigram.cost(np.array(self.reference)),
        )
        example = Example("u", scores, np.ones(1, np.int32), self.alignment, cost, None)
        return DenseSpace(self.config, example, GivenScores(scores.shape[1]))

    def paths(self):
        """Each one's phones, its pdf at each frame, and its score."""
        frames = len(self.scores)
        pairs = {pair for own in STRINGS for pair in itertools.pairwise([0, *own.tolist(), 0])}
        for length in range(1, frames + 1):
            for string in itertools.product(PHONES, repeat=length):
                if pairs.issuperset(itertools.pairwise([0, *string, 0])):
                    cost, own = self.trigram.cost(np.array(string)), pdfs_of(self.tree, string)
                    for cuts in itertools.combinations(range(1, frames), length - 1):
                        spans = zip(own, np.diff([0, *cuts, frames]), strict=True)
                        pdfs = [
                            p for (first, later), n in spans for p in [first] + [later] * (n - 1)
                        ]
                        yield string, pdfs, 0.7 * self.scores[range(frames), pdfs].sum() - cost


@pytest.mark.parametrize("width", [2, 3])
def test_the_sums_are_those_of_enumeration(width):
    case = Case(width)
    space, (strings, pdfs, values) = case.space(), zip(*case.paths(), strict=True)
    values, is_right = np.array(values), np.array([own == case.reference for own in strings])
    table = np.random.default_rng(0).normal(size=case.scores.shape)
    gain, gains = space.pdf_gain(table), table[range(5), pdfs].sum(axis=1)
    shares = np.exp(values + 0.5 * gains - logsumexp(values + 0.5 * gains))
    for ours, theirs in [
        (space.log_sum().value, logsumexp(values)),
        (space.total(), logsumexp(values)),
        (space.reference_sum().value, logsumexp(values[is_right])),
        (space.reference().value, values[is_right].max()),
        (
            space.log_sum(2 * gain, wrong_only=True).value,
            logsumexp((values + 2 * gains)[~is_right]),
        ),
        (space.expected(gain, 0.5 * gain).value, shares @ gains),
    ]:
        assert_allclose(ours, theirs, atol=1e-5)
    assert space.pdfs(space.reference()).tolist() == pdfs[np.where(is_right, values, -99).argmax()]
    assert space.phones(space.reference()) == (2, 3)


def test_a_frame_is_wrong_by_the_chance_that_the_reference_has_another_phone():
    case = Case(2)
    _, pdfs, values = zip(*(paths := list(case.paths())), strict=True)
    phones, values = np.array(pdfs) // 4, np.array(values)
    right = np.array([own == case.reference for own, _, _ in paths]) * np.exp(values)
    errors = (
        (phones[:, None] != phones[None, right > 0]).sum(axis=2) @ right[right > 0] / right.sum()
    )
    space = case.space()
    assert_allclose(
        space.log_sum(space.frame_errors()).value, logsumexp(values + errors), atol=1e-5
    )


@pytest.mark.parametrize("name", SUITED)
def test_gradients_are_those_of_finite_differences(name):
    case, criterion = Case(3, frames=7), BUILT_IN_CRITERIA[name]()
    space, gradient = case.space(), np.zeros(case.scores.shape)
    space.accumulate(criterion.objective(space), gradient)
    direction = np.random.default_rng(1).normal(size=gradient.shape)

    def objective(step):
        moved = case.space(case.scores + step * direction)
        moved._comparison = space._comparison  # A gain counts as constant.
        return criterion.objective(moved).value

    slope = (objective(1e-4) - objective(-1e-4)) / 2e-4
    assert abs(slope) > 0.01
    assert_allclose(0.7 * (gradient * direction).sum(), slope, rtol=1e-4)


def test_a_wide_margin_ends_the_hinge():
    case = Case(2)
    case.scores[range(5), case.transitions.pdf[case.alignment]] += 60
    space, gradient = case.space(), np.zeros(case.scores.shape)
    space.accumulate(score := BUILT_IN_CRITERIA["large-margin"]().objective(space), gradient)
    assert (score.value, gradient.any()) == (0, False)
    assert space.observed_margin() > 9


def test_memory_is_linear_in_the_length_and_the_band_loses_nothing():
    def peak(frames):
        case = Case(2, frames, (2, 1, 3) * (frames // 9))
        case.scores[range(frames), case.transitions.pdf[case.alignment]] += 4
        tracemalloc.start()
        value = BUILT_IN_CRITERIA["large-margin"]().objective(space := case.space()).value
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert np.isfinite(value)
        pdfs, alpha = (
            np.array(pdfs_of(case.tree, case.reference)),
            np.r_[0, [-np.inf] * (frames // 3)],
        )
        for row in 0.7 * case.scores:
            alpha = np.r_[
                -np.inf, np.logaddexp(alpha[:-1] + row[pdfs[:, 0]], alpha[1:] + row[pdfs[:, 1]])
            ]
        assert_allclose(space.reference_sum().value + space._example.graph_cost, alpha[-1])
        return size

    peak(9)
    assert peak(3600) < 4.5 * peak(900)


@pytest.mark.parametrize(
    "name", [n for n, kind in BUILT_IN_CRITERIA.items() if not kind.needs_gmms]
)
def test_a_criterion_that_needs_word_strings_is_refused(name):
    if name in SUITED:
        assert check_lattice_free(BUILT_IN_CRITERIA[name]()) is None
    else:
        with pytest.raises(km.InputError, match=f"{name} is refused here: it needs word strings"):
            check_lattice_free(BUILT_IN_CRITERIA[name]())
