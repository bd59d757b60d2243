"""Search against enumeration, on small random graphs."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kaldi_margin as km
import twins
from helpers import all_pdfs
from kaldi_margin.models.gmm import Scorer
from kaldi_margin.plugin.gmms import unpack_moments
from kaldi_margin.search.beam import Beams, search
from kaldi_margin.search.dag import Dag, best_path, expectation, posteriors, select_by_words
from kaldi_margin.search.graph import make_graph
from kaldi_margin.search.lattice import pack, prune, unpack
from kaldi_margin.search.loglikes import MatrixLoglikes
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.search.strings import best_strings, determinize

ACWT, FRAMES = 0.5, 4
PDF_OF = np.array([0, 0, 1, 2, 1], np.int32)
seeds = st.integers(0, 10**6)


class Case:
    """A graph with epsilon arcs, words on any arc, and costs of either sign."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        states, arcs = random.integers(2, 6), random.integers(5, 13)
        sources, targets = random.integers(states, size=(2, arcs))
        rank = random.permutation(states)  # Epsilon arcs only go up it, so they form no loop.
        silent = (rank[sources] < rank[targets]) & (random.random(arcs) < 0.5)
        tids = np.where(silent, 0, random.integers(1, 5, arcs))
        words = random.integers(1, 3, arcs) * (random.random(arcs) < 0.4)
        finals = np.where(random.random(states) < 0.6, random.random(states), np.inf)
        costs = random.normal(1, 1, arcs)
        self.graph = make_graph(
            random.integers(states), finals, sources, targets, tids, words, costs
        )
        self.loglikes = random.normal(-5, 3, (FRAMES, 3))
        self.walks = twins.graph_walks(self.graph, FRAMES)
        assume(2 <= len(self.walks) < 3000)
        self.scores = np.array(
            [twins.walk_score(w, self.loglikes, PDF_OF, ACWT) for w in self.walks]
        )
        self.lattice = self.search(Beams())
        self.gain = km.FrameGain(
            random.random((FRAMES, 3)), np.arange(FRAMES, dtype=np.int32), PDF_OF
        )
        self.gains = np.array(
            [twins.walk_score(w._replace(cost=0), self.gain._table, PDF_OF, 1) for w in self.walks]
        )

    def search(self, beams, bonus=None):
        return search(self.graph, MatrixLoglikes.of(self.loglikes), PDF_OF, ACWT, beams, bonus)

    def assert_posterior(self, arc_weights, walk_weights):
        difference = Counter()
        for walk, weight in zip(self.walks, walk_weights, strict=True):
            for pair in enumerate(walk.tids):
                difference[pair] += weight
        for t, tid, weight in zip(*self.lattice.spans.posterior(arc_weights), strict=True):
            difference[t, tid] -= weight
        assert_allclose(list(difference.values()), 0, atol=1e-9)


@given(seeds)
def test_forward_backward(seed):
    case = Case(seed)
    total, weights = posteriors(case.lattice.dag, case.lattice.scores(ACWT))
    assert total == pytest.approx(twins.log_sum(case.scores))
    case.assert_posterior(weights, np.exp(case.scores - total))


@given(seeds)
def test_expected_gain_and_its_derivative(seed):
    case = Case(seed)
    total, weights = posteriors(case.lattice.dag, case.lattice.scores(ACWT))
    value, slopes = expectation(case.lattice.dag, weights, case.lattice.spans.gains(case.gain))
    shares = np.exp(case.scores - total)
    assert value == pytest.approx(shares @ case.gains)
    case.assert_posterior(slopes, shares * (case.gains - value))


@given(seeds)
def test_loss_augmented_viterbi(seed):
    case = Case(seed)
    lattice = case.search(Beams(np.inf, 0.0), 3 * case.gain)
    value, _ = best_path(lattice.dag, lattice.scores(ACWT) + lattice.spans.gains(3 * case.gain))
    assert value == pytest.approx(max(case.scores + 3 * case.gains))


@given(seeds, st.booleans())
def test_right_or_wrong_paths_alone(seed, equal):
    case = Case(seed)
    lattice, string = case.lattice, case.walks[0].words
    dag, origins = select_by_words(lattice.dag, lattice.words, np.int32(string), equal=equal)
    chosen = [(walk.words == string) == equal for walk in case.walks]
    total, _ = posteriors(dag, lattice.scores(ACWT)[origins])
    assert total == pytest.approx(twins.log_sum(case.scores[chosen]))


