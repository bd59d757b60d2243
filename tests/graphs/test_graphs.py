"""Lang directories and graphs."""

import math
from pathlib import Path

import numpy as np
import pytest

import kaldi_margin as km
import twins
from kaldi_margin.graphs.experiment import Experiment
from kaldi_margin.kaldi.graph import read_graph
from kaldi_margin.kaldi.lang import Lang
from kaldi_margin.kaldi.lattice import read_lattice
from kaldi_margin.kaldi.tables import read_table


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
    ours = experiment.transcript_compiler(words, experiment.model.transitions.costs(0.1))
    theirs = read_graph(f"exp/{system}/graph/HCLG.fst").restrict(words)
    ours, theirs = ({w.tids: w.cost for w in twins.graph_walks(g, 15)} for g in (ours, theirs))
    assert ours.keys() == theirs.keys()
    assert len(ours) > 300
    assert np.ptp([theirs[tids] - ours[tids] for tids in ours]) < 0.02  # the grammar's cost
