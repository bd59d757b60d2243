"""train-phones and decode-phones."""

import itertools
import json
import shutil
from pathlib import Path

import kaldiio
import numpy as np
import pytest

import kaldi_margin as km
from helpers import EXPECTED, directories
from readers import read_ctm, read_phone_model, read_record, write_phone_model, write_record

INPUTS = directories("tri3")[:3]
ALI = INPUTS[2]
DECODE = ["decode-phones", "--transform-dir", ALI, "--ali", ALI, "out", "data/train", "decoded"]


@pytest.mark.parametrize(
    "options",
    [
        "--model hmm",
        "--model hmm --states 3 --max hard --optimizer sgd",
        "--model hmm --gaussians 2 --convex true --init segments",
        "--model hmm --criterion mmi --unnormalized false --optimizer cg",
        "--model hmm --criterion mce",
        "--model smm --pooling normalized-mean --gaussians 2 --pull-to zero",
        "--model smm --states 3 --bins 1 --features tc --duration-step 3",
        "--model smm --criterion perceptron --max-duration 8",
    ],
)
def test_training_lowers_the_frame_errors_and_the_model_decodes(options, tiny, cli):
    common = ["--json", "--num-iters", 4, "--batch-size", 4, "--learning-rate", 0.02]
    common = common[:3] if "cg" in options else common
    common += [*options.split(), *([] if "--criterion" in options else ["--boost", 0.1])]
    history = json.loads(cli("train-phones", *common, *INPUTS, "out").out)["history"]
    shutil.copytree("out", "ml")
    shutil.copy("out/segments/0.npz" if "segments" in options else "out/0.npz", "ml/final.npz")
    before = km.decode_phones("ml", "data/train", "decoded", ali=ALI, transform_dir=ALI)
    after = json.loads(cli(*DECODE, "--json").out)
    assert history[-1]["objective"] > history[0]["objective"]
    assert after["frame_error_rate"] < before.frame_error_rate
    strings, timed = km.read_transcripts("decoded/hyp.txt"), read_ctm("decoded/phones.ctm")
    assert strings == {key: [p for p, _, _ in row if p != "SIL"] for key, row in timed.items()}
    assert sum(duration for _, _, duration in timed["f1-0"]) == pytest.approx(1.89)


def test_ml_stops_at_the_start_and_dev_selects(tiny, cli):
    cli("train-phones", "--criterion", "ml", *INPUTS, "ml")
    assert sorted(path.name for path in Path("ml").glob("*.npz")) == ["0.npz", "final.npz"]
    dev = ["--dev", "data/train", "--dev-ali", ALI, "--num-iters", 3, "--boost", 0.1]
    dev += ["--batch-size", 4, "--learning-rate", 0.02]
    found = json.loads(cli("train-phones", "--json", *dev, *INPUTS, "out").out)
    assert found["final_errors"]["errors"] < found["seed_errors"]["errors"]
    assert f"[ {found['final_errors']['errors']} / " in cli(*DECODE).out
    assert km.info("out/final.npz")["kind"] == "phone HMM"


@pytest.fixture
def held_out(tiny):
    km.align("data/test", "data/lang", "exp/mono", "ali_test")
    return {"dev": "data/test", "dev_ali": "ali_test"}


def errors_on_dev(exp, **options):
    return km.decode_phones(exp, "data/test", "decoded", ali="ali_test", **options).errors.errors


@pytest.mark.parametrize("kind", ["hmm", "smm"])
def test_the_ml_model_is_tuned_about_as_well_as_by_a_grid(kind, held_out):
    inputs, options = directories()[:3], {"model": kind, "criterion": "ml", **held_out}
    km.train_phones(*inputs, "plain", tune=False, **options)
    training = km.train_phones(*inputs, "tuned", **options)
    untuned, retuned = errors_on_dev("plain"), errors_on_dev("plain", **held_out)
    plain, grid = read_phone_model("plain/final.npz"), []
    for weights in itertools.product((1, 2, 4, 8), (0, 10, 20)):
        write_phone_model("plain/final.npz", plain.reweighted(*weights))
        grid.append(errors_on_dev("plain"))
    assert grid[0] == untuned
    assert errors_on_dev("tuned") == training.final_errors.errors <= retuned < untuned
    assert retuned <= 1.1 * min(grid) + 1


