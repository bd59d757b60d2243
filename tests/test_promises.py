"""What was written against a release, or stored by it, still works.

tests/stored must never be written again. A new release or format gets a new folder.
"""

import hashlib
import json
import os
import re
import shutil
import tarfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import kaldiio
import numpy as np
import pytest
from safetensors.numpy import load_file

import kaldi_margin as km
from helpers import ROOT, directories, relative_distances
from kaldi_margin.papers.phones import space
from kaldi_margin.testing import check_criterion, check_optimizer
from kaldi_margin.training.ml import experiment
from readers import read_model, read_phone_model, read_transforms
from surface import surface

# The first two releases both had the number 0.1.0.
RELEASE, SECOND = (ROOT / "tests/stored" / name for name in ("release-0.1", "release-0.1b"))
THIRD = ROOT / "tests/stored/release-0.2"
HEARD = json.loads((THIRD / "expected.json").read_text())
# These made its runs and its networks.
RUN = "run --nj 1 --totgauss 70 --num-iters 2 --lexicon corpus/lexicon.txt --train corpus/test"
TRAIN_NNET = "train-nnet --width 8 --layers 1 --num-epochs 2 --nj 1"


def test_every_name_argument_and_flag_that_the_releases_manual_shows_is_still_there():
    now = surface()
    for name, before in json.loads((THIRD / "surface.json").read_text()).items():
        if name.startswith("kaldi-margin "):  # An argument there has a place, and no name.
            before, now[name] = (
                [old for old in own if "@" not in old] for own in (before, now[name])
            )
        assert all(old in now[name] or f"{old}?" in now[name] for old in before), name
        assert all(new in before or new.endswith("?") for new in now[name]), name


def test_no_digest_depends_on_the_name_that_a_class_has_today(tiny, monkeypatch):
    hashed, sha256 = [], hashlib.sha256

    class Spy:
        def __init__(self, data=b""):
            self._total = sha256()
            self.digest, self.hexdigest = self._total.digest, self._total.hexdigest
            self.update(data)

        def update(self, data):
            hashed.append(bytes(data))
            self._total.update(data)

    Path("in").mkdir()
    for key, words in km.read_transcripts("corpus/train/text").items():
        shutil.copy(f"corpus/audio/{key}.flac", "in")
        Path(f"in/{key}.lab").write_text(" ".join(words))
    monkeypatch.setattr(hashlib, "sha256", Spy)
    km.run("out", train="in", lexicon="letters", system="deltas", totgauss=70, num_iters=1, nj=1)
    source = "".join(path.read_text() for path in (ROOT / "kaldi_margin").rglob("*.py"))
    found = set(re.findall(r"(\w+)\(\w+=", b"".join(hashed).decode("ascii", "replace")))
    pinned = set(re.findall(r'@digested_as\("(\w+)"', source))
    assert {"Beams", "Pronunciation", "Schedule", "Segment", "_Shape"} <= found & pinned
    assert found & set(re.findall(r"class (\w+)", source)) <= pinned


def test_the_example_plugin_of_the_release_trains(tiny):
    module = {"__name__": __name__}
    exec((RELEASE / "squared_hinge.py.txt").read_text(), module)
    (criterion,) = module["kaldi_margin_criteria"]()
    check_criterion(criterion())
    history = km.train(*directories(), "out", criterion=criterion(target=30.0)).history
    assert history[-1]["objective"] > history[0]["objective"]


@dataclass(frozen=True)
class HeavyBall(km.Optimizer):
    name = "heavy-ball"

    def step(self, problem, model):
        point = problem.coordinates.encode(model)
        problem.state["speed"] = 0.5 * problem.state.get("speed", 0) + problem.gradient(point)[1]
        problem.state.setdefault("seen", []).append(problem.iteration)
        assert problem.state["seen"] == list(range(1, problem.iteration + 1))
        return problem.coordinates.decode(point + problem.state["speed"])


