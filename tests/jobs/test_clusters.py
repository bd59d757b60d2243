"""Threads, --cmd and executors give one model, also when a job is lost."""

import multiprocessing
import os
import shutil
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import ROOT, directories, edit_text
from kaldi_margin_plugins.criteria.mmi import Mmi

# Behaves as run.pl does. A file named lose.N costs job N one attempt for each of its bytes.
LAUNCHER = f"""#!{sys.executable}
import pathlib, subprocess, sys
first, last = map(int, sys.argv[1].removeprefix("JOB=").split(":"))
print(f"{{first}}:{{last}}", file=open("rounds", "a"), flush=True)
jobs = []
for number in range(first, last + 1):
    losses = pathlib.Path(f"lose.{{number}}")
    if losses.exists() and losses.read_text():
        losses.write_text(losses.read_text()[1:])
    else:
        command = " ".join(sys.argv[3:]).replace("JOB", str(number))
        jobs.append(subprocess.Popen(command, shell=True))
sys.exit(max([job.wait() for job in jobs], default=1))
"""
MMI = ["train", "--criterion", "mmi", "--boost", 0.1, "--num-iters", 1, "--nj", 2, *directories()]
ML = ["train-ml", "--totgauss", 100, "--num-iters", 2, "--nj", 2, "data/train", "data/lang"]


def same_model(first, second):
    return Path(first, "final.mdl").read_bytes() == Path(second, "final.mdl").read_bytes()


@pytest.fixture
def launcher(tiny):
    Path("launch").write_text(LAUNCHER)
    Path("launch").chmod(0o755)
    return ["--cmd", "./launch"]


def test_cmd_retries_a_lost_job(launcher, cli):
    cli(*MMI, "threads")
    Path("lose.2").write_text("x")
    assert "Job 2 was lost" in cli(*MMI, *launcher, "jobs").err
    assert same_model("threads", "jobs")


def test_ml_training_runs_through_cmd(launcher, cli):
    cli(*ML, "threads")
    Path("lose.1").write_text("x")
    assert "Job 1 was lost" in cli(*ML, *launcher, "jobs").err
    assert same_model("threads", "jobs")


def test_the_default_method_sends_out_its_search_but_no_minibatch(launcher, cli):
    train = ["train", "--num-iters", 2, "--batch-size", 4, "--max-drift", 99, "--nj", 2]
    cli(*train, *directories(), "threads")
    Path("lose.2").write_text("x")
    assert "Job 2 was lost" in cli(*train, *launcher, *directories(), "jobs").err
    assert Path("rounds").read_text().split() == ["1:2", "2:2", "1:2"]  # search, again, report
    assert same_model("threads", "jobs")


def test_a_job_that_stays_lost_fails_the_iteration(launcher, cli):
    Path("lose.1").write_text("xxx")
    assert "job 1 failed 3 times" in cli.error(*MMI, *launcher, "jobs")
    assert not Path("jobs/1.mdl").exists()


def test_cmd_refuses_what_a_shell_would_misread(launcher, cli):
    assert "paste it into a shell" in cli.error(*MMI, *launcher, "a;b")
    assert "no such program" in cli.error(*MMI, "--cmd", "missing.pl", "out")


@pytest.mark.parametrize("criterion", ["large-margin", "lme"])
def test_an_executor_takes_the_same_steps(criterion, tiny):
    options = {"criterion": criterion, "num_iters": 1, "nj": 2}
    km.train(*directories(), "threads", **options)
    with ThreadPoolExecutor(2) as executor:
        km.train(*directories(), "executor", executor=executor, **options)
    assert same_model("threads", "executor")


@dataclass(frozen=True)
class Fatal(Mmi):
    """Kills the first worker that meets one utterance."""

    fuse: str = ""

    def objective(self, space):
        if space.key == "f2-3" and os.path.exists(self.fuse):
            os.remove(self.fuse)
            os.kill(os.getpid(), signal.SIGKILL)
        return super().objective(space)


