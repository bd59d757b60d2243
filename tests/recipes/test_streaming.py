"""From recordings to a folder for Vosk. Stock Vosk and Kaldi's programs judge it."""

import json
import shutil
from pathlib import Path

import kaldiio
import numpy as np
import pytest
import soundfile
import vosk

import kaldi_margin as km
from chains import TEST, TRAIN, contents, heard_by_vosk, kaldi, needs_kaldi, recordings, table
from helpers import TINY
from kaldi_margin.formats.tables import read_alignment, read_table
from kaldi_margin.models.chain import ChainModel
from kaldi_margin.models.directory import ModelDirectory

SAID = {key: text.split() for key, text in table(TEST / "text").items()}
QUICK = {"lexicon": TINY / "corpus/lexicon.txt", "totgauss": 100, "system": "mono", "nnet": True}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """With the recordings in `train` and `test`, the run in `exp`, and the folder `vosk`."""
    home = tmp_path_factory.mktemp("streaming")
    train, test = (recordings(data, home) for data in (TRAIN, TEST))
    km.run(home / "exp", train=train, dev=test, **QUICK)
    km.export(home / "exp", home / "vosk", format="vosk")
    return home


def errors(heard):
    return km.score(SAID, {key: [w.upper() for w in words] for key, words in heard.items()})[
        0
    ].errors


def transcribed(model, home):
    found = km.transcribe(model, *sorted(home.glob("test/*.wav"))).words
    return {Path(file).stem: [word for word, _, _ in words] for file, words in found.items()}


def test_stock_vosk_recognizes_the_words_as_our_decoder_does(home):
    theirs, ours = (
        errors(heard_by_vosk(home / "vosk", home / "test")),
        errors(transcribed(home / "exp", home)),
    )
    assert theirs <= 7  # of 28
    assert abs(theirs - ours) <= 2
    assert "nnet_final" in (home / "exp/RESULTS").read_text()


def test_vosk_has_the_times_of_the_words(home):
    aligned, gaps = km.align_audio(home / "exp", home / "test", home / "aligned").words, []
    for key, words in aligned.items():
        recognizer = vosk.KaldiRecognizer(vosk.Model(str(home / "vosk")), 8000)
        recognizer.SetWords(True)
        recognizer.AcceptWaveform(
            soundfile.read(home / f"test/{key}.wav", dtype="int16")[0].tobytes()
        )
        heard = json.loads(recognizer.FinalResult()).get("result", [])
        if [own["word"] for own in heard] == [word for word, _, _ in words]:
            gaps += [
                (h["start"] - at, h["end"] - at - span)
                for h, (_, at, span) in zip(heard, words, strict=True)
            ]
    assert len(gaps) >= 10
    assert np.median(np.abs(gaps)) < 0.06


@needs_kaldi
def test_kaldi_decodes_with_the_folder_and_has_our_scores(home, tmp_path, monkeypatch):
    monkeypatch.chdir(home / "vosk")
    (wavs := tmp_path / "wav.scp").write_text("".join(f"{k} {home}/test/{k}.wav\n" for k in SAID))
    best = kaldi(
        "online2-wav-nnet3-latgen-faster --config=conf/online.conf am/final.mdl graph/HCLG.fst "
        f"'ark:awk \"{{print \\$1, \\$1}}\" {wavs} |' scp:{wavs} ark:- "
        "| lattice-best-path ark:- ark,t:-"
    )
    names = {n: word for word, n in table(Path("graph/words.txt")).items()}
    rows = map(str.split, best.splitlines())
    assert errors({key: [names[n] for n in words] for key, *words in rows}) <= 7
    kaldi(
        f"compute-fbank-feats --config=conf/fbank.conf scp:{wavs} ark:- | "
        "apply-cmvn-online am/global_cmvn.stats ark:- ark:- | nnet3-compute --use-gpu=no "
        f"--use-priors=true --frame-subsampling-factor=3 am/final.mdl ark:- ark:{tmp_path}/theirs"
    )
    km.compute_loglikes(home / "test", home / "vosk", f"ark:{tmp_path}/ours")
    theirs, ours = (dict(kaldiio.load_ark(str(tmp_path / name))) for name in ("theirs", "ours"))
    for key in SAID:  # The dither differs.
        assert np.abs(ours[key] - theirs[key]).mean() < 0.02 * ours[key].std()


def test_an_ensemble_has_the_mean_scores_of_networks_that_were_trained_alone(tiny):
    tree = km.make_chain_tree("data/train", "data/lang", "exp/mono_ali", "tree")
    features = np.random.default_rng(0).normal(0, 3, (20, 120)).astype("f")

    def scores(**options):
        sizes = {"width": 16, "layers": 1, "num_epochs": 2, "num_iters": 2}
        name = "-".join(map(str, options.values()))
        training = km.train_chain(TRAIN, "data/lang", tree, name, **sizes, **options)
        return ChainModel.read(training.model).loglikes(features).matrix()

    first, second = scores(members=1, seed=2), scores(members=1, seed=3)
    assert np.abs(first - second).max() > 0.01
    in_turn, at_once = (scores(members=2, seed=1, nj=nj) for nj in (1, 2))
    np.testing.assert_allclose(in_turn, (first + second) / 2, atol=1e-5)
    np.testing.assert_array_equal(at_once, in_turn)


