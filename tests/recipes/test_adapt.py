"""`adapt` and `update` on the tiny chain model. Stock Vosk and Kaldi judge what they write."""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_margin as km
from chains import (
    TEST,
    TRAIN,
    VOSK,
    contents,
    heard_by_vosk,
    kaldi,
    laid_out,
    needs_kaldi,
    recordings,
    table,
)
from helpers import TINY
from kaldi_margin.models.chain import ChainModel

QUICK = {"learning_rate": 0.02, "batch_seconds": 4.0, "num_iters": 3, "keep_old": 0.0}


def errors(heard, folder):
    said = {key: (folder / f"{key}.txt").read_text().split() for key in heard}
    return km.score(said, heard)[0].errors


@pytest.fixture(scope="module")
def speech(tmp_path_factory):
    """Folders of recordings whose voices are deeper than any that the model knows."""
    home = tmp_path_factory.mktemp("speech")
    for data in (TRAIN, TEST):
        recordings(data, home, slower=1.2)
    return home


@pytest.fixture(scope="module")
def adapted(speech, tmp_path_factory):
    exp = tmp_path_factory.mktemp("adapted")
    return exp, km.adapt(VOSK, exp, train=speech / "train", dev=speech / "test", **QUICK)


def test_stock_vosk_has_the_errors_that_are_printed_and_fewer_than_before(adapted, speech):
    exp, results = adapted
    before, after = (
        errors(heard_by_vosk(model, speech / "test"), speech / "test")
        for model in (VOSK, exp / "final")
    )
    assert [row.dev.errors for row in results.rows] == [before, after]
    assert after <= before / 2
    assert before >= 6
    assert (exp / "RESULTS").read_text() == f"{results}\n"
    assert "Errors are in words" in str(results)
    assert "<svg" in (exp / "report.html").read_text()


def test_only_the_network_changes(adapted):
    old, new = contents(VOSK), contents(adapted[0] / "final")
    assert old.keys() == new.keys()
    assert [name for name in old if old[name] != new[name]] == ["am/final.mdl"]


@needs_kaldi
def test_kaldi_decodes_with_the_result(adapted, speech, tmp_path, monkeypatch):
    model, folder = laid_out("hclg", tmp_path), speech / "test"
    monkeypatch.chdir(model)
    Path("wav.scp").write_text("".join(f"{f.stem} {f}\n" for f in sorted(folder.glob("*.wav"))))
    Path("ivector.conf").write_text(
        "--splice-config=ivector/splice.conf\n--cmvn-config=ivector/online_cmvn.conf\n"
        "--lda-matrix=ivector/final.mat\n--global-cmvn-stats=ivector/global_cmvn.stats\n"
        "--diag-ubm=ivector/final.dubm\n--ivector-extractor=ivector/final.ie\n--max-count=100\n"
    )
    names = {n: word for word, n in table(Path("graph/words.txt")).items()}

    def count(network):
        best = kaldi(
            "online2-wav-nnet3-latgen-faster --config=conf/model.conf --mfcc-config=conf/mfcc.conf "
            f"--ivector-extraction-config=ivector.conf {network} graph/HCLG.fst "
            "'ark:awk \"{print \\$1, \\$1}\" wav.scp |' scp:wav.scp ark:- "
            "| lattice-best-path ark:- ark,t:-"
        )
        rows = [line.split() for line in best.splitlines()]
        assert len(rows) == 12
        return errors({key: [names[n] for n in words] for key, *words in rows}, folder)

    assert count(adapted[0] / "final/am/final.mdl") <= count("am/final.mdl") / 2


def test_a_run_that_was_cut_short_ends_with_the_same_model(adapted, speech, tmp_path):
    @dataclass(frozen=True)
    class Failing(km.Criterion):
        name = "failing"

        def objective(self, space):
            raise KeyboardInterrupt

    exp = Path(shutil.copytree(adapted[0], tmp_path / "moved"))
    sets = {"train": speech / "train", "dev": speech / "test"}
    results = km.adapt(VOSK, exp, **sets, **QUICK, stage=1, nj=1)
    assert contents(exp / "final") == contents(adapted[0] / "final")
    assert results.rows == adapted[1].rows
    with pytest.raises(KeyboardInterrupt):
        km.adapt(VOSK, exp, **sets, criterion=Failing(), stage=0)
    assert contents(exp / "final") == contents(adapted[0] / "final")


