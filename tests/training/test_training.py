"""The training loop: its outputs, selection on dev, and options."""

import json
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_margin as km
import twins
from helpers import DEV, ENVIRONMENT, ROOT, directories, edit_archive, edit_text, relative_distances
from kaldi_margin.alignment.experiment import Alignments
from kaldi_margin.training.experiment import WordExperiment
from kaldi_margin.training.fit import best_iteration
from readers import read_lattice, read_model


def model_bytes(exp, name="final"):
    return Path(exp, f"{name}.mdl").read_bytes()


def test_exp_holds_what_decoding_needs_and_a_line_for_each_iteration(tiny, cli):
    outcome = cli("train", "--num-iters", 2, *directories("tri3"), "out")
    for name in ("tree", "final.mat", "splice_opts", "cmvn_opts", "phones.txt", "final.alimdl"):
        assert Path("out", name).read_bytes() == Path("exp/tri3_ali", name).read_bytes()
    lines = [json.loads(line) for line in Path("out/metrics.jsonl").read_text().splitlines()]
    assert [(line["version"], line["iteration"], line["skipped"]) for line in lines] == [
        (1, 1, 0),
        (1, 2, 0),
    ]
    assert lines[1]["objective"] > lines[0]["objective"]
    assert outcome.err.count("median margin") == 2
    assert "Nothing was validated" in outcome.out
    assert not Path("out/cache").exists()


def test_a_seed_gives_one_result(tiny):
    for out, seed, nj in (("a", 1, 2), ("b", 1, 2), ("c", 2, 2), ("d", 1, 1)):
        km.train(*directories(), out, num_iters=2, batch_size=8, seed=seed, nj=nj)
    assert model_bytes("a") == model_bytes("b") != model_bytes("c")
    assert max(relative_distances("d/final.mdl", "a/final.mdl", "a/0.mdl")) < 1e-3


def test_dev_chooses_the_final_model(tiny, cli):
    arguments = [
        "--dev",
        "data/train",
        "--graph",
        "exp/mono/graph",
        "--learning-rate",
        0.1,
        "--num-iters",
        3,
    ]
    edit_text("data/train/text", "f1-1 FIVE FIVE", "f1-1 FIVE NINE")  # Gives the seed an error.
    found = json.loads(
        cli("train", "--json", *arguments, "--batch-size", 8, *directories(), "out").out
    )
    assert found["final_errors"]["errors"] < found["seed_errors"]["errors"]
    assert model_bytes("out") == model_bytes("out", found["iteration"])
    decoding = km.decode("exp/mono/graph", "data/train", "out/decode")
    assert min(rate.errors for rate in decoding.sweep.values()) == found["final_errors"]["errors"]
    assert (
        "better with probability"
        in cli("train", *arguments, "--batch-size", 8, *directories(), "out").out
    )


def test_a_run_that_does_harm_stops_early_and_hands_back_the_seed(tiny, cli):
    outcome = cli("train", *DEV, "--learning-rate", 5, "--patience", 2, *directories(), "out")
    assert "No iteration beat the seed" in outcome.out
    assert not Path("out/3.mdl").exists()
    assert model_bytes("out") == model_bytes("out", 0) != model_bytes("out", 2)


def test_selection_prefers_the_smoother_signal_but_never_more_errors_than_the_seed():
    def best(*pairs):
        return best_iteration([{"dev": {"errors": e, "smoothed_errors": s}} for e, s in pairs])

    assert best((10, 12), (8, 11), (9, 10)) == 2
    assert best((10, 12), (11, 9), (9, 11)) == 2
    assert best((10, 12), (9, 13)) == 0


def test_dev_transforms_are_found_beside_the_graph(tiny, cli):
    arguments = [
        "train",
        "--num-iters",
        1,
        "--dev",
        "data/test",
        "--graph",
        "exp/tri3/graph",
        *directories("tri3"),
    ]
    assert "exp/tri3/decode_test" in cli(*arguments, "out").err
    Path("exp/tri3/decode_test").rename("elsewhere")
    cli(*arguments, "--dev-transform-dir", "elsewhere", "out")
    assert "Estimating fMLLR transforms" in cli(*arguments, "other").err
    for name in ("decode_clean", "decode_noisy"):
        shutil.copytree("elsewhere", f"exp/tri3/{name}")
    assert "name one with --dev-transform-dir" in cli.error(*arguments, "out")
    shutil.copytree("elsewhere", "exp/tri3/decode_test")
    assert "exp/tri3/decode_test" in cli(*arguments, "out").err


def test_the_reference_has_its_graph_cost_even_if_the_lattice_lacks_it(tiny):
    experiment = WordExperiment(*directories())
    alignments = Alignments(experiment.path, experiment.directory.transitions)
    lattice = dict(experiment.lattices(experiment.lattice_files()[0]))["f1-1"]
    whole = experiment.utterance("f1-1", alignments, lattice, True)
    own = next(w for w in twins.lattice_walks(lattice) if w.words == tuple(whole.words))
    assert experiment.graph.path_cost(np.int32(own.tids), whole.words) == pytest.approx(
        own.cost, abs=1e-3
    )

    other = b"\n0 1 2 0,0," + "_".join(map(str, own.tids)).encode() + b"\n1\n\n"
    edit_archive("exp/mono_denlats/lat.1.gz", read_lattice, lambda _: other, dict.keys)
    lacking = dict(experiment.lattices(experiment.lattice_files()[0]))["f1-1"]
    assert (
        experiment.utterance("f1-1", alignments, lacking, True).graph_cost == whole.graph_cost > 5
    )


