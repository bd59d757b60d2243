"""Networks from training to decoding, on the tiny corpus."""

import json
import resource
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import kaldiio
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from safetensors.numpy import load_file

import kaldi_margin as km
from helpers import (
    BUILT_IN_CRITERIA,
    ENVIRONMENT,
    PROGRAM,
    SUICIDE,
    TINY,
    directories,
)
from kaldi_margin.models.network import NetworkConfig
from kaldi_margin.models.torch_module import ScoringModule

INPUTS = directories("tri3")
DEV = {"dev": "data/test", "graph": "exp/tri3/graph"}
SMALL = {"width": 48, "layers": 2, "unit_noise": 0, "batch_seconds": 4, "nj": 1}
FIRST = [
    "train-nnet",
    "--width",
    "32",
    "--layers",
    "2",
    "--num-epochs",
    "3",
    "--nj",
    "1",
    *INPUTS[:3],
]
SECOND = ["train", "--init", "nnet", "--num-iters", "2", "--nj", "1", *INPUTS]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    home = shutil.copytree(
        TINY, tmp_path_factory.mktemp("networks") / "tiny", ignore=shutil.ignore_patterns("work")
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        return home, km.train_nnet(*INPUTS[:3], "nnet", **DEV, **SMALL, num_epochs=8)


@pytest.fixture
def nnet(trained, tiny):
    """A copy of the tiny experiment with a network in `nnet`, and the result of its training."""
    shutil.copytree(trained[0] / "nnet", "nnet")
    return trained[1]


def weights(exp):
    return load_file(Path(exp, "final.safetensors"))


def assert_same(first, second, tolerance=0):
    for (name, ours), (_, theirs) in zip(
        sorted(weights(first).items()), sorted(weights(second).items()), strict=True
    ):
        assert_allclose(ours, theirs, rtol=0, atol=tolerance, err_msg=name)


def test_cross_entropy_learns_and_the_best_of_the_last_epochs_is_chosen(nnet):
    objectives = [line["objective"] for line in nnet.history]
    assert objectives[-1] > objectives[0] + 1
    measured = {line["iteration"]: line["dev"] for line in nnet.history if "dev" in line}
    assert list(measured) == [7, 8]
    assert nnet.iteration == min(measured, key=lambda number: measured[number]["smoothed_errors"])
    assert nnet.final_errors.errors == measured[nnet.iteration]["errors"] < 10
    assert "cross-entropy" in Path("nnet/report.html").read_text()


def test_the_scores_are_log_posteriors_less_log_priors(nnet):
    km.compute_loglikes("data/test", "nnet", "scores.ark", transform_dir="exp/tri3/decode_test")
    lengths = {key: len(x) for key, x in kaldiio.load_scp("data/test/feats.scp").items()}
    for key, scores in kaldiio.load_ark("scores.ark"):
        assert len(scores) == lengths[key]
        assert_allclose(np.exp(scores + weights("nnet")["log_priors"]).sum(axis=1), 1, rtol=1e-4)
    given = km.decode("exp/tri3/graph", "data/test", "nnet/given", loglikes="scores.ark")
    plain = km.decode(
        "exp/tri3/graph", "data/test", "nnet/plain", transform_dir="exp/tri3/decode_test"
    )
    assert given.hypotheses == plain.hypotheses


@pytest.mark.parametrize("frames", [1, 2, 9, 10, 11])
@pytest.mark.parametrize("stride", [1, 2, 3, 4])
def test_each_frame_is_scored_in_the_middle_of_a_row(stride, frames):
    class Middles(torch.nn.Module):
        def forward(self, features, lengths):
            whole = torch.nn.functional.pad(features, (0, 0, 0, -features.shape[1] % stride))
            return whole[:, stride // 2 :: stride]

    module = ScoringModule(NetworkConfig("tdnn", {"width": 1, "subsampling": stride}, 5, 5, None))
    module.layers = Middles()
    inputs = np.random.default_rng(0).standard_normal((frames, 5), np.float32)
    assert_allclose(module.score(inputs), torch.tensor(inputs).log_softmax(-1), atol=1e-6)


def test_a_network_adapts_with_the_gmms_and_aligns_much_as_they_do(nnet):
    ours, theirs = (
        km.align("data/train", "data/lang", exp, f"{exp}_again", nj=1)
        for exp in ("nnet", "exp/tri3")
    )
    assert Path("nnet_again/trans.1").read_bytes() == Path("exp/tri3_again/trans.1").read_bytes()
    starts = [
        [start for row in found.words.values() for _, start, _ in row] for found in (ours, theirs)
    ]
    assert 0 < np.abs(np.subtract(*starts)).mean() < 0.03
    # Its alignments carry it along, as a GMM's do.
    assert km.info("nnet_again") == km.info("nnet/final.mdl") == km.info("nnet/final.safetensors")
    assert (
        km.train(*INPUTS[:2], "nnet_again", INPUTS[3], "out", num_iters=0).model.suffix
        == ".safetensors"
    )


@pytest.mark.parametrize(
    "criterion", [n for n, kind in BUILT_IN_CRITERIA.items() if not kind.needs_gmms]
)
def test_each_criterion_raises_its_objective(criterion, nnet):
    # At this scale, competitors are near. An iteration is one step, without noise.
    options = {
        "init": "nnet",
        "criterion": criterion,
        "acwt": 0.03,
        "augment": 0,
        "ml_weight": 0,
        "nj": 1,
    }
    still = km.train(
        *INPUTS,
        "still",
        **options,
        batch_seconds=99,
        num_iters=2,
        learning_rate=0.002,
        cache_dir="cache",
    )
    assert still.history[1]["objective"] > still.history[0]["objective"]


@pytest.mark.parametrize("competitors", ["lattice", "kept"])
def test_the_other_competitors_and_a_strangers_criterion(competitors, nnet):
    class Stranger(km.Criterion):
        name = "stranger"

        def support(self, space):
            return space.competitors(2)

        def objective(self, space):
            return (space.margin() - 30).clip(high=0)

    options = {"criterion": Stranger(), "competitors": competitors, "augment": 0, "ml_weight": 0}
    first, second = km.train(*INPUTS, "out", init="nnet", **options, num_iters=2, nj=1).history
    assert second["objective"] > first["objective"]


def test_a_criterion_that_reads_gaussians_is_refused_with_the_reason(nnet, cli):
    class Curious(km.Criterion):
        name = "curious"

        def objective(self, space):
            return km.Score(space.model.dim)

    with pytest.raises(km.InputError, match="reads the model's Gaussians, and a network has none"):
        km.train(*INPUTS, "curious", init="nnet", criterion=Curious())
    for flags, message in (
        (["--criterion", "lme"], "lme is refused for a network: it needs a GMM-HMM"),
        (["--optimizer", "ebw"], "ebw is refused for a network"),
        (["--pull", 1], "--pull is not an option of a network"),
        (["--device", "abacus"], "--device abacus cannot be used"),
    ):
        assert message in cli.error(*SECOND, *flags, "out")
    assert not Path("out").exists()


def test_kept_competitors_stay_within_their_budget_and_keep_the_best_rival(nnet):
    sizes, margins = {}, {}
    for budget in (0, 30):
        km.train(
            *INPUTS,
            f"out{budget}",
            init="nnet",
            acwt=0.03,
            boost=0,
            competitors="kept",
            max_disk=budget,
            num_iters=0,
            cache_dir=f"c{budget}",
        )
        sizes[budget] = sum(
            file.stat().st_size for file in Path(f"c{budget}").glob("competitors/*.bin")
        )
        margins[budget] = json.loads(Path(f"out{budget}/diagnostics.json").read_text())[
            "margins_after"
        ]
    assert 0.6 < sizes[30] / (30e6 * 5914 / 360_000) < 1 < sizes[0] / sizes[30] / 3
    assert margins[30][:10] == margins[0][:10]


@pytest.mark.parametrize("command", [FIRST, SECOND], ids=["cross-entropy", "criterion"])
def test_a_killed_run_goes_on_to_the_same_model(command, nnet, cli):
    cli(*command, "whole")
    suicide = [sys.executable, "-c", SUICIDE, *command, "cut", "9", "checkpoints/2.npz"]
    assert subprocess.run(suicide, capture_output=True).returncode == -9
    assert "Going on from iteration 1" in cli(*command, "cut").err
    assert_same("cut", "whole")


@pytest.mark.parametrize(
    "command", [FIRST, [*SECOND, "--criterion", "slme"]], ids=["cross-entropy", "criterion"]
)
def test_two_processes_give_the_model_of_one(command, nnet, cli):
    alone = cli(*command, "one").out
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    meeting = [
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    ]
    done = subprocess.run(
        [*torchrun, *meeting, "-m", "kaldi_margin", *command, "two"],
        env=ENVIRONMENT | {"GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (0, alone.replace("one/", "two/")), done.stderr
    assert_same("one", "two", 1e-3)


def test_a_full_disk_loses_no_epoch(nnet, cli):
    cli(*SECOND, "--cache-dir", "cache", "--num-iters", 1, "out")
    size = Path("out/final.safetensors").stat().st_size + 1000
    full = subprocess.run(
        [*PROGRAM, *SECOND, "--cache-dir", "cache", "out"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
    )
    assert (full.returncode, "Traceback" in full.stderr) == (1, False)
    assert "checkpoints/2.npz: cannot write" in full.stderr
    assert "Going on from iteration 1" in cli(*SECOND, "out").err


@dataclass(frozen=True)
class Faulty(km.Architecture):
    name = "faulty"
    fault: str = "none"

    def build(self, dim, num_pdfs):
        fault = self.fault

        class Layers(torch.nn.Linear):
            def forward(self, features, lengths):
                logits = super().forward(features)
                if fault == "nan" and Path("out/checkpoints/1.npz").exists():
                    return logits * torch.nan
                return {"short": logits[:, 1:], "raise": None}.get(fault, logits) + 0

        return Layers(dim, num_pdfs)


@pytest.mark.parametrize(
    ("fault", "kind", "message", "kept"),
    [
        ("nan", km.Error, "the loss became NaN or infinite in iteration 2", 2),
        ("short", km.PluginError, "architecture faulty gave an output of shape", 1),
        ("raise", km.PluginError, "architecture faulty failed: TypeError", 1),
    ],
)
def test_a_network_that_fails_loses_no_epoch(fault, kind, message, kept, tiny):
    with pytest.raises(kind, match=message):
        km.train_nnet(*INPUTS[:3], "out", architecture=Faulty(fault), num_epochs=3, nj=1)
    assert len(list(Path("out/checkpoints").glob("[0-9]*"))) == kept
    with pytest.raises(km.InputError, match=r"final\.safetensors, which training writes when"):
        km.decode("exp/tri3/graph", "data/test", "out/decode")


def test_files_and_features_that_do_not_fit_are_named(nnet, cli):
    decode = (
        "decode",
        "--transform-dir",
        "exp/tri3/decode_test",
        "exp/tri3/graph",
        "data/test",
        "nnet/decode",
    )
    assert "holds a network, where a GMM" in cli.error("train-sat", 9, 9, *INPUTS[:2], "nnet", "x")
    assert "comes from another tree" in cli.error("train", "--init", "nnet", *directories(), "x")
    Path("nnet/final.mat").unlink()
    assert "does not fit" in cli.error(*decode)
    Path("nnet/final.safetensors").write_bytes(Path("nnet/final.safetensors").read_bytes()[:-9])
    assert "final.safetensors: not a kaldi-margin network file" in cli.error(*decode)


def test_a_network_and_a_gmm_never_share_a_directory(nnet, cli):
    gmm = "train", "--num-iters", 0, *INPUTS, "nnet"
    assert "nnet holds a network" in cli.error(*gmm)
    cli(*gmm, "--stage", 0)
    assert "nnet holds a GMM" in cli.error(*FIRST, "nnet")
    assert km.info("nnet")["kind"] == "GMM model"


def test_compare_takes_a_network(nnet):
    options = {"methods": ["mmi", "large-margin"], "vary": "criterion", "num_iters": 1, "nj": 1}
    results = km.compare(*INPUTS, "out", **DEV, init="nnet", **options)
    assert [row.dev.words for row in results.rows] == [28] * 3
    assert results.held["optimizer"] == "muon"


@pytest.mark.parametrize(("criterion", "kind"), [("mmi", "chain model"), ("mce", "network")])
def test_the_recipe_goes_on_to_a_network_which_then_transcribes(
    criterion, kind, tiny, cli, monkeypatch
):
    monkeypatch.setattr("kaldi_margin.models.network_options._EPOCHS", 2)
    run = [
        "run",
        "--nj",
        1,
        "--train",
        "corpus/train",
        "--test",
        "corpus/test",
        "--totgauss",
        100,
        "--num-iters",
        1,
        f"--criterion={criterion}",
        "out",
    ]
    table = cli(*run, "--nnet", "true").out
    assert [line.split()[0] for line in table.splitlines()[1:5]] == [
        "ml",
        "final",
        "nnet",
        "nnet_final",
    ]
    assert [km.info(f"out/{name}")["kind"] for name in ("final", "nnet_final")] == [
        "GMM model",
        kind,
    ]
    assert "Making" not in cli(*run, "--nnet", "true").err
    shutil.rmtree("out/final")
    files = [
        f"corpus/audio/{key}.flac" for key in km.read_transcripts("corpus/test/text") if key < "m3"
    ]
    heard = km.transcribe("out", *files, one_speaker=True).words
    decoded = km.read_transcripts("out/nnet_final/decode_test/hyp.txt")
    assert all([w for w, _, _ in heard[file]] == decoded[Path(file).stem] for file in files)


def test_without_torch_gmms_work_and_networks_name_their_extra(nnet):
    decode = ["decode", "exp/tri3/graph", "data/test", "nnet/decode"]
    script = f"""
import sys
sys.modules.update(torch=None, safetensors=None, transformers=None)
from kaldi_margin.cli.main import execute
print(execute({["train", "--num-iters", "1", *INPUTS, "gmm"]}), execute(["train-nnet", "--help"]))
for command in {[[*FIRST, "out"], [*SECOND, "out"], decode]}:
    assert execute(command) == 1
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.endswith("0 0\n")
    assert done.stderr.count('pip install ".[nnet]"') == 3
