"""The ordinary mishaps of a Kaldi directory, as `train` and `validate` meet them."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import kaldi_margin as km
from helpers import directories, edit_archive, edit_text
from readers import (
    alignment_bytes,
    lattice_bytes,
    matrix_bytes,
    read_alignment,
    read_lattice,
    read_matrix,
    read_model,
    read_table,
    write_archive,
)

ALI, LAT = "exp/mono_ali/ali.1.gz", "exp/mono_denlats/lat.1.gz"
TRAIN = ["train", "--competitors", "lattice", "--num-iters", 1, *directories(), "out"]


def alignments(change):
    edit_archive(ALI, read_alignment, alignment_bytes, change)


def lattices(change):
    edit_archive(
        LAT, read_lattice, lambda x: x if isinstance(x, bytes) else lattice_bytes(x), change
    )


def features(change, write=matrix_bytes):
    """Replace the features of f1-1."""
    matrix = dict(read_table("scp:data/train/feats.scp", read_matrix))["f1-1"]
    write_archive(Path("changed.ark"), [("f1-1", write(change(matrix)))])
    edit_text("data/train/feats.scp", "mfcc/raw_mfcc_train.1.ark:2592", "changed.ark:5")


def cut(path, keep=0.5):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[: int(keep * len(data))])


def from_tri3(*names):
    for name in names:
        shutil.copy(name.replace("mono", "tri3"), name)


class Bomb:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def nnet3():
    head = Path("exp/mono_ali/final.mdl").read_bytes().partition(b"<DIMENSION>")[0]
    Path("exp/mono_ali/final.mdl").write_bytes(head + b"<Nnet3> \n")


FATAL = {
    "truncated lattices": (lambda: cut(LAT), [LAT, "entry f", "truncated"]),
    "truncated alignments": (lambda: cut(ALI), [ALI, "truncated"]),
    "truncated features": (
        lambda: cut("mfcc/raw_mfcc_train.2.ark", 0.99),
        ["raw_mfcc_train.2.ark, entry m4-7", "truncated"],
    ),
    "truncated model": (lambda: cut("exp/mono_ali/final.mdl"), ["final.mdl", "truncated"]),
    "missing job": (Path("exp/mono_denlats/lat.2.gz").unlink, ["lat.2.gz: no such file"]),
    "missing model": (Path("exp/mono_ali/final.mdl").unlink, ["final.mdl: cannot read"]),
    "missing tree": (Path("exp/mono_ali/tree").unlink, ["tree: no such file"]),
    "missing text": (Path("data/train/text").unlink, ["data/train: there are no transcripts"]),
    "wrong dimension": (
        lambda: Path("exp/mono_ali/delta_opts").write_text("--delta-order=1"),
        ["features of f", "26 after the pipeline", "dimension 39"],
    ),
    "lattices of another tree": (lambda: from_tri3(LAT), [LAT, "lattice of f1-0", "another tree"]),
    "alignments of another tree": (
        lambda: from_tri3(ALI),
        [ALI, "alignment of f1-", "another tree"],
    ),
    "graph of another tree": (
        lambda: from_tri3("exp/mono_denlats/dengraph/HCLG.fst"),
        ["HCLG.fst", "another tree"],
    ),
    "NaN features": (lambda: features(lambda x: x * np.nan), ["features of f1-1", "NaN"]),
    "pickle": (
        lambda: features(lambda x: Bomb(), lambda x: b"PKL" + pickle.dumps(x)),
        ["changed.ark, entry f1-1", "pickled"],
    ),
    "another machine's paths": (
        lambda: edit_text("data/train/feats.scp", " mfcc/", " /export/b01/mfcc/"),
        ["feats.scp, line 1: f1-0", "does not exist", "it may now be"],
    ),
    "nnet3": (nnet3, ["final.mdl: this is an nnet3 model"]),
    "phones.txt": (
        lambda: edit_text("exp/mono_ali/phones.txt", "AH", "AX"),
        ["phones.txt differ: AH is"],
    ),
    "too many skipped": (
        lambda: alignments(dict.clear),
        ["24 of 48 utterances", "20% that --max-skipped", "no alignment"],
    ),
}


@pytest.mark.parametrize("name", FATAL)
def test_what_stops_training(name, tiny, cli):
    damage, phrases = FATAL[name]
    damage()
    message = cli.error(*TRAIN)
    assert message.count("\n") == 1
    validation = cli.attempt("validate", *directories())
    assert validation.status == 1
    for phrase in phrases:
        assert phrase in message
        assert phrase in validation.out
    assert not [*tiny.glob("out/*.mdl"), *tiny.glob("out/**/*.tmp"), *tiny.glob("unpickled")]


SKIPPABLE = {
    "no alignment": lambda: alignments(lambda a: a.pop("f1-1")),
    "no lattice": lambda: lattices(lambda a: a.pop("f1-1")),
    "an empty lattice": lambda: lattices(lambda a: a.update({"f1-1": b"\n\n"})),
    "an empty transcript": lambda: edit_text("data/train/text", "f1-1 FIVE FIVE", "f1-1"),
    "no transcript": lambda: edit_text("data/train/text", "f1-1 FIVE FIVE\n", ""),
    "no features": lambda: edit_text(
        "data/train/feats.scp", "f1-1 mfcc/raw_mfcc_train.1.ark:2592\n", ""
    ),
    "no frames": lambda: features(lambda x: x[:0, :0]),
    "alignment and features that differ in length greatly": lambda: features(lambda x: x[:1]),
    "alignment and features that differ in length by up to 3 frames, as when snip_edges": lambda: (
        features(lambda x: x[:-2])
    ),
    "lattice and features that differ in length": lambda: lattices(
        lambda a: a.update({"f1-1": a["f1-0"]})
    ),
}


@pytest.mark.parametrize("reason", SKIPPABLE)
def test_what_is_skipped_and_counted(reason, tiny, cli):
    SKIPPABLE[reason]()
    assert f"of 48 utterances, skipped 1 with {reason}" in cli(*TRAIN).err
    metrics = json.loads(Path("out/metrics.jsonl").read_text())
    assert (metrics["utterances"], metrics["skipped"]) == (47, 1)
    assert km.validate(*directories()).skipped["f1-1"].startswith(reason)
    assert "--max-skipped" in cli.error(*TRAIN, "--max-skipped", 0)


def test_one_frame_with_an_alignment_to_match(tiny, cli):
    features(lambda x: x[:1])
    alignments(lambda a: a.update({"f1-1": a["f1-1"][:1]}))
    outcome = cli("train", "--num-iters", 1, *directories(), "out")
    assert (
        "skipped 1 with no path that spells the transcript in its number of frames (f1-1)"
        in outcome.err
    )


def test_validate_reports_everything_at_once(tiny, cli):
    assert cli("validate", *directories()).out.endswith("Ready to train on 48 of 48 utterances.\n")
    cut("exp/mono_denlats/lat.2.gz")
    for name in ("NaN features", "phones.txt", "missing tree"):
        FATAL[name][0]()
    alignments(lambda a: a.pop("f1-2"))
    found = json.loads(cli.attempt("validate", "--json", *directories()).out)
    assert (found["ok"], len(found["errors"]), found["skipped"]) == (
        False,
        4,
        {"f1-2": "no alignment"},
    )


@pytest.mark.parametrize("criterion", ["mmi", "large-margin"])
def test_states_that_saw_no_data_are_reported_and_left_alone(criterion, tiny, cli):
    Path("data/train/utt2spk").write_text("f1-1 f1\n")
    Path("data/train/feats.scp").write_text("f1-1 mfcc/raw_mfcc_train.1.ark:2592\n")
    assert "states have no frame aligned to them (phones " in cli("validate", *directories()).out
    cli(*TRAIN, "--criterion", criterion)
    seed, final = (read_model(f"out/{name}.mdl").gmms for name in (0, "final"))
    unchanged = np.isclose(final.means, seed.means, rtol=1e-6).all(axis=1)
    assert unchanged.any()
    assert not unchanged.all()


def test_job_counts_may_differ(tiny):
    km.train(*directories(), "two", criterion="mmi")
    second = Path("exp/mono_ali/ali.2.gz")
    Path(ALI).write_bytes(second.read_bytes() + Path(ALI).read_bytes())
    second.unlink()
    Path("exp/mono_ali/num_jobs").write_text("1\n")
    km.train(*directories(), "one", criterion="mmi")
    assert Path("one/final.mdl").read_bytes() == Path("two/final.mdl").read_bytes()


def test_pipes_run_unless_refused(tiny, cli):
    features(lambda x: x)
    edit_text("data/train/feats.scp", "changed.ark:5", "touch ran; tail -c +6 changed.ark |")
    assert "0 skipped" in cli(*TRAIN).err
    Path("ran").unlink()
    assert "pipes are refused" in cli.error(*TRAIN, "--no-pipes")
    assert not Path("ran").exists()
