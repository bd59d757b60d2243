"""Trees, LDA, MLLT and SAT as commands, and what they do with bad input."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kaldi_margin as km
from helpers import SUICIDE, edit_text
from kaldi_margin.alignment.experiment import Experiment
from readers import read_alignments, read_model, read_transforms

INPUTS = ["data/train", "data/lang", "exp/mono_ali"]
QUICK = ["--num-iters", 5, "--realign-iters", 3]


def errors(exp):
    km.mkgraph("data/lang", exp, f"{exp}/graph")
    return km.decode(f"{exp}/graph", "data/test", f"{exp}/decode").errors.errors


def test_each_stage_starts_from_the_last_and_decodes(tiny, cli):
    cli("train-deltas", *QUICK, 90, 150, *INPUTS, "tri1")
    cli("train-lda-mllt", *QUICK, "--dim", 20, 90, 150, *INPUTS[:2], "tri1", "tri2")
    cli("train-sat", *QUICK, 90, 150, *INPUTS[:2], "tri2", "tri3")
    for exp in ("tri1", "tri2", "tri3"):
        assert 1.5 * 20 < km.info(f"{exp}/tree")["pdfs"] <= 90  # There are 20 roots.
        assert errors(exp) <= 4  # of 28 words; Kaldi's systems have 2 and 3
    assert km.info("tri3/final.mat") == {"kind": "matrix", "rows": 20, "columns": 117}
    assert km.info("tri3/full.mat")["rows"] == 117
    assert km.info("tri3/final.alimdl") == km.info("tri3/final.mdl")
    assert read_transforms(Path("tri3")).keys() == set(km.open_data("data/train").speakers.values())
    cli("train-deltas", *QUICK, 90, 150, *INPUTS, "tri3")
    assert not {"final.mat", "final.alimdl", "trans.1", "full.mat"} & {
        p.name for p in Path("tri3").iterdir()
    }


@pytest.mark.parametrize(
    "context", ["", "--context-width=2", "--context-width=5 --central-position=2"]
)
def test_converted_alignments_keep_their_phones_and_states_and_lie_in_the_graph(context, tiny):
    km.train_deltas(90, 90, *INPUTS, "out", num_iters=1, context_opts=context)
    old, new = (read_model(f"{exp}/final.mdl").transitions for exp in (INPUTS[2], "out"))
    before, after = read_alignments(INPUTS[2]), read_alignments("out")
    experiment = Experiment(*INPUTS[:2], "out", None)
    for key in before:
        for table in ("phone", "hmm_state", "target"):
            assert np.array_equal(getattr(old, table)[before[key]], getattr(new, table)[after[key]])
        graph = experiment.transcript_compiler(experiment.transcripts[key], new.costs(0.1))
        assert graph.path_cost(after[key], np.int32([])) < np.inf


def test_sat_goes_on_after_a_kill_and_runs_on_an_executor(tiny, cli):
    train = [*map(str, ["train-sat", "--nj", 2, *QUICK, 80, 120, *INPUTS])]
    cli(*train, "whole")
    command = [sys.executable, "-c", SUICIDE, *train, "cut", "9", "checkpoints/4.npz"]
    assert subprocess.run(command, capture_output=True).returncode == -9
    assert "Going on from iteration 3" in cli(*train, "cut").err
    with ThreadPoolExecutor(1) as executor:
        km.train_sat(
            80, 120, *INPUTS, "jobs", num_iters=5, realign_iters="3", nj=2, executor=executor
        )
    for name in ("final.mdl", "final.alimdl", "trans.1"):
        assert len({Path(exp, name).read_bytes() for exp in ("whole", "cut", "jobs")}) == 1


def test_lda_and_mllt_run_through_job_files(tiny):
    options = {"num_iters": 2, "dim": 10, "nj": 2}
    km.train_lda_mllt(80, 80, *INPUTS, "here", **options)
    with ThreadPoolExecutor(1) as executor:
        km.train_lda_mllt(80, 80, *INPUTS, "jobs", executor=executor, **options)
    assert Path("here/final.mat").read_bytes() == Path("jobs/final.mat").read_bytes()


def test_too_many_leaves_and_dimensions_are_cut_down_and_said(tiny, cli):
    log = cli("train-lda-mllt", *QUICK, "--dim", 500, 5000, 9000, *INPUTS, "out").err
    assert "of the 5000 leaves" in log
    assert "so --dim 500 is lowered" in log
    assert km.info("out/final.mdl")["dimension"] == 117


def test_a_phone_that_is_never_seen_still_has_a_model(tiny, cli):
    texts = km.read_transcripts("data/train/text")
    Path("data/train/text").write_text(
        "".join(f"{k} {' '.join(t)}\n" for k, t in texts.items() if "TWO" not in t)
    )
    assert (
        "no frame aligned"
        in cli("train-deltas", *QUICK, "--max-skipped", 0.5, 90, 150, *INPUTS, "out").err
    )
    assert errors("out") < 14


def test_a_singular_covariance_is_smoothed_and_said(tiny, caplog):
    data = km.open_data("data/train")
    doubled = replace(data, cmvn=None, features=lambda key: np.tile(data.features(key)[:, :6], 2))
    km.train_lda_mllt(80, 100, doubled, *INPUTS[1:], "out", num_iters=3, dim=100)
    assert "covariance is singular" in caplog.text
    assert read_model("out/final.mdl").gmms.dim == 100


def test_alignments_of_other_phones_or_features_are_refused(tiny, cli):
    assert "holds the inputs" in cli.error("train-sat", 90, 150, *INPUTS, INPUTS[2])
    data = km.open_data("data/train")
    halved = replace(data, features=lambda key: data.features(key)[::2])
    with pytest.raises(km.InputError, match="alignment and features that differ in length"):
        km.train_deltas(90, 150, halved, *INPUTS[1:], "out")
    edit_text("data/lang/topo", "<Transition> 1 0.25", "<Transition> 2 0.25")
    assert "other phones or HMMs" in cli.error("train-deltas", 90, 150, *INPUTS, "out")
