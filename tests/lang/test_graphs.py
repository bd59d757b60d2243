"""Lang directories and graphs."""

import math
from pathlib import Path

import numpy as np
import pytest

import kaldi_margin as km
import twins
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.lang.pronunciations import reestimate_lexicon
from kaldi_margin.search.beam import Beams, search
from kaldi_margin.search.dag import posteriors
from kaldi_margin.search.loglikes import MatrixLoglikes
from readers import Lang, read_graph, read_lattice, read_model, read_table


def test_lexicon_transducer_spells_each_pronunciation_with_optional_silence(tmp_path):
    (tmp_path / "lexiconp").write_text("A 1.0 X\nA 0.5 Y\nB 1.0 X Y\n")
    lang = Lang(km.prepare_lang(tmp_path / "lexiconp", tmp_path / "lang", silence_prob=0.25))
    found = {
        (" ".join(lang.phones.spell(walk.tids)), " ".join(lang.words.spell(walk.words))): math.exp(
            -walk.cost
        )
        for walk in twins.graph_walks(read_graph(lang.path / "L.fst"), 2)
    }
    assert found["X Y", "B"] == pytest.approx(0.75**2)
    assert found["X Y", "A A"] == pytest.approx(0.5 * 0.75**3)
    assert found["SIL Y", "A"] == pytest.approx(0.25 * 0.5 * 0.75)
    assert found["X SIL", "A <UNK>"] == pytest.approx(0.75**3)


@pytest.mark.parametrize("system", ["mono", "tri3"])
def test_our_graph_gives_kaldis_strings_and_scores(system, tiny):
    transforms = "exp/tri3/decode_test" if system == "tri3" else None
    graphs = (km.mkgraph("data/lang", f"exp/{system}", "graph"), f"exp/{system}/graph")
    found = []
    for graph in graphs:
        km.decode(
            graph, "data/test", "out", model=f"exp/{system}/final.mdl", transform_dir=transforms
        )
        found.append({})
        for key, lattice in read_table(Path("out/lat.1.gz"), read_lattice):
            arcs = lattice.best_arcs(0.1)
            found[-1][key, lattice.words_on(arcs)] = lattice.scores(0.1)[arcs].sum()
    assert found[0] == pytest.approx(found[1], abs=0.05)


@pytest.mark.parametrize("system", ["mono", "tri3"])
def test_a_transcript_graph_has_the_paths_of_kaldis_decoding_graph(system, tiny):
    experiment = Experiment("data/train", "data/lang", f"exp/{system}", None)
    words = np.int32([experiment.lang.words.ids[word] for word in ("TWO", "EIGHT")])
    ours = experiment.transcript_compiler(words, experiment.directory.transitions.costs(0.1))
    theirs = read_graph(f"exp/{system}/graph/HCLG.fst").restrict(words)
    transitions, gmms = read_model(f"exp/{system}/final.mdl")
    loglikes, found = (
        MatrixLoglikes.of(np.random.default_rng(0).normal(size=(25, gmms.num_pdfs))),
        [],
    )
    for graph in (ours, theirs):
        lattice = search(graph, loglikes, transitions.pdf, 1.0, Beams())
        frames, tids, weights = lattice.spans.posterior(
            posteriors(lattice.dag, lattice.scores(1))[1]
        )
        found.append(np.zeros((25, transitions.num_tids + 1)))
        np.add.at(found[-1], (frames, tids), weights)
    assert np.array_equal(*(posterior > 0 for posterior in found))
    assert found[0] == pytest.approx(found[1], abs=2e-3)


def test_phones_are_marked_by_their_place_in_the_word(tmp_path):
    (tmp_path / "lexicon").write_text("A X\nB X Y X\n")
    lang = Lang(
        km.prepare_lang(
            tmp_path / "lexicon", tmp_path, position_dependent_phones=True, oov_phone="SPN"
        )
    )
    spelled = {lang.words.names[w]: lang.phones.spell(v[0]) for w, v in lang.pronunciations.items()}
    assert spelled == {
        "<eps>": ["SIL"],
        "<UNK>": ["SPN_S"],
        "A": ["X_S"],
        "B": ["X_B", "Y_I", "X_E"],
    }
    assert lang.phones.spell(lang.roots[2].phones) == ["X_B", "X_E", "X_I", "X_S"]
    assert ["X_B", "Y_B"] in [lang.phones.spell(question) for question in lang.extra_questions]
    assert "Y_E end\n" in (tmp_path / "phones/word_boundary.txt").read_text()


def test_probabilities_of_pronunciations_and_silence_are_those_of_the_paper(tmp_path):
    (tmp_path / "lexicon").write_text("A X\nA Y\n")
    (tmp_path / "words.ctm").write_text("u 1 0 1 A\nu 1 2 1 A\n")
    (tmp_path / "phones.ctm").write_text("u 1 0 1 X\nu 1 1 1 SIL\nu 1 2 1 X\n")
    reestimate_lexicon(
        km.prepare_lang(tmp_path / "lexicon", tmp_path / "old"), tmp_path, tmp_path / "new"
    )
    lang, graph = Lang(tmp_path / "new"), read_graph(tmp_path / "new/L.fst")
    found = {
        lang.phones.spell(w.tids)[0]: math.exp(-w.cost)
        for w in twins.graph_walks(graph, 1)
        if w.words == (lang.words.ids["A"],)
    }
    # One gap of three is silent, or 0.4 smoothed. After the start it is 0.8 / 3, after X 1.8 / 4.
    start, x = 1 - 0.8 / 3, 1 - 1.8 / 4
    end = 3 / (x + 2)
    assert found["X"] == pytest.approx(start * 3 / (start + x + 2) * x * end)
    assert found["Y"] == pytest.approx(start / 3 * 0.6 * end)
