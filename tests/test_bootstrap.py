"""From audio to a recognizer, without Kaldi."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_margin as km
import twins
from helpers import EXPECTED, TINY, directories, edit_text
from kaldi_margin.base.text import read_transcripts
from kaldi_margin.data.alignments import Alignments
from kaldi_margin.data.ctm import read_ctm
from kaldi_margin.data.sources import open_data
from kaldi_margin.kaldi.graph import read_graph
from kaldi_margin.kaldi.lang import Lang
from kaldi_margin.kaldi.lattice import read_lattice
from kaldi_margin.kaldi.model import read_model
from kaldi_margin.kaldi.tables import read_table
from kaldi_margin.search.strings import best_strings
from kaldi_margin.words.inputs import Inputs

RUN = [
    "run",
    "--train",
    "corpus/train",
    "--dev",
    "corpus/test",
    "--test",
    "corpus/test",
    "--totgauss",
    100,
]


def test_features_and_cmvn_are_kaldis(tiny):
    ours = open_data(km.prepare_data("corpus/test", "out", mfcc_config="conf/mfcc.conf"))
    theirs = open_data("data/test")
    for key, speaker in theirs.speakers.items():
        expected = theirs.features(key)
        # Kaldi stored them in eight bits.
        assert (np.abs(ours.features(key) - expected) < 0.02 * np.ptp(expected, axis=0)).all()
        assert_allclose(ours.cmvn(speaker)[1], theirs.cmvn(speaker)[1], rtol=0.01)


def test_each_kind_of_audio_gives_the_same_features(tiny, cli):
    samples, rate = soundfile.read("corpus/audio/m2-0.flac", dtype="int16")
    soundfile.write("a.wav", samples, rate)
    soundfile.write("a.sph", samples, rate, format="NIST")
    soundfile.write("stereo.wav", np.column_stack([samples, samples[::-1]]), rate)
    sources = ["corpus/audio/m2-0.flac", "a.wav", "a.sph", "stereo.wav", "cat a.wav |"]
    Path("wav.scp").write_text("".join(f"u{i} {source}\n" for i, source in enumerate(sources)))
    Path("utt2spk").write_text("".join(f"u{i} s\n" for i in range(5)))
    data = open_data(km.prepare_data(".", "out"))
    for key in data.speakers:
        assert_array_equal(data.features(key), data.features("u0"))
    soundfile.write("a.wav", samples, 16000)
    assert "u1: the sample rate is 16000 Hz, but the other" in cli.error("prepare-data", ".", "out")
    Path("a.wav").write_text("not audio")
    assert "wav.scp, line 2: u1: cannot read a.wav" in cli.error("prepare-data", ".", "out")
    assert_array_equal(open_data("out").features("u1"), data.features("u0"))


def test_audio_decodes_without_preparing_it(tiny):
    decoding = km.decode("exp/mono/graph", "corpus/test", "out")
    assert decoding.hypotheses == read_transcripts(EXPECTED / "mono/test.hyp")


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
def test_alignments_and_lattices_are_kaldis(system, tiny):
    data, lang, theirs, denlats = directories(system)
    options = {"transform_dir": theirs if system == "tri3" else None}
    timed = km.align(data, lang, theirs, "ali", **options)
    transitions = read_model("ali/final.mdl").transitions
    ours, kaldis = (Alignments(Path(place), transitions).by_key for place in ("ali", theirs))
    assert np.concatenate([ours[key] == kaldis[key] for key in kaldis]).mean() > 0.98
    words = read_ctm("ali/words.ctm")
    assert {key: [w[0] for w in row] for key, row in words.items()} == read_transcripts(
        f"{data}/text"
    )
    assert sum(phone[2] for phone in timed.phones["f1-0"]) == pytest.approx(len(ours["f1-0"]) / 100)

    km.make_denlats(data, lang, theirs, "denlats", nj=2, **options)
    for pair in zip(
        *(read_table(Path(place, "lat.1.gz"), read_lattice) for place in ("denlats", denlats)),
        strict=True,
    ):
        lists = [
            {
                x.words_on(a): x.scores(0.1)[a].sum()
                for a in best_strings(x.dag, x.words, x.scores(0.1), 3)
            }
            for _, x in pair
        ]
        best = max(lists[1].values())
        near = [
            {words: score for words, score in found.items() if score > best - 6} for found in lists
        ]
        assert near[0] == pytest.approx(near[1], abs=0.05)
    assert km.validate(data, lang, "ali", "denlats").ok


def test_ml_training_raises_the_likelihood_and_splits_mixtures(tiny):
    def likelihood(model):
        model = read_model(model)
        data = Inputs(*directories()).features
        alignments = Alignments(Path("out"), model.transitions).by_key
        return sum(
            twins.loglikes(model.gmms, data(key))[range(len(a)), model.transitions.pdf[a]].sum()
            for key, a in alignments.items()
        )

    values = [
        likelihood(km.train_ml("data/train", "data/lang", "out", totgauss=g, num_iters=n))
        for g, n in ((1, 1), (1, 8), (120, 8))
    ]
    assert all(a < b for a, b in itertools.pairwise(values))
    assert km.info("out/final.mdl")["gaussians"] > 90
    assert km.info("out/tree")["pdfs"] == 62


def test_run_skips_the_stages_that_are_up_to_date(tiny, cli):
    def made(*options):
        lines = cli(*RUN, "--lexicon", "corpus/lexicon.txt", *options, "out").err.splitlines()
        return [line.removeprefix("Making out/") for line in lines if line.startswith("Making")]

    assert made("--num-iters", 1)[:5] == ["data/train", "data/dev", "data/test", "lang", "ml"]
    for model in ("ml", "final"):
        (rate,) = km.score("corpus/test/text", f"out/{model}/decode_test/hyp.txt")
        assert rate.wer < 20
        assert f"{rate.errors}/{rate.words}" in Path("out/RESULTS").read_text()
    assert made("--num-iters", 1) == []
    assert made("--num-iters", 1, "--criterion", "mmi") == [
        "denlats",
        "final",
        "final/decode_dev",
        "final/decode_test",
    ]
    edit_text("corpus/lexicon.txt", "TWO T UW", "TWO T UW\nTWO T OW")
    assert made("--num-iters", 1, "--criterion", "mmi")[:2] == ["lang", "ml"]


def test_whole_word_models_without_a_lexicon(tiny, cli):
    rows = json.loads(cli(*RUN, "--json", "--states", 6, "--num-iters", 1, "out").out)["rows"]
    assert km.info("out/final/final.mdl")["pdfs"] == 10 * 6 + 5
    assert rows[1]["dev"]["errors"] <= rows[0]["dev"]["errors"] < rows[0]["dev"]["words"] / 3


def test_decode_sweeps_and_score_compares(tiny, cli):
    found = json.loads(
        cli(
            "decode",
            "--json",
            "--lm-weights",
            "10,20",
            "--insertion-penalties",
            "0,500",
            "exp/mono/graph",
            "data/test",
            "out",
        ).out
    )
    assert list(found["sweep"]) == ["10_0", "10_500", "20_0", "20_500"]
    assert found["sweep"]["10_500"]["deletions"] > found["sweep"]["10_0"]["deletions"]
    lines = cli(
        "score", "data/test/text", "out/scoring/hyp_10_500.txt", "out/hyp.txt"
    ).out.splitlines()
    assert float(lines[-1].rpartition(" ")[2]) > 0.5


def test_score_prints_what_compute_wer_does(tmp_path, cli):
    (tmp_path / "ref").write_text("a 1 2 3 4\nb 1 2\nc 5\nd 6\n")
    (tmp_path / "hyp").write_text("a 1 9 3 4 4\nb 1 2\nc\n")
    lines = cli("score", tmp_path / "ref", tmp_path / "hyp").out.splitlines()
    assert lines[:3] == [
        "%WER 50.00 [ 4 / 8, 1 ins, 2 del, 1 sub ] [PARTIAL]",
        "%SER 75.00 [ 3 / 4 ]",
        "Scored 4 sentences, 1 not present in hyp.",
    ]
    (rate,) = km.score(tmp_path / "ref", tmp_path / "hyp")
    assert rate.interval[0] < 50 < rate.interval[1]


def test_a_graph_of_another_model_is_refused(cli, tmp_path):
    arguments = [
        "--model",
        TINY / "exp/mono/final.mdl",
        TINY / "exp/tri3/graph",
        TINY / "data/test",
    ]
    assert "another tree" in cli.error("decode", *arguments, tmp_path)