def test_without_dev_the_ml_model_is_tuned_on_the_training_data(held_out):
    for exp, tune in (("plain", False), ("tuned", True)):
        km.train_phones(*directories()[:3], exp, criterion="ml", tune=tune)
    assert errors_on_dev("tuned") < errors_on_dev("plain")


@pytest.mark.parametrize("options", [{}, {"criterion": "mmi", "unnormalized": False}])
def test_a_tuned_run_that_is_cut_short_ends_at_the_same_model(options, held_out):
    for exp, iterations in (("whole", 2), ("cut", 1), ("cut", 2)):
        training = km.train_phones(
            *directories()[:3], exp, num_iters=iterations, **held_out, **options
        )
    for name in ("2.npz", "final.npz"):
        whole, cut = (read_phone_model(f"{exp}/{name}") for exp in ("whole", "cut"))
        assert np.array_equal(whole.matrices, cut.matrices)
        assert np.array_equal(whole.transitions, cut.transitions)
    assert errors_on_dev("cut") == training.final_errors.errors


def test_a_ctm_gives_the_model_that_its_alignments_do(tiny):
    km.align("data/train", "data/lang", "exp/mono", "ali")
    for labels in ("ali", "ali/phones.ctm"):
        km.train_phones(
            "data/train", "data/lang", labels, f"{labels}.exp", model="smm", criterion="ml"
        )
    first, second = (
        read_phone_model(f"{labels}.exp/final.npz") for labels in ("ali", "ali/phones.ctm")
    )
    assert np.array_equal(first.matrices, second.matrices)


def test_the_hmm_exports_frame_scores(tiny, cli):
    cli("train-phones", "--criterion", "ml", *INPUTS, "out")
    cli(*DECODE, "--write-scores", "true")
    model = read_phone_model("out/final.npz")
    z = np.column_stack(
        [dict(kaldiio.load_ark(str(EXPECTED / "tri3/feats.ark")))["f1-0"], np.ones(189)]
    )
    expected = model.offset - np.einsum("ti,kij,tj->tk", z, model.matrices[0, 0], z)
    assert dict(kaldiio.load_ark("decoded/scores.ark"))["f1-0"] == pytest.approx(expected, rel=1e-3)


def test_silence_longer_than_any_limit_is_decoded(tiny):
    km.train_phones(*directories()[:3], "out", model="smm", criterion="ml", max_duration=10)
    model = read_phone_model("out/final.npz")
    data = km.DataSet(name="long", speakers={"u": "u"}, features=lambda _: np.zeros((3000, 13)))
    km.decode_phones("out", data, "decoded")
    assert model.limits.max() == 10
    assert sum(duration for _, _, duration in read_ctm("decoded/phones.ctm")["u"]) == pytest.approx(
        30
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--optimizer ebw", "is refused for a phone model"),
        ("--criterion md", "needs a GMM-HMM"),
        ("--criterion lme", "refused for a phone model: it needs a GMM-HMM"),
        ("--model smm --convex true", "need --model hmm"),
        ("--features x", "--features must be"),
        ("--dev data/test", "--dev and --dev-ali go together"),
    ],
)
def test_what_is_refused(options, message, tiny, cli):
    assert message in cli.error("train-phones", *options.split(), *INPUTS, "out")


def test_a_damaged_or_newer_model_is_refused(tiny, cli):
    cli("train-phones", "--criterion", "ml", *INPUTS, "out")
    kind, path = "kaldi-margin phone model", "out/final.npz"
    content = read_record(path, kind, 1)
    write_record(path, kind, 2, content)
    assert "version 2 is unknown" in cli.error(*DECODE)
    write_record(path, kind, 1, content | {"limits": content["limits"][1:]})
    assert "shapes disagree" in cli.error(*DECODE)
    np.savez(path, header=np.array([print], object))
    assert "damaged" in cli.error(*DECODE)
