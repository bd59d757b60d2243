"""Training for someone who wants only to align."""

import numpy as np

import kaldi_margin as km
import tones


def test_an_aligner_places_boundaries_and_does_not_transcribe(tmp_path, cli):
    truth = tones.make_corpus(tmp_path / "in", 40, seed=0)
    command = "run", "--aligner-only", "true", "--train", tmp_path / "in", (exp := tmp_path / "exp")
    assert "--num-iters is for a recognizer" in cli.error(*command, "--num-iters", "2")
    cli(*command, "--lexicon", "letters", "--totgauss", "40")
    assert not [*exp.rglob("HCLG.fst")]
    km.align_audio(km.export(exp, tmp_path / "a.zip"), tmp_path / "in", tmp_path / "out")
    assert np.abs(tones.errors(tmp_path / "out", truth)).mean() < 5
    assert "align" in cli.error("transcribe", exp, tmp_path / "in/s/0.wav")


def test_too_little_speech_is_refused_with_advice(tmp_path, cli):
    tones.make_corpus(tmp_path / "in", 10, seed=0)
    message = cli.error("run", "--train", tmp_path / "in", "--lexicon", "letters", tmp_path / "exp")
    assert "too little speech" in message
    assert "Montreal Forced Aligner" in message