def test_torchrun_trains_the_same_model(adapted, speech, tmp_path):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in QUICK.items()]
    launch = "-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone"
    sets = "--train", speech / "train", "--dev", speech / "test"
    command = [*launch, "--local-addr=127.0.0.1", "-m", "kaldi_margin", "adapt", *sets, *flags]
    done = subprocess.run([sys.executable, *command, VOSK, tmp_path], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    one, two = (ChainModel.read(exp / "final/am/final.mdl") for exp in (adapted[0], tmp_path))
    for name, array in one.weights.items():
        np.testing.assert_allclose(two.weights[name], array, atol=1e-3)


@dataclass(frozen=True)
class Harmful(km.Criterion):
    """A stranger's, which favours the wrong paths."""

    name = "harmful"

    def objective(self, space):
        return space.log_sum() - space.reference_sum()


def test_a_worse_model_is_never_handed_back(tiny):
    before = contents(Path("exp/vosk"))
    results = km.adapt("exp/vosk", "out", train="corpus/train", criterion=Harmful(), **QUICK)
    trained = json.loads(Path("out/metrics.jsonl").read_text().splitlines()[-1])
    assert trained["dev"]["errors"] > results.rows[0].dev.errors == results.rows[1].dev.errors
    assert contents(Path("out/final")) == contents(Path("exp/vosk")) == before
    assert "has the old network" in str(results)


@pytest.mark.parametrize("criterion", ["mmi", "smbr"])
def test_other_criteria_train_a_model_in_kaldis_directories(criterion, speech, tmp_path):
    model = laid_out("kaldi", tmp_path)
    sets = {"train": speech / "train", "test": speech / "test"}
    before, after = km.adapt(model, tmp_path / "exp", **sets, criterion=criterion, **QUICK).rows
    assert after.test.errors < before.test.errors
    assert contents(tmp_path / "exp/final").keys() == contents(model).keys()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--criterion mce exp/vosk out", "criterion mce is refused here: it needs word strings"),
        ("--max hard exp/vosk out", "it needs word strings"),
        ("exp/vosk exp/vosk/out", "overlaps exp/vosk, which must not change"),
        ("exp/mono out", "final.mdl"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(arguments, cause, tiny, cli):
    assert cause in cli.error("adapt", "--train", "corpus/train", *arguments.split())
    assert not Path(arguments.split()[-1]).exists()


def test_little_speech_keeps_most_of_the_old_weights(speech, tmp_path):
    sets = {"train": speech / "train", "dev": speech / "test"}
    km.adapt(VOSK, tmp_path / "usual", **sets)
    km.adapt(VOSK, tmp_path / "all", **sets, keep_old=0)
    files = VOSK / "am/final.mdl", tmp_path / "usual/1.mdl", tmp_path / "all/1.mdl"
    old, usual, whole = (ChainModel.read(f).weights["first.affine/LinearParams"] for f in files)
    assert np.abs(whole - old).max() > 1e-4
    np.testing.assert_allclose(usual - old, (whole - old) / 4, atol=1e-6)


def test_one_long_recording_is_divided_and_gives_its_own_dev_set(tmp_path):
    said = table(TRAIN / "text")
    parts = [soundfile.read(TINY / f"corpus/audio/{key}.flac")[0] for key in said]
    (folder := tmp_path / "long").mkdir()
    joined = np.concatenate([np.pad(own, 2400, "reflect") for own in parts])
    soundfile.write(folder / "a.wav", joined, 8000)
    (folder / "a.txt").write_text(" ".join(said.values()))
    before, _ = km.adapt(VOSK, tmp_path / "exp", train=folder, num_iters=1).rows
    trained = json.loads((tmp_path / "exp/metrics.jsonl").read_text().splitlines()[-1])
    assert trained["utterances"] >= 8
    assert before.dev.words >= 5
    assert before.dev.errors <= before.dev.words / 3


@pytest.mark.parametrize("order", ["km.mkgraph; import vosk", "import vosk; km.mkgraph"])
def test_a_program_may_use_both_vosk_and_our_graphs(order):
    program = f"import kaldi_margin as km; {order}; vosk.Model({str(VOSK)!r})"
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
