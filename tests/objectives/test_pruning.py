"""Pruned and kept competitors, against enumeration and finite differences."""

import math

import numpy as np
import pytest

import twins
from kaldi_margin.jobs.runners import LocalRunner
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.gmm_parameters import GmmParametrization
from kaldi_margin.objectives.corpus import Competitors
from kaldi_margin.objectives.spaces import choose_pruning
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.search.graph import make_graph
from kaldi_margin.testing.toy import ACWT, SILENCE, Toy
from kaldi_margin.training.method import choose_method
from kaldi_margin.training.trainer import HostProblem

TOY = Toy()
COORDINATES = GmmParametrization(TOY.model, "mvw")
POINT, *DIRECTIONS = np.random.default_rng(0).normal(0, 0.1, (3, COORDINATES.blocks.sum()))
NARROW = 3.0
CRITERIA = {
    "large-margin": ("large-margin", {"boost": 0.5}),
    "hard margin": ("large-margin", {"boost": 0.5, "max": "hard"}),
    "mmi": ("mmi", {"boost": 0.3}),
    "mpfe": ("mpfe", {}),
    "mce": ("mce", {}),
}


def problem_of(criterion, beam, kept_in=None, toy=TOY):
    """And its corpus. If competitors are kept, they are those of the toy's own model."""
    name, options = CRITERIA[criterion]
    options = options | {"competitors": "graph", "beam": beam, "acwt": ACWT}
    method = choose_method(name, "gpd", options)
    runner = LocalRunner(corpus := toy.corpus(method), 1)
    if kept_in:
        corpus.competitors = Competitors.find(kept_in, "", runner, method.criterion, toy.hmm())
    return HostProblem(runner, method, COORDINATES, 1, toy.hmm(), {}), corpus


def check_gradient(problem, tolerance):
    objective, gradient = problem.gradient(POINT)
    assert gradient.any()
    for direction in DIRECTIONS:
        above, below = (problem.gradient(POINT + s * direction)[0] for s in (1e-6, -1e-6))
        scale = np.linalg.norm(gradient) * direction.std()
        assert gradient @ direction == pytest.approx((above - below) / 2e-6, abs=tolerance * scale)
    return objective


@pytest.mark.parametrize("kept", [False, True], ids=["searched", "kept"])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_gradient_under_a_beam(criterion, kept, tmp_path):
    problem, corpus = problem_of(criterion, NARROW, kept and tmp_path / "kept")
    check_gradient(problem, 1e-4)
    exact = problem_of(criterion, 0)[1]
    pruned, whole = (c.open(0, TOY.hmm(), TOY.hmm()).log_sum().value for c in (corpus, exact))
    assert pruned < whole - 1e-3


def padded(graph, arcs):
    """With this many arcs. The new ones are on a state that nothing reaches."""
    state, columns = graph.num_states, (graph.sources, *graph[-4:])
    more = (np.full(arcs - graph.num_arcs, value) for value in (state, state, 1, 0, 0))
    finals = np.append(graph.final_costs, np.inf)
    return make_graph(graph.start, finals, *map(np.append, columns, more))


@pytest.mark.parametrize("criterion", ["large-margin", "mmi", "mpfe"])
def test_the_floors_of_the_default_beams_leave_the_gradient_nearly_exact(criterion, tmp_path):
    toy = Toy()
    toy.graph = padded(toy.graph, 3000)
    check_gradient(problem_of(criterion, 0, tmp_path / "kept", toy)[0], 0.02)


def test_no_kept_competitor_of_a_small_graph_is_too_unlikely_to_count():
    settings = Settings(competitors="kept")
    small, large = (choose_pruning(settings, arcs, GmmHmm) for arcs in (2000, 2001))
    assert small.kept_floor is None
    assert large.kept_floor > large.posterior_floor


def test_kept_paths_are_scored_by_the_model_of_the_moment(tmp_path):
    problem, corpus = problem_of("mmi", NARROW, tmp_path / "kept")
    model, expected, phone = COORDINATES.decode(5 * POINT), 0, TOY.transitions.phone
    for index, utterance in enumerate(TOY.utterances):
        table, words = twins.loglikes(model, utterance.features), tuple(utterance.words)
        own, others = map(twins.lattice_walks, corpus.competitors.load(index, utterance.key))
        # The transcript's paths count once, whether or not the search for competitors met them.
        walks = own + [walk for walk in others if walk.words != words]
        scores = np.array([twins.walk_score(w, table, TOY.transitions.pdf, ACWT) for w in walks])
        right = phone[[*own[scores[: len(own)].argmax()].tids]]
        phones = phone[[walk.tids for walk in walks]]
        errors = ((phones != right) & (phones != SILENCE)).sum(axis=1)
        expected += twins.log_sum(scores[: len(own)]) - twins.log_sum(scores + 0.3 * errors)
    assert problem.statistics(model).objective == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("competitors", ["kept", "graph"])
def test_the_beam_is_chosen_by_the_size_of_the_graph(competitors):
    def beam(arcs, **options):
        settings = Settings(competitors=competitors, **options)
        return choose_pruning(settings, arcs, GmmHmm).beams.beam

    assert beam(200) == math.inf > beam(201) == beam(600)
    assert (beam(600) > beam(601)) == (competitors == "kept")
    assert (beam(601) == beam(2000) > beam(2001)) == (competitors == "kept")
    assert beam(200, beam=7.0) == beam(601, beam=7.0) == 7
