"""The whole job."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_margin as km
from helpers import TINY, edit_text
from kaldi_margin.data.readers.interface import resample
from kaldi_margin.recipes import ml_systems as ladder
from kaldi_margin.recipes.ml_systems import SYSTEMS, MlSystems
from readers import read_ctm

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


def test_run_skips_the_stages_that_are_up_to_date(tiny, cli):
    def made(*options):
        lines = cli(*RUN, "--lexicon", "corpus/lexicon.txt", *options, "out").err.splitlines()
        return [line.removeprefix("Making out/") for line in lines if line.startswith("Making")]

    assert made("--num-iters", 1)[:5] == ["data/train", "data/dev", "data/test", "lang", "mono"]
    for model in ("ml", "final"):
        (rate,) = km.score("corpus/test/text", f"out/{model}/decode_test/hyp.txt")
        assert rate.wer < 20
        assert f"{rate.errors}/{rate.words}" in Path("out/RESULTS").read_text()
    assert made("--num-iters", 1) == []
    before = Path("out/final/final.mdl").read_bytes()
    assert made("--num-iters", 1, "--criterion", "mmi") == ["denlats", "final"]
    assert Path("out/final/final.mdl").read_bytes() == before  # So its decodings still hold.
    edit_text("corpus/lexicon.txt", "TWO T UW", "TWO T UW\nTWO T OW")
    assert made("--num-iters", 1, "--criterion", "mmi")[:2] == ["lang", "mono"]


def test_run_warns_once_of_a_word_that_only_dev_has(tiny, cli):
    edit_text("corpus/test/text", "m2-1 SEVEN", "m2-1 ELEVEN")
    log = cli(*RUN, "--lexicon", "corpus/lexicon.txt", "--num-iters", 1, "out").err
    assert log.count("'ELEVEN' is not in") == 1
    assert "'ELEVEN' is not in" in cli("decode", "out/ml/graph", "out/data/dev", "again").err


def test_whole_word_models_without_a_lexicon(tiny, cli):
    # Selection alone keeps dev from getting worse, so this asks for a gain where one is due.
    options = ["--dev", "corpus/train", "--states", 2, "--totgauss", 1, "--num-iters", 2]
    ml, final = json.loads(cli(*RUN, "--json", *options, "out").out)["rows"]
    assert km.info("out/final/final.mdl")["pdfs"] == 10 * 2 + 5
    assert final["dev"]["errors"] < ml["dev"]["errors"]
    assert max(ml["test"]["wer"], final["test"]["wer"]) < 100 / 3


@pytest.fixture(scope="module")
def recognizer(tmp_path_factory):
    exp, corpus = tmp_path_factory.mktemp("run"), TINY / "corpus"
    sets = {"train": corpus / "train", "dev": corpus / "test", "test": corpus / "test"}
    options = {"lexicon": corpus / "lexicon.txt", "totgauss": 100, "num_iters": 1}
    return exp, km.run(exp, **sets, system="sat", **options)


def test_run_climbs_to_sat_with_a_row_for_each_stage(recognizer):
    exp, results = recognizer
    names = [line.split()[0] for line in str(results).splitlines()[1:]]
    assert names == ["mono", "deltas", "lda-mllt", "sat", "sat+lexicon", "ml", "final"]
    assert (exp / "ml/final.mdl").read_bytes() == (exp / "sat/final.mdl").read_bytes()
    assert (exp / "ml/decode_test/trans.1").exists()
    trial, own = (exp / name / "decode_dev/trans.1" for name in ("sat", "ml"))
    assert own.read_bytes() == trial.read_bytes()
    assert all(row.test.wer < 25 for row in results.rows)


@pytest.mark.parametrize(
    ("errors", "best"),
    [([9, 9, 9, 9], "mono"), ([9, 10, 5, 6], "lda-mllt"), ([50, 51, 53, 37], "sat")],
)
def test_the_ladder_tries_every_system_and_keeps_the_best(errors, best, tmp_path):
    (tmp_path / "utt2num_frames").write_text("u 1\n")
    ladder, left = MlSystems(tmp_path, tmp_path, tmp_path, None, 1, {}), iter(errors)
    ladder._monophones = ladder._triphones = lambda *_, **__: None
    assert ladder.climb(SYSTEMS, lambda _: next(left)).name == best
    assert not list(left)


@pytest.mark.parametrize("rate", [8000, 11025, 48000])
def test_transcribe_gives_the_words_and_their_times_at_any_rate(rate, recognizer, tmp_path, cli):
    exp, file = recognizer[0], tmp_path / "a b.wav"
    samples, original = soundfile.read(TINY / "corpus/audio/f1-0.flac")
    soundfile.write(file, np.column_stack([resample(samples, original, rate)] * 2), rate)
    assert cli("transcribe", exp, file).out == f"{file}\tNINE SIX SIX SEVEN\n"
    (found,) = json.loads(cli("transcribe", "--json", exp, file).out)["words"].values()
    aligned = read_ctm(exp / "ali/words.ctm")["f1-0"]
    assert [start for _, start, _ in found] == pytest.approx([s for _, s, _ in aligned], abs=0.08)
    assert [
        len(line.split()) for line in cli("transcribe", "--ctm", exp, file).out.splitlines()
    ] == [5] * 4


def test_transcribe_divides_a_long_recording_and_names_a_bad_file(
    recognizer, tmp_path, cli, monkeypatch
):
    monkeypatch.setattr("kaldi_margin.recognizer.transcribe._LONGEST", 400)
    exp, long, empty = recognizer[0], tmp_path / "long.flac", tmp_path / "empty.wav"
    texts = {k: t for k, t in km.read_transcripts(TINY / "corpus/train/text").items() if k < "f2"}
    samples = np.concatenate(
        [soundfile.read(TINY / f"corpus/audio/{key}.flac")[0] for key in texts]
    )
    soundfile.write(long, samples, 8000)
    soundfile.write(empty, samples[:0], 8000)
    words, said = (
        km.transcribe(exp, long, empty).words,
        [w for text in texts.values() for w in text],
    )
    assert len(samples) > 8 * 8000
    assert km.edit_distance(said, [word for word, _, _ in words[str(long)]]) <= len(said) / 5
    assert words[str(long)][-1][1] == pytest.approx(len(samples) / 8000, abs=1)
    assert words[str(empty)] == []
    assert "RESULTS: cannot read it as audio" in cli.error("transcribe", exp, exp / "RESULTS")
    assert "that `run` has finished" in cli.error("transcribe", tmp_path, long)


def test_with_ample_speech_the_last_system_is_taken_without_a_trial(tiny, monkeypatch):
    monkeypatch.setattr(ladder, "_ENOUGH_FOR_TRIPHONES", 1000)
    monkeypatch.setattr(ladder, "_AMPLE", 3000)
    monkeypatch.setattr(ladder, "MIN_FRAMES", 100)
    sets = {"train": "corpus/train", "dev": "corpus/test", "lexicon": "corpus/lexicon.txt"}
    results = km.run("out", **sets, totgauss=100, num_iters=0)
    assert not results.stages
    graph = Path("out/sat+lexicon/graph/HCLG.fst").read_bytes()
    assert Path("out/ml/graph/HCLG.fst").read_bytes() == graph
    own, final = (Path("out", name, "decode_dev") for name in ("ml", "final"))
    assert (own / "trans.1").exists()
    assert (final / "hyp.txt").read_text() == (own / "hyp.txt").read_text()
