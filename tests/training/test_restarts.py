"""Kills, full disks, locks and the cache."""

import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import DEV, PROGRAM, SUICIDE, directories, edit_text
from kaldi_margin._util.directories import exclusive
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.objectives.spaces import Pruning
from kaldi_margin.search.beam import Beams

TRAIN = [
    "train",
    "--num-iters",
    "3",
    "--batch-size",
    "16",
    "--average",
    "run",
    *DEV,
    *directories(),
]


def models(exp):
    return {path.name: path.read_bytes() for path in Path(exp).glob("*.mdl")}


@pytest.mark.parametrize(
    ("moment", "number"),
    [
        ("cache/index.npz", signal.SIGKILL),
        ("checkpoints/2.npz", signal.SIGKILL),
        ("final.mdl", signal.SIGKILL),
        ("3.mdl", signal.SIGINT),
        ("3.mdl", signal.SIGTERM),
    ],
)
def test_the_same_command_ends_in_the_same_model_after_a_kill(moment, number, tiny, cli):
    cli(*TRAIN, "whole")
    command = [sys.executable, "-c", SUICIDE, *TRAIN, "cut", str(int(number)), moment]
    killed = subprocess.run(
        command,
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert killed.returncode == (-number if number == signal.SIGKILL else 130)
    assert "Traceback" not in killed.stderr
    assert not Path("cut/final.mdl").exists()
    assert ("Going on from iteration" in cli(*TRAIN, "cut").err) == ("cache" not in moment)
    assert models("cut") == models("whole")
    assert not list(tiny.glob("cut/**/*.tmp"))


@pytest.mark.parametrize(("totgauss", "resumes"), [("100", True), ("90", False)])
def test_ml_training_goes_on_after_a_kill_unless_it_is_another_run(totgauss, resumes, tiny, cli):
    train = ["train-ml", "--num-iters", "14", "data/train", "data/lang", "--totgauss"]
    cli(*train, 100, "whole")
    command = [sys.executable, "-c", SUICIDE, *train, totgauss, "cut", "9", "checkpoints/11.npz"]
    assert subprocess.run(command, capture_output=True).returncode == -9
    assert ("Going on from iteration 10" in cli(*train, 100, "cut").err) == resumes
    assert models("cut") == models("whole")


def test_a_full_disk_loses_nothing(tiny, cli):
    cli(*TRAIN, "--num-iters", 1, "--cache-dir", "cache", "out")
    before = models("out")
    full = subprocess.run(
        [*PROGRAM, *TRAIN, "--cache-dir", "cache", "out"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
    )
    assert full.returncode == 1
    assert "checkpoints/2.npz: cannot write" in full.stderr
    assert "Traceback" not in full.stderr
    assert models("out").items() >= before.items()
    cli(*TRAIN, "--cache-dir", "cache", "out")
    cli(*TRAIN, "whole")
    assert models("out") == models("whole")


def test_a_run_keeps_its_beams_when_a_release_has_others(tiny, cli, monkeypatch):
    train = [*TRAIN, *DEV, "--max-drift", 0, "--num-iters"]
    for out, iterations in (("whole", 2), ("cut", 1)):
        cli(*train, iterations, out)
    narrow = Beams(2.0, 1.0, 10)
    monkeypatch.setattr(GmmHmm, "decoding_beams", lambda *_: (0.5, narrow))
    monkeypatch.setattr(
        "kaldi_margin.training.discriminative.choose_pruning",
        lambda *_: Pruning(narrow, narrow, 0, 0),
    )
    cli(*train, 2, "cut")
    assert models("cut") == models("whole")
    for name in ("run.json", "diagnostics.json"):
        assert Path("cut", name).read_text() == Path("whole", name).read_text()
    cli(*train, 1, "--stage", 0, "cut")
    derived = json.loads(Path("cut/run.json").read_text())["derived"]
    assert (derived["beams"]["beam"], derived["dev_acwt"]) == (2.0, 0.5)


def test_two_runs_cannot_share_a_directory(tiny, cli):
    with exclusive(Path("out"), ()):
        assert f"in use by another run (process {os.getpid()}" in cli.error(*TRAIN, "out")


def test_a_changed_option_or_input_is_noticed(tiny, cli):
    cli(*TRAIN, "--boost", 0.2, "out")
    before = models("out")
    assert "--boost was 0.2 and is now 0.1" in cli.error(*TRAIN, "--boost", 0.1, "out")
    edit_text("data/train/text", "f1-1 FIVE FIVE", "f1-1 FIVE")
    assert "the training data changed" in cli.error(*TRAIN, "--boost", 0.2, "out")
    assert models("out") == before
    cli(*TRAIN, "--stage", 0, "--num-iters", 1, "out")
    assert sorted(models("out")) == ["0.mdl", "1.mdl", "final.mdl"]


def test_stage_goes_back_to_an_iteration(tiny, cli):
    cli(*TRAIN, "out")
    before = models("out")
    Path("out/checkpoints/3.npz").write_bytes(b"damaged")
    assert "3.npz has changed since" in cli.error(*TRAIN, "out")
    Path("out/checkpoints/3.npz").unlink()
    assert "Going on from iteration 1" in cli(*TRAIN, "--stage", 1, "out").err
    assert models("out") == before


def test_the_cache_is_reused_and_rebuilt(tiny, cli):
    def train():
        outcome = cli(
            "train",
            "--criterion",
            "mmi",
            "--stage",
            0,
            "--cache-dir",
            "kept",
            *directories(),
            "out",
        )
        assert models("out") == (first or models("out"))
        return outcome.err

    first = None
    assert "MB in kept" in train()
    first = models("out")
    assert "Using the cache" in train()
    shard = bytearray(Path("kept/shard-1.bin").read_bytes())
    shard[5000] ^= 1
    Path("kept/shard-1.bin").write_bytes(shard)
    assert "is damaged; making the cache again" in train()
    Path("kept/index.npz").write_bytes(Path("kept/index.npz").read_bytes()[:-30])
    assert "making the cache again" in train()
    os.utime("mfcc/raw_mfcc_train.1.ark", (0, 0))
    assert "An input has changed" in train()
