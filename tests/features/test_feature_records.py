"""Features that do not fit the model are never used in silence."""

from dataclasses import replace
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import directories

COMMANDS = {
    "decode": ["decode", "exp/mono/graph", "data/train", "out"],
    "align": ["align", "data/train", "data/lang", "exp/mono", "out"],
    "make-denlats": ["make-denlats", "data/train", "data/lang", "exp/mono", "out"],
    "train": ["train", "--criterion", "mmi", "--num-iters", 1, *directories(), "out"],
    "train-deltas": ["train-deltas", "--num-iters", 1, 80, 80, *directories()[:3], "out"],
}


def record(path, *more):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text("\n".join([Path("conf/mfcc.conf").read_text(), *more]))


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_names_the_option_that_differs(name, tiny, cli):
    for exp in ("mono", "mono_ali"):
        record(f"exp/{exp}/mfcc.conf")
    record("data/train/conf/mfcc.conf", "--dither=1", "--low-freq=20.0")
    assert "Warning" not in cli(*COMMANDS[name]).err.replace("Warning: data/train has data", "")
    record("data/train/conf/mfcc.conf", "--low-freq=300")
    assert "--low-freq is 300, not 20" in cli(*COMMANDS[name]).err


def test_the_recipes_options_are_only_a_guess_and_stay_one(tiny, cli):
    cli(*COMMANDS["train"])
    assert not Path("out/mfcc.conf").exists()
    decode = ["decode", "exp/mono/graph", "corpus/test", "out/decode"]
    assert f"taken to be those of {tiny}/out/assumed_mfcc.conf" in cli(*decode).err
    record("data/train/conf/mfcc.conf")
    Path("conf/mfcc.conf").write_text("--sample-frequency=16000")
    assert "if the model's are those of" in cli(*COMMANDS["train"]).err
    assert "--sample-frequency=8000" in Path("out/mfcc.conf").read_text()
    assert not Path("out/assumed_mfcc.conf").exists()


@pytest.mark.parametrize(("files", "kind"), [(["plp"], "plp"), (["mfcc", "pitch"], "mfcc+pitch")])
def test_a_model_of_another_kind_of_features_refuses_audio(files, kind, tiny, cli):
    for name in files:
        record(f"data/train/conf/{name}.conf")
    cli(*COMMANDS["train"])
    assert f"stored {kind} features" in cli.error(
        "decode", "exp/mono/graph", "corpus/test", "out/x"
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x, None),
        (lambda x: x[:, ::-1] * 2, "far less likely"),
        (lambda x: x / 9, "differ"),
    ],
)
def test_without_records_the_features_themselves_are_compared(change, cause, tiny, caplog):
    data = km.open_data("data/test")
    changed = replace(data, cmvn=None, features=lambda key: change(data.features(key)))
    km.decode("exp/mono/graph", changed, "out")
    assert cause in caplog.text if cause else "do not fit" not in caplog.text