def test_an_optimizer_may_use_its_state_as_a_dict_across_restarts(tiny):
    check_optimizer(HeavyBall())
    for out, iterations in (("whole", 3), ("cut", 2), ("cut", 3)):
        km.train(*directories(), out, optimizer=HeavyBall(), num_iters=iterations)
    assert Path("cut/final.mdl").read_bytes() == Path("whole/final.mdl").read_bytes()


@pytest.mark.parametrize("optimizer", ["adam", "gpd", "cg"])
def test_a_run_of_the_release_goes_on_to_the_model_that_it_would_have_reached(optimizer, tiny):
    shutil.copytree(RELEASE / optimizer, "out")
    km.train(*directories("tri3"), "out", optimizer=optimizer, num_iters=2)
    models = "out/final.mdl", RELEASE / optimizer / "expected.mdl", "exp/tri3/final.mdl"
    assert max(relative_distances(*models)) < 0.01


def test_a_phone_run_of_the_release_goes_on_from_its_own_untuned_seed(tiny, monkeypatch):
    # It pruned no posteriors. Pruning them changes this step by 6%.
    monkeypatch.setitem(space._FLOORS, np.dtype(np.float32), 1e-9)
    shutil.copytree(RELEASE / "phones", "out")
    km.train_phones(*directories("tri3")[:3], "out", gaussians=2, num_iters=2)
    ours, theirs, first = (
        read_phone_model(f"out/{name}.npz").matrices for name in ("final", "expected", "1")
    )
    assert np.linalg.norm(ours - theirs) < 0.02 * np.linalg.norm(theirs - first)


def test_what_version_1_stored_still_opens(tiny, cli):
    stored = ROOT / "tests/stored/version-1"
    shutil.copytree(stored, "old")
    options = json.loads(Path("old/train/run.json").read_text())["options"]
    history = km.train(*directories(), "old/train", **options | {"num_iters": 2}).history
    assert history[0] == json.loads((stored / "train/metrics.jsonl").read_text())
    assert history[1]["objective"] > history[0]["objective"]
    cli("report", stored / "train", "--out", "report.html")
    for kind in ("hmm", "smm"):
        km.decode_phones(f"old/{kind}", "data/test", "decoded")
        assert Path("decoded/hyp.txt").read_text() == Path(f"old/{kind}/hyp.txt").read_text()


@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
def test_a_run_of_the_second_release_goes_on_with_its_defaults_and_competitors(
    optimizer, tiny, cli
):
    """On single Gaussians, that release gave adam's defaults to every optimizer."""
    shutil.copytree(SECOND / optimizer, "out")
    inputs = ["data/train", "data/lang", SECOND / "single_ali", "exp/mono_denlats"]
    log = cli("train", "--optimizer", optimizer, "--num-iters", 2, *inputs, "out").err
    assert "Going on from iteration 1" in log
    assert ("defaults that it began with: --learning-rate 0.05" in log) == (optimizer == "sgd")
    models = "out/final.mdl", SECOND / optimizer / "expected.mdl", inputs[2] / "final.mdl"
    assert max(relative_distances(*models)) < 0.01


def test_a_phone_run_of_the_second_release_goes_on_from_its_tuned_seed(tiny):
    shutil.copytree(SECOND / "phones", "out")
    km.train_phones(*directories("tri3")[:3], "out", num_iters=2)
    ours, theirs, first = (
        read_phone_model(f"out/{name}.npz").matrices for name in ("final", "expected", "1")
    )
    assert np.linalg.norm(ours - theirs) < 0.02 * np.linalg.norm(theirs - first)


def test_ml_training_of_the_second_release_goes_on(tiny, cli, monkeypatch):
    # A run's digest has its files' paths and dates, so the stored run was given this one.
    monkeypatch.setattr(experiment, "digest", lambda *parts: "stored")
    shutil.copytree(SECOND / "ml", "out")
    log = cli("train-ml", "--totgauss", 70, "--num-iters", 4, *directories()[:2], "out").err
    assert "Going on from iteration 2" in log
    ours, theirs = (read_model(f"out/{name}.mdl").gmms for name in ("final", "expected"))
    np.testing.assert_allclose(ours.means, theirs.means, atol=1e-2)