def test_init_starts_from_another_model(tiny, cli):
    cli("train", "--criterion", "mce", "--num-iters", 1, *directories(), "mce")
    cli(
        "train",
        "--criterion",
        "lme",
        "--num-iters",
        1,
        "--init",
        "mce/final.mdl",
        *directories(),
        "lme",
    )
    mce, lme = (read_model(f"{name}/final.mdl").gmms for name in ("mce", "lme"))
    assert_allclose(read_model("lme/0.mdl").gmms.means, mce.means, rtol=1e-6)
    assert_allclose(lme.variances, mce.variances, rtol=1e-6)
    assert not np.allclose(lme.means, mce.means)
    assert "another tree" in cli.error("train", "--init", "exp/tri3/final.mdl", *directories(), "x")


def test_unnormalized_gaussians_keep_their_scores_in_a_kaldi_model(tiny):
    km.train(*directories(), "out", unnormalized=True, ml_weight=0, num_iters=2)
    stored, trained = read_model("out/final.mdl").gmms, np.load("out/checkpoints/2.npz")
    assert not np.allclose(stored.pdf_sum(stored.weights), 1, atol=1e-3)
    assert any(
        a.shape == stored.weights.shape and np.allclose(a, stored.weights) for a in trained.values()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--criterion", "best"], "unknown criterion 'best'; choose from ammi,"),
        (
            ["--criterion", "mmi", "--zeta", 3],
            "--zeta is not an option of criterion mmi with optimizer ebw; it belongs to",
        ),
        (["--criterion", "lme", "--optimizer", "ebw"], "is refused: its penalties"),
        (["--optimizer", "ebw", "--unnormalized", "true"], "--unnormalized is refused"),
        (["--boost", "-1"], "--boost must be at least 0"),
        (["--boost", "nan"], "--boost must be"),
        (["--boost", "inf"], "--boost must be"),
        (["--cancel", "maybe"], "--cancel must be true or false"),
        (["--update", "x"], "--update must be some of the letters mvw"),
        (["--dev", "data/test"], "--dev and --graph go together"),
        (["--nj", 0], "--nj must be at least 1"),
    ],
)
def test_bad_options(options, message, tiny, cli):
    assert message in cli.error("train", *options, *directories(), "out")
    assert not Path("out/final.mdl").exists()


def test_the_inputs_are_never_overwritten(tiny, cli):
    assert "holds the inputs" in cli.error("train", *directories(), "exp/mono_ali")


def test_the_drop_in_script_takes_the_options_of_train_mmi(tiny):
    options = [
        "--boost",
        "0.1",
        "--num-iters",
        "1",
        "--tau",
        "300",
        "--weight_tau",
        "5",
        "--acwt",
        "0.2",
    ]
    options += [
        "--cancel",
        "false",
        "--drop-frames",
        "true",
        "--stage",
        "0",
        "--cmd",
        "./run.pl --mem 1G",
    ]
    Path("run.pl").write_text(
        '#!/bin/sh\nshift 2; log=$1; shift; mkdir -p "${log%/*}"; sh -c "$*" >"$log" 2>&1'
    )
    Path("run.pl").chmod(0o755)
    data = Path("data/train").rename("data/a; touch pwned")
    subprocess.run(
        [ROOT / "egs/steps/train_margin.sh", *options, data, *directories()[1:], "out"],
        check=True,
        env=ENVIRONMENT,
    )
    used = json.loads(Path("out/run.json").read_text())["options"]
    expected = {
        "criterion": "large-margin",
        "optimizer": "ebw",
        "tau": 300,
        "weight_tau": 5,
        "drop_frames": True,
    }
    assert used.items() >= expected.items()
    assert not Path("pwned").exists()


def test_compare(tiny, cli):
    methods = ["--method", "mmi,boost=0.1", "--method", "mce:sgd"]
    arguments = [
        "compare",
        *methods,
        *DEV,
        "--test",
        "data/train",
        "--num-iters",
        1,
        *directories(),
        "out",
    ]
    table = cli(*arguments).out.splitlines()
    assert [line.split()[0] for line in table] == ["Model", "seed", "mmi,boost=0.1", "mce:sgd"]
    assert "Test errors [95%]" in table[0]
    assert json.loads(Path("out/mce_sgd/run.json").read_text())["options"]["optimizer"] == "sgd"
    assert cli(*arguments).out.splitlines() == table


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= dict(attributes).keys()

    def handle_data(self, data):
        self.text += data + "\n"


def test_the_report_is_self_contained_and_keeps_words_as_text(tiny, cli):
    edit_text("data/train/text", "f1-0 NINE SIX SIX SEVEN", "f1-0 NINE TWO ONE")
    for name in ("data/lang/words.txt", "exp/mono_denlats/dengraph/words.txt", "data/train/text"):
        edit_text(name, "NINE", "<script>")
    cli("train", "--num-iters", 1, *directories(), "<b>one")
    cli("train", "--num-iters", 2, "--criterion", "mmi", *DEV, *directories(), "two")
    cli("report", "<b>one", "two", "--out", "both.html")
    page = Page("both.html")
    assert not {"script", "b", "link", "img"} & set(page.tags)
    assert not {"src", "href"} & page.attributes
    assert page.tags.count("svg") == 6
    assert "<b>one" in page.text
    assert "Text <script> TWO ONE Rival" in " ".join(page.text.split())
    assert json.loads(Path("<b>one/diagnostics.json").read_text())["worst"][0][0] == "f1-0"
    assert Page("two/report.html").tags.count("svg") == 4
    assert "run.json: cannot read" in cli.error("report", "data")
