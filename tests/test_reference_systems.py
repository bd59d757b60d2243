"""Against Kaldi's experiments on real speech, which are too large to ship."""

import pytest

import kaldi_margin as km
from helpers import directories, relative_distances
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.objectives.corpus import WordCorpus
from kaldi_margin.objectives.spaces import WordSpaceConfig, choose_pruning
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.experiment import WordExperiment

SMALL = [(corpus, system) for corpus in ("an4", "commands") for system in ("mono1", "mono")]
OPTIONS = {
    "mmi": {"criterion": "mmi"},
    "bmmi": {"criterion": "mmi", "boost": 0.1},
    "mpe": {"criterion": "mpfe"},
}
UNSTABLE = pytest.mark.xfail(
    reason="rounding grows twentyfold an iteration; see docs/results/accuracy.md",
    raises=AssertionError,
    strict=True,
)
RUNS = [
    pytest.param(*pair, m, "", marks=[UNSTABLE] * ((*pair, m) == ("commands", "mono1", "mpe")))
    for pair in SMALL
    for m in OPTIONS
]
RUNS += [("an4", "tri1", "bmmi", ""), ("an4", "tri1", "bmmi", "_wide"), ("an4", "tri3", "bmmi", "")]


@pytest.mark.parametrize(("corpus", "system", "method", "width"), RUNS)
def test_four_iterations_give_kaldis_model(shared, corpus, system, method, width, tmp_path):
    home = shared / "kaldi-reference" / corpus
    data, lang, ali, denlats = (home / directory for directory in directories(system))
    km.train(data, lang, ali, f"{denlats}{width}", tmp_path, optimizer="ebw", **OPTIONS[method])
    theirs = home / f"exp/{system}_{method}{width}/4.mdl"
    assert max(relative_distances(tmp_path / "4.mdl", theirs, ali / "final.mdl")) < 0.01


def test_the_unstable_run_begins_as_kaldis_does(shared, tmp_path):
    home = shared / "kaldi-reference/commands"
    km.train(*(home / d for d in directories("mono1")), tmp_path, criterion="mpfe", num_iters=1)
    models = (tmp_path / "1.mdl", home / "exp/mono1_mpe/1.mdl", tmp_path / "0.mdl")
    assert max(relative_distances(*models)) < 1e-3


def test_a_kept_reference_survives_falling_far_behind(shared, tmp_path):
    """This utterance's best alignment is at one point more than 25 behind another."""
    home = shared / "kaldi-reference/libri"
    experiment = WordExperiment(*(home / directory for directory in directories("tri3")))
    cache, model = experiment.prepare(tmp_path, False, True, None), experiment.directory.gmm_hmm

    def reference(**settings):
        pruning = choose_pruning(
            settings := Settings(**settings), experiment.graph.num_arcs, GmmHmm
        )
        config = WordSpaceConfig(model.transitions, (), experiment.graph, settings, pruning)
        corpus = WordCorpus(config, cache.keys, cache.lengths, cache.load)
        index = list(cache.keys).index("19-198-0026")
        return corpus.open(index, model, model).reference().value

    assert reference(competitors="kept") == pytest.approx(reference(beam=1e6), abs=0.01)


@pytest.mark.parametrize("criterion", ["mce", "memmi", "sme", "md", "smbr"])
def test_without_dev_mixtures_do_not_end_worse_than_they_began(shared, criterion, tmp_path):
    home = shared / "kaldi-reference/commands"
    training = km.train(*(home / d for d in directories()), tmp_path / "exp", criterion=criterion)
    before, after = (
        km.decode(home / "exp/mono/graph", home / "data/dev", tmp_path / "dev", model=model)
        for model in (home / "exp/mono/final.mdl", training.model)
    )
    assert after.errors.errors <= before.errors.errors


def agreement(decoding, path):
    theirs = km.read_transcripts(path)
    return sum(decoding.hypotheses[key] == words for key, words in theirs.items()) / len(theirs)


@pytest.mark.parametrize(("corpus", "system"), [*SMALL, ("an4", "tri1"), ("an4", "tri3")])
def test_decoding_gives_kaldis_hypotheses(shared, corpus, system, tmp_path):
    home = shared / "kaldi-reference" / corpus
    exp = home / "exp" / system
    transforms = exp / "decode_test" if system == "tri3" else None
    decoding = km.decode(exp / "graph", home / "data/test", tmp_path, transform_dir=transforms)
    assert agreement(decoding, home / "expected" / system / "test.hyp") >= 0.99


def test_our_triphone_graph_gives_kaldis_hypotheses(shared, tmp_path):
    home = shared / "kaldi-reference/an4"
    graph = km.mkgraph(home / "data/lang", home / "exp/tri1", tmp_path / "graph")
    decoding = km.decode(graph, home / "data/test", tmp_path, model=home / "exp/tri1/final.mdl")
    assert agreement(decoding, home / "expected/tri1/test.hyp") >= 0.98


def test_phone_labels_are_those_of_kaldis_alignments(shared, tmp_path):
    home = shared / "kaldi-reference/an4"
    km.train_phones(*(home / d for d in directories("tri1")[:3]), tmp_path, criterion="ml")
    found = km.decode_phones(
        tmp_path, home / "data/test", tmp_path / "test", ali=home / "exp/tri1_ali_test"
    )
    (rate,) = km.score(home / "expected/phones.test", tmp_path / "test/hyp.txt")
    assert (found.errors.errors, found.errors.words) == (rate.errors, rate.words)


def test_a_real_arpa_file_with_a_preamble_and_strange_words(shared, tmp_path, cli):
    corpus = shared / "corpora/an4"
    outcome = cli(
        "prepare-lang", "--grammar", corpus / "unigram.arpa", corpus / "lexicon.txt", tmp_path
    )
    assert "are not in the lexicon and are left out" in outcome.err
    assert km.info(tmp_path / "G.fst")["arcs"] > 90