@given(seeds, st.integers(1, 8))
def test_n_best_distinct_strings(seed, count):
    case = Case(seed)
    scores = case.lattice.scores(ACWT)
    found = best_strings(case.lattice.dag, case.lattice.words, scores, count)
    expected = twins.best_by_string(case.walks, case.scores)
    assert_allclose([scores[arcs].sum() for arcs in found], [s for s, _ in expected[:count]])
    best = {walk.words: score for score, walk in expected}
    ours = {case.lattice.words_on(arcs): scores[arcs].sum() for arcs in found}
    assert len(ours) == len(found)
    assert ours == pytest.approx({words: best[words] for words in ours})


@given(seeds, st.sampled_from([1.0, 3.0, math.inf]))
def test_determinized_lattice_has_one_path_for_each_string_in_the_beam(seed, beam):
    case = Case(seed)
    walks = twins.lattice_walks(determinize(case.search(Beams(np.inf, beam)), ACWT, beam), ACWT)
    ours = {walk.words: -walk.cost for walk in walks}
    assert len(ours) == len(walks)
    for score, walk in twins.best_by_string(case.walks, case.scores):
        if score > case.scores.max() - beam + 1e-4:
            assert ours[walk.words] == pytest.approx(score, abs=1e-4)
    assert {walk[:2] for walk in walks} <= {walk[:2] for walk in case.walks}


@given(seeds)
def test_restricting_to_a_transcript(seed):
    case = Case(seed)
    string, tids, _ = case.walks[-1]
    kept = twins.graph_walks(case.graph.restrict(np.int32(string)), FRAMES)
    assert sorted(kept) == sorted(walk for walk in case.walks if walk.words == string)
    ahead = case.graph.restrict(np.int32(string), case.graph.next_words())
    assert sorted(twins.graph_walks(ahead, FRAMES)) == sorted(kept)
    cost = min(walk.cost for walk in kept if walk.tids == tids)
    assert case.graph.path_cost(np.int32(tids), np.int32(string)) == pytest.approx(cost)
    assert case.graph.restrict(np.int32([7])) is None
    assert case.graph.path_cost(np.int32(tids), np.int32([7])) == math.inf


def test_a_wider_beam_is_tried_when_no_final_state_is_reached():
    sources, targets, tids, words = np.array(
        [(0, 1, 1, 1), (1, 1, 1, 0), (0, 2, 2, 2), (2, 2, 2, 0)]
    ).T
    graph = make_graph(0, np.array([np.inf, np.inf, 0]), sources, targets, tids, words, np.zeros(4))
    loglikes = np.tile([0.0, -2.0, 0.0], (5, 1))
    for scale in (1, 100):
        lattice = search(graph, MatrixLoglikes.of(scale * loglikes), PDF_OF, 1.0, Beams(1.0, 1.0))
        assert lattice.best_words([(1.0, 0.0)]) == [(2,)]
    dead_end = graph._replace(final_costs=np.full(3, np.inf, np.float32))
    assert search(dead_end, MatrixLoglikes.of(loglikes), PDF_OF, 1.0, Beams(1.0, 1.0)) is None


def parallel_words(tids, costs):
    """A graph with one looping state for each word, numbered from 1."""
    words = np.arange(1, len(tids) + 1)
    columns = ([0 * words, words], [words, words], [tids, tids], [words, 0 * words])
    finals = np.append(np.inf, np.zeros(len(words)))
    return make_graph(0, finals, *map(np.concatenate, columns), np.append(costs, 0 * words))


@pytest.mark.parametrize(("min_active", "word"), [(0, 1), (1, 1), (2, 2), (200, 2)])
def test_the_beam_widens_to_keep_enough_tokens(min_active, word):
    graph = parallel_words([1, 2, 1], [0, 0, 50])
    loglikes = np.array([[0.0, -5, 0], [0, 0, 0], [0, 0, 0], [-9, 0, 0]])
    lattice = search(
        graph, MatrixLoglikes.of(loglikes), PDF_OF, 1.0, Beams(1.0, 1.0, min_active=min_active)
    )
    assert lattice.best_words([(1.0, 0.0)]) == [(word,)]


@pytest.mark.parametrize(("partial_ok", "word"), [(True, 1), (False, 2)])
def test_a_recognizer_first_widens_its_beam_only_at_the_end(partial_ok, word):
    """Word 2 is the better, but begins beyond the beam. Word 1 can end only by a step beyond it."""
    arcs = [(0, 1, 1, 1, 0), (1, 1, 1, 0, 0), (1, 3, 1, 0, 3), (0, 2, 1, 2, 2), (2, 2, 1, 0, 0)]
    graph = make_graph(0, np.array([np.inf, np.inf, 0, 0]), *np.array(arcs).T)
    scores = MatrixLoglikes.of(np.zeros((100, 3)))
    lattice = search(graph, scores, PDF_OF, 1.0, Beams(1.0, 0.5), partial_ok=partial_ok)
    assert lattice.best_words([(1.0, 0.0)]) == [(word,)]
    assert lattice.graph_costs.sum() == 4 - word


