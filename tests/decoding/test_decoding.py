"""Decoding and scoring."""

import json

import pytest

import kaldi_margin as km
from helpers import TINY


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


def test_a_kaldi_directory_has_no_supervisions(tiny):
    decoding = km.decode("exp/mono/graph", "data/test", "out", lattices=False)
    with pytest.raises(km.InputError, match="data/test is a Kaldi data directory"):
        decoding.supervisions()