def test_the_look_ahead_is_under_half_a_second(home):
    assert 0 < km.info(home / "vosk")["right_context"] < 50


def test_adapt_takes_the_folder(home, tmp_path):
    (words := tmp_path / "words").write_text("HEPTA SEVEN\n")
    sets = {"train": home / "train", "dev": home / "test"}
    before, after = km.adapt(home / "vosk", tmp_path / "exp", **sets).rows
    assert after.dev.errors <= before.dev.errors <= 7
    new = km.update(home / "vosk", tmp_path / "new", words=words)
    assert "HEPTA" in table(new / "graph/words.txt")


def test_an_archive_and_an_update_keep_the_network(home, tmp_path):
    archive = km.export(home / "exp", tmp_path / "all.zip")
    assert transcribed(archive, home) == transcribed(home / "exp", home)
    assert contents(km.export(archive, tmp_path / "same", format="vosk")) == contents(home / "vosk")
    single = km.update(archive, tmp_path / "single", grammar="isolated")
    assert {len(words) for words in transcribed(single, home).values()} == {1}
    folder = km.export(single, tmp_path / "vosk", format="vosk")
    recognizer = vosk.KaldiRecognizer(vosk.Model(str(folder)), 8000)
    for file in home.glob("test/*.wav"):  # Whole, since the grammar begins anew at an endpoint.
        recognizer.AcceptWaveform(soundfile.read(file, dtype="int16")[0].tobytes())
        assert len(json.loads(recognizer.FinalResult())["text"].split()) == 1
    assert km.align_audio(single, home / "test", tmp_path / "aligned").words.keys() == SAID.keys()


def test_a_finished_run_is_not_repeated_and_another_criterion_keeps_the_first_stage(home, tmp_path):
    exp = Path(shutil.copytree(home / "exp", tmp_path / "exp"))

    def written(**options):
        km.run(exp, train=home / "train", dev=home / "test", **QUICK, **options)
        return [(exp / name / "0.mdl").stat().st_mtime_ns for name in ("nnet", "nnet_final")]

    first, last = [(exp / name / "0.mdl").stat().st_mtime_ns for name in ("nnet", "nnet_final")]
    assert written() == [first, last]
    again, other = written(criterion="mmi", num_iters=1)
    assert (again == first, other == last) == (True, False)


def test_export_replaces_no_file_of_the_users(home, tmp_path, cli):
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf/model.conf").write_text("mine")
    assert "model.conf" in cli.error("export", "--format", "vosk", home / "exp", tmp_path)
    assert contents(tmp_path) == {"conf/model.conf": b"mine"}
    assert "overlaps" in cli.error("export", "--format", "vosk", home / "exp", home / "exp")


def test_the_parts_of_a_long_recording_are_all_trained_on(home, tmp_path):
    folder, said = Path(shutil.copytree(home / "train", tmp_path / "long")), table(TRAIN / "text")
    parts = [np.pad(soundfile.read(folder / f"{key}.wav")[0], 2400, "reflect") for key in said]
    soundfile.write(folder / "all.wav", np.concatenate(parts), 8000)
    (folder / "all.txt").write_text(" ".join(said.values()))
    km.run(tmp_path / "exp", train=folder, dev="none", num_iters=1, **QUICK)
    last = json.loads((tmp_path / "exp/nnet_final/metrics.jsonl").read_text().splitlines()[-1])
    assert (last["skipped"], last["utterances"] > len(said) + 10) == (0, True)


def test_a_gmm_is_not_exported_for_vosk(home, tmp_path, cli):
    km.run(tmp_path, train=home / "train", dev="none", num_iters=0, **QUICK | {"nnet": False})
    message = cli.error("export", "--format", "vosk", tmp_path, tmp_path / "vosk")
    assert "has no network that Vosk can run" in message


def test_a_chain_tree_is_not_taken_for_a_model(tiny, cli):
    km.make_chain_tree("data/train", "data/lang", "exp/mono_ali", "tree")
    km.mkgraph("data/lang", "tree", "tree/graph")
    assert "the model that train-chain made" in cli.error(
        "decode", "tree/graph", "data/test", "out"
    )


def test_the_chain_tree_keeps_the_phones_and_their_times(tiny):
    found = []
    for place in (
        Path("exp/mono_ali"),
        km.make_chain_tree("data/train", "data/lang", "exp/mono_ali", "tree"),
    ):
        tables = ModelDirectory(place).transitions
        own = (
            pair
            for file in sorted(place.glob("ali.*.gz"))
            for pair in read_table(file, read_alignment)
        )
        found.append(
            {key: (at := tables.phone_starts(ali), tables.phone[ali[at]]) for key, ali in own}
        )
    assert found[0].keys() == found[1].keys()
    for key, (starts, phones) in found[0].items():
        assert np.array_equal(found[1][key][1], phones)
        assert np.abs(3 * found[1][key][0] - starts).max() <= 1