def test_the_beam_narrows_to_keep_few_tokens():
    graph = parallel_words([1] * 50, np.arange(50) / 10)
    lattice = search(
        graph, MatrixLoglikes.of(np.zeros((3, 3))), PDF_OF, 1.0, Beams(20.0, 20.0, max_active=10)
    )
    assert set(range(1, 10)) <= set(lattice.words.tolist()) <= set(range(13))


@given(seeds, st.integers(1, 20), st.sampled_from([1, 5, 300]))
def test_scoring_and_accumulating(seed, dim, largest):
    random = np.random.default_rng(seed)
    offsets = np.append(0, random.integers(1, largest + 1, 6).cumsum())
    shape = (offsets[-1], dim)
    gmms = km.Gmms(
        offsets,
        random.uniform(0.1, 1, shape[0]),
        random.normal(size=shape),
        random.uniform(0.5, 2, shape),
    )
    features, pdfs = random.normal(size=(9, dim)), random.integers(6, size=9, dtype=np.int32)
    scorer, expected = Scorer(gmms, np.float64), twins.loglikes(gmms, features)
    expanded, sums = scorer.expand(features), scorer.zero_sums()
    assert_allclose(all_pdfs(scorer, features), expected)
    assert_allclose(all_pdfs(Scorer(gmms), features), expected, rtol=1e-5, atol=1e-5)
    span = np.int32([0]), np.int32([0, 9]), pdfs, np.arange(6, dtype=np.int32)
    assert scorer.loglikes(features).spans(*span)[0] == pytest.approx(
        expected[range(9), pdfs].sum()
    )

    singles = twins.loglikes(
        km.Gmms(np.arange(shape[0] + 1), gmms.weights, gmms.means, gmms.variances), features
    )
    shares = np.exp(singles - expected[:, gmms.pdf]) * (gmms.pdf == pdfs[:, None])
    scorer.accumulate(expanded, Posterior.of_alignment(pdfs), sums)
    for ours, power in zip(unpack_moments(sums[0], dim), range(3), strict=True):
        assert_allclose(ours, shares.T @ features**power if power else shares.sum(0), atol=1e-6)
    assert np.array_equal(scorer.dominant(expanded, pdfs), shares.argmax(axis=1))


@given(seeds, st.sampled_from([0, 70_000]))
def test_packing_keeps_all_but_the_acoustic_costs(seed, gap):
    lattice = Case(seed).lattice
    spread = (np.where(nodes > 2, nodes + gap, nodes) for nodes in lattice.dag[:2])
    lattice = replace(lattice, dag=Dag(*spread, lattice.dag.num_nodes + gap))
    copy = unpack(pack(lattice))
    for ours, theirs in zip((*copy.dag, *copy.spans), (*lattice.dag, *lattice.spans), strict=True):
        assert np.array_equal(ours, theirs)
    assert twins.lattice_walks(copy) == twins.lattice_walks(lattice)


@given(seeds)
def test_a_row_of_scores_may_serve_several_frames(seed):
    case = Case(seed)
    rows = np.sort(case.random.integers(2, size=FRAMES))
    shared, repeated = MatrixLoglikes.of(case.loglikes, rows), case.loglikes[rows]
    lattice = search(case.graph, shared, PDF_OF, ACWT, Beams())
    scores = [twins.walk_score(walk, repeated, PDF_OF, ACWT) for walk in case.walks]
    total = posteriors(lattice.dag, lattice.scores(ACWT))[0]
    assert_allclose(total, np.logaddexp.reduce(scores), atol=1e-5)
    assert_allclose(shared.spans(*lattice.spans, PDF_OF), -lattice.acoustic_costs)


@given(seeds, st.integers(0, 12))
def test_pruning_keeps_the_best_paths_whole(seed, most_arcs):
    case = Case(seed)
    pruned = prune(case.lattice, case.lattice.scores(ACWT), most_arcs)
    kept = sorted(-walk.cost for walk in twins.lattice_walks(unpack(pack(pruned))))
    costs = Counter(round(walk.cost, 4) for walk in twins.lattice_walks(pruned, ACWT))
    assert len(kept) == costs.total() > 0
    assert min(costs) == pytest.approx(-case.scores.max(), abs=1e-3)
    assert pruned.num_arcs <= most_arcs or max(costs) - min(costs) < 1e-3
