"""Competitors that are searched once and kept."""

import json
import resource
import shutil
import subprocess
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import DEV, PROGRAM, directories, relative_distances

TRAIN = ["train", "--num-iters", "2", "--cache-dir", "kept", *directories()]
GRAPH = "exp/mono_denlats/dengraph/HCLG.fst"


def model(exp):
    return Path(exp, "final.mdl").read_bytes()


@pytest.mark.parametrize("criterion", ["large-margin", "mmi", "mce", "lme"])
def test_before_the_model_moves_they_give_what_a_fresh_search_does(criterion, tiny):
    options = {"criterion": criterion, "optimizer": "gpd", "batch_size": 0, "passes": 1}
    options |= {"num_iters": 1, "beam": 60.0}
    kept, fresh = (
        km.train(*directories(), kind, competitors=kind, **options) for kind in ("kept", "graph")
    )
    assert kept.history[0]["objective"] == pytest.approx(fresh.history[0]["objective"], abs=1e-5)
    assert relative_distances(kept.model, fresh.model, "kept/0.mdl")[0] < 0.02


@pytest.mark.parametrize(
    ("options", "has_graph", "expected"),
    [
        ([], True, "kept"),
        ([], False, "lattice"),
        (["--optimizer", "ebw"], True, "lattice"),
        (["--optimizer", "cls"], True, "lattice"),
        (["--optimizer", "ebw", "--competitors", "auto"], True, "kept"),
    ],
)
def test_the_automatic_choice(options, has_graph, expected, tiny, cli):
    if not has_graph:
        Path(GRAPH).unlink()
    if expected == "kept":  # So the run cannot have read them.
        for lattices in Path("exp/mono_denlats").glob("lat.*.gz"):
            lattices.unlink()
    log = cli(*TRAIN, "--num-iters", 1, *options, "out").err
    assert json.loads(Path("out/run.json").read_text())["options"]["competitors"] == expected
    assert ("Searched the graph" in log) == (expected == "kept")
    assert ("so competitors come from the lattices" in log) == (not has_graph)


@pytest.mark.parametrize("wanted", ["kept", "graph"])
def test_lattices_do_not_stand_in_for_a_graph_that_was_asked_for(wanted, tiny, cli):
    Path(GRAPH).unlink()
    error = cli.error(*TRAIN, "--competitors", wanted, "out")
    assert f"{GRAPH}: no such file, and --competitors {wanted} needs it" in error


def test_a_graph_is_enough_and_is_searched_again_after_enough_drift(tiny, cli):
    for lattices in Path("exp/mono_denlats").glob("lat.*.gz"):
        lattices.unlink()
    train = ["train", "--num-iters", 3, *directories(), "--max-drift"]
    assert cli(*train, 1000, "once").err.count("Searched the graph") == 1
    assert cli(*train, 0, "often").err.count("Searched the graph") == 3
    assert model("once") != model("often")


def test_a_restart_searches_with_the_model_that_searched_before(tiny):
    drifts = [line["drift"] for line in km.train(*directories(), "probe", max_drift=99.0).history]
    options = {"max_drift": (drifts[1] + drifts[0]) / 2}
    history = km.train(*directories(), "whole", **options).history
    assert [line["searched"] for line in history[:3]] == [0, 2, 2]
    for iterations in (3, 4):
        km.train(*directories(), "cut", num_iters=iterations, **options)
    assert model("cut") == model("whole")


@pytest.mark.parametrize("harm", ["flip", "cut", "remove", "index"])
def test_a_damaged_store_is_made_again(harm, tiny, cli):
    train = [*TRAIN, "--max-drift", 99]
    cli(*train, "first")
    assert "Using the competitors" in cli(*train, "second").err
    path = Path("kept/competitors", "index.npz" if harm == "index" else "0.bin")
    data = bytearray(path.read_bytes())
    data[100] ^= 1
    path.write_bytes(data if harm == "flip" else path.read_bytes()[:-9])
    if harm == "remove":
        path.unlink()
    assert "searching again" in cli(*train, "third").err
    assert model("first") == model("second") == model("third")


def test_the_store_of_another_search_is_not_used(tiny, cli):
    cli(*TRAIN, "--max-drift", 99, "first")
    assert "Searched the graph" in cli(*TRAIN, "--num-iters", 1, "--boost", 0.1, "second").err


def test_a_full_disk_is_named(tiny, cli):
    cli(*TRAIN, "first")
    shutil.rmtree("kept/competitors")
    full = subprocess.run(
        [*PROGRAM, *TRAIN, "out"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (120_000, 120_000)),
    )
    assert full.returncode == 1
    assert ".bin: cannot write" in full.stderr
    cli(*TRAIN, "out")
    assert model("out") == model("first")


def test_dev_is_decoded_for_the_seed_and_the_winner_alone(tiny, cli, monkeypatch):
    from kaldi_margin.training.dev import WordDevSet

    decodes, decode = [], WordDevSet._decode
    monkeypatch.setattr(WordDevSet, "_decode", lambda *a: (decodes.append(1), decode(*a)))
    dev = ["--dev", "data/train", *DEV[2:], "--max-drift", 99, "--num-iters", 3]
    text = Path("data/train/text")
    text.write_text(text.read_text().replace("f1-1 FIVE FIVE", "f1-1 FIVE NINE"))
    found = json.loads(cli("train", "--json", *dev, "--batch-size", 8, *directories(), "out").out)
    assert (len(decodes), found["iteration"] > 0) == (2, True)
    sweep = km.decode("exp/mono/graph", "data/train", "out/decode").sweep
    assert min(rate.errors for rate in sweep.values()) == found["final_errors"]["errors"]
