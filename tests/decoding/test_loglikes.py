"""Scores that go to another decoder, or come from another model."""

import shutil
import subprocess
from pathlib import Path

import kaldiio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_margin as km
from helpers import ENVIRONMENT, EXPECTED, PROGRAM
from readers import read_alignment, read_table

DECODE = "exp/mono/graph", "data/test"


def read(path):
    return dict(kaldiio.load_ark(str(path)))


@pytest.fixture
def scores(tiny):
    km.compute_loglikes("data/test", "exp/mono", "scores.ark")
    return {key: matrix.copy() for key, matrix in read("scores.ark").items()}


@pytest.mark.parametrize("system", ["mono", "tri3"])
def test_the_scores_are_kaldis(system, tiny):
    assert km.compute_loglikes("data/train", f"exp/{system}_ali", "ark:scores.ark") == 48
    ours = read("scores.ark")
    for key, theirs in read(EXPECTED / system / "loglikes.ark").items():
        assert_allclose(ours[key], theirs, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize(
    ("wspecifier", "load"),
    [
        ("ark,t:out", lambda: read("out")),
        ("ark:| cat > out", lambda: read("out")),
        ("ark,scp:out,out.scp", lambda: kaldiio.load_scp("out.scp")),
    ],
)
def test_each_kind_of_wspecifier(wspecifier, load, scores):
    km.compute_loglikes("data/test", "exp/mono", wspecifier)
    assert list(found := load()) == list(scores)
    assert all(np.allclose(found[key], scores[key], rtol=1e-5) for key in scores)


@pytest.mark.parametrize(
    ("wspecifier", "message"),
    [
        ("scp:out", "expected ark:FILE"),
        ("ark,scp:-,out.scp", "with plain files"),
        ("ark:| exit 3", "'exit 3' failed with status 3"),
        ("ark:| head -c 10 > out", "ended before it had read everything"),
    ],
)
def test_a_wspecifier_that_fails(wspecifier, message, tiny, cli):
    assert message in cli.error("compute-loglikes", "data/test", "exp/mono", wspecifier)


def test_unknown_speakers_need_their_transforms(tiny, cli):
    assert "as --transform-dir" in cli.error("compute-loglikes", "data/test", "exp/tri3", "out")
    assert not Path("out").exists()


def test_scores_go_down_a_pipe_to_the_words_that_kaldi_found(tiny):
    program = " ".join(PROGRAM)
    subprocess.run(
        f"{program} compute-loglikes data/test exp/mono ark:- | "
        f"{program} decode --loglikes ark:- {' '.join(DECODE)} out",
        shell=True,
        check=True,
        env=ENVIRONMENT,
    )
    assert km.read_transcripts("out/hyp.txt") == km.read_transcripts(EXPECTED / "mono/test.hyp")


def test_an_archive_in_any_order_gives_the_files_of_a_plain_run(scores):
    kaldiio.save_ark("backward.ark", dict(reversed(scores.items())))
    for name, loglikes in (("plain", None), ("given", "backward.ark")):
        km.decode(*DECODE, name, loglikes=loglikes)
        km.align("data/test", "data/lang", "exp/mono", name, loglikes=loglikes, nj=1)
    for name in ("hyp.txt", "lat.1.gz", "ali.1.gz", "words.ctm"):
        assert Path("given", name).read_bytes() == Path("plain", name).read_bytes()


def test_only_the_transitions_of_the_model_are_read(scores, cli):
    shutil.copytree("exp/mono", "nnet3")
    transitions = Path("nnet3/final.mdl").read_bytes().partition(b"<DIMENSION>")[0]
    Path("nnet3/final.mdl").write_bytes(transitions + b"<Nnet3> ")
    found = km.decode("nnet3/graph", "data/test", "nnet3/decode", loglikes="scores.ark")
    assert found.hypotheses == km.read_transcripts(EXPECTED / "mono/test.hyp")
    assert "is truncated" in cli.error("decode", "nnet3/graph", "data/test", "nnet3/decode")


def test_missing_and_surplus_utterances_are_counted(scores, cli):
    scores["stranger"] = scores.pop("m2-0")
    kaldiio.save_ark("scores.ark", scores)
    log = cli("decode", "--loglikes", "scores.ark", *DECODE, "out").err
    assert "skipped 1 with no scores in scores.ark (m2-0)" in log
    assert "1 utterances, such as stranger, are not in data/test" in log


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda matrix: matrix[:, 1:], "m3-0 have 61 columns, but the model has 62 pdfs"),
        (lambda matrix: matrix * np.nan, "m3-0 hold NaN"),
    ],
)
def test_scores_that_do_not_fit_are_refused(change, message, scores, cli):
    kaldiio.save_ark("scores.ark", scores | {"m3-0": change(scores["m3-0"])})
    assert message in cli.error("decode", "--loglikes", "scores.ark", *DECODE, "out")
    assert not Path("out/lat.1.gz").exists()


def test_a_score_of_minus_infinity_rules_its_pdf_out(scores):
    km.align("data/test", "data/lang", "exp/mono", "plain", nj=1)
    for matrix in scores.values():
        matrix[matrix < matrix.max(axis=1, keepdims=True) - 200] = -np.inf
    kaldiio.save_ark("scores.ark", scores)
    km.align("data/test", "data/lang", "exp/mono", "given", loglikes="scores.ark", nj=1)
    assert Path("given/ali.1.gz").read_bytes() == Path("plain/ali.1.gz").read_bytes()


def test_subsampled_scores_give_times_in_seconds_or_are_refused(scores, cli):
    kaldiio.save_ark("scores.ark", {key: matrix[::2] for key, matrix in scores.items()})
    inputs = "data/test", "data/lang", "exp/mono"
    assert "differ in length" in cli.error("align", "--loglikes", "scores.ark", *inputs, "out")
    Path("exp/mono/frame_subsampling_factor").write_text("2\n")
    found = km.align(*inputs, "out", loglikes="scores.ark", nj=1)
    for key, tids in read_table("out/ali.1.gz", read_alignment):
        assert sum(found.phones[key][-1][1:]) == pytest.approx(0.02 * len(tids))