def test_a_speaker_adapted_model_of_the_second_release_adapts_as_it_did(tiny, cli):
    shutil.copytree("exp/tri3", "old", ignore=shutil.ignore_patterns("decode*"))
    shutil.copy("old/final.mdl", "old/0.mdl")
    shutil.copytree(SECOND / "sat", "old", dirs_exist_ok=True)
    decode = "decode", "old/graph", "data/train", "old/decode"
    assert "0.mdl" not in cli(*decode).err
    theirs = read_transforms(Path("old/expected"))
    for speaker, ours in read_transforms(Path("old/decode")).items():
        np.testing.assert_allclose(ours, theirs[speaker], atol=1e-3)
    assert km.read_transcripts("old/decode/hyp.txt") == km.read_transcripts("old/expected/hyp.txt")
    Path("old/0.mdl").unlink()
    assert "old/0.mdl is missing" in cli(*decode).err


def unpack(name):
    """With the times of the files to the nanosecond, which tarfile would round."""
    with tarfile.open(THIRD / f"{name}.tar.xz") as archive:
        archive.extractall(filter="data")
        for member in archive:
            time = int(Decimal(member.pax_headers.get("mtime", member.mtime)) * 10**9)
            os.utime(member.name, ns=(time, time))


def assert_hears(exp, expected):
    for file, words in km.transcribe(exp, *expected).words.items():
        assert [word for word, *_ in words] == [word for word, *_ in expected[file]]
        times = [[time for _, *own in row for time in own] for row in (words, expected[file])]
        np.testing.assert_allclose(*times, atol=0.011)


@pytest.mark.parametrize("name", ["finished", "pieces"])
def test_an_archive_of_the_third_release_transcribes_aligns_and_is_updated(name, tiny):
    archive = THIRD / f"{name}.zip"
    assert_hears(archive, HEARD[name])
    assert_hears(km.export(archive, "again.zip"), HEARD[name])
    Path("one").mkdir()
    shutil.copy("corpus/audio/m2-2.flac", "one")
    Path("one/m2-2.lab").write_text("Four three zero.")
    (words,) = km.align_audio(archive, "one", "aligned").words.values()
    starts = {word: start for word, start, _ in words}
    assert starts == pytest.approx({"Four": 0.13, "three": 0.33, "zero": 0.55}, abs=0.08)
    single = km.update(archive, "single", grammar="isolated")
    assert str(km.transcribe(single, "corpus/audio/m2-1.flac")).lower().endswith("\tseven")


def test_a_run_of_the_third_release_goes_on_elsewhere(tiny, cli):
    """Its stages were known by their paths, so they are made again, from today's flat start."""
    unpack("runs")
    assert_hears("finished", HEARD["finished"])
    for exp in ("finished", "interrupted"):
        cli(*RUN.split(), exp)
    models = "interrupted/final/final.mdl", "finished/final/final.mdl", "finished/ml/final.mdl"
    assert max(relative_distances(*models)) < 0.05
    (words,) = km.transcribe("interrupted", "corpus/audio/m2-2.flac").words.values()
    assert [word for word, _, _ in words] == ["FOUR", "THREE", "ZERO"]


def test_a_network_of_the_third_release_scores_as_it_did(tiny, cli):
    unpack("networks")
    cli("compute-loglikes", "data/test", "network", "ark:scores.ark")
    scores = dict(kaldiio.load_ark("scores.ark"))["m2-0"][20]
    np.testing.assert_allclose(scores, HEARD["network"], atol=1e-3)


def test_a_network_of_the_third_release_goes_on_from_its_checkpoint(tiny, cli):
    unpack("networks")
    log = cli(*TRAIN_NNET.split(), *directories()[:3], "network_interrupted").err
    assert "Going on from iteration 1" in log
    ours, theirs = (load_file(f"network{end}/final.safetensors") for end in ("_interrupted", ""))
    for name, weights in theirs.items():
        np.testing.assert_allclose(ours[name], weights, atol=1e-3)