def test_dask_with_a_worker_killed(tiny, cli, monkeypatch):
    distributed = pytest.importorskip("distributed")
    for folder in ("tests", "tests/jobs"):
        monkeypatch.setenv("PYTHONPATH", str(ROOT / folder), prepend=os.pathsep)
    cli(*MMI, "threads")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        cli(*MMI, "--scheduler", cluster.scheduler_address, "dask")
        cli(*ML, "--scheduler", cluster.scheduler_address, "ml_dask")
        (fuse := tiny / "fuse").touch()
        with distributed.Client(cluster) as client:
            criterion, executor = Fatal(boost=0.1, fuse=str(fuse)), client.get_executor(pure=False)
            km.train(
                *directories(), "killed", criterion=criterion, num_iters=1, nj=2, executor=executor
            )
    cli(*ML, "ml")
    assert same_model("ml", "ml_dask")
    assert not fuse.exists()
    assert same_model("threads", "dask")
    assert same_model("threads", "killed")


def files(directory):
    found = (path for path in Path(directory).rglob("*") if path.is_file())
    return {
        str(path.relative_to(directory)): path.read_bytes().replace(directory.encode(), b"")
        for path in found
        if not path.name.startswith(".")
    }


@pytest.mark.parametrize(
    "command",
    [
        ["prepare-data", "corpus/test"],
        ["align", "data/train", "data/lang", "exp/tri3"],
        ["make-denlats", "data/test", "data/lang", "exp/mono"],
        ["decode", "exp/tri3/graph", "data/train"],
    ],
    ids=lambda command: command[0],
)
def test_each_step_writes_the_same_files_through_cmd(command, launcher, cli):
    cli(*command, "--nj", 2, "by_threads")
    Path("lose.2").write_text("x")
    assert "Job 2 was lost" in cli(*command, "--nj", 2, *launcher, "by_jobs").err
    assert files("by_jobs") == files("by_threads")


def test_data_that_has_no_path_travels_with_the_jobs(tiny):
    km.decode("exp/tri3/graph", "data/train", "by_threads", nj=2)
    data = km.open_data("data/train")
    stored = {key: data.features(key) for key in data.speakers}
    statistics = {speaker: data.cmvn(speaker) for speaker in data.speakers.values()}
    data = replace(data, features=stored.get, cmvn=statistics.get)
    shutil.rmtree("mfcc")
    with ThreadPoolExecutor(2) as executor:
        km.decode("exp/tri3/graph", data, "by_jobs", nj=2, executor=executor)
    assert files("by_jobs") == files("by_threads")


def test_a_job_refuses_pipes_if_its_caller_does(tiny, monkeypatch):
    edit_text("corpus/test/wav.scp", "audio/m3-4.flac", "touch ran |")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        executor.submit(int).result()  # The worker starts with pipes allowed.
        monkeypatch.setenv("KALDI_MARGIN_NO_PIPES", "1")
        with pytest.raises(km.InputError, match="pipes are refused"):
            km.prepare_data("corpus/test", "out", executor=executor)
    assert not Path("ran").exists()


def test_the_whole_recipe_on_an_executor_that_loses_jobs(tiny):
    class Lossy(ThreadPoolExecutor):
        submitted = 0

        def submit(self, function, *arguments):
            self.submitted += 1
            return super().submit(int if self.submitted % 7 == 0 else partial(function, *arguments))

    sets = {"train": "corpus/train", "dev": "corpus/test", "test": "corpus/test"}
    options = sets | {"totgauss": 100, "num_iters": 1, "nj": 2}
    km.run("here", **options)
    with Lossy(2) as executor:
        km.run("there", executor=executor, **options)
    assert executor.submitted > 90
    for name in ("ml/final.mdl", "final/final.mdl", "final/decode_test/hyp.txt", "RESULTS"):
        assert Path("there", name).read_bytes() == Path("here", name).read_bytes()
