"""A second run in a directory gives what a fresh one gives, or leaves the first one whole."""

import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kaldi_margin as km
from helpers import directories, fail_at, unzipped
from kaldi_margin.cli.main import execute

TRAIN = "train --nj 1 --num-iters"
MONO, TRI = " ".join(directories()), " ".join(directories("tri3"))
LABELS = "data/train data/lang exp/mono_ali"
RUN = "run --nj 1 --num-iters 1 --totgauss 100 --train corpus/train"
# For each kind of directory, commands that write one, with other inputs or options.
COMMANDS = {
    "data": [
        "prepare-data corpus/test",
        "prepare-data --mfcc-config conf/mfcc.conf corpus/train",
        "prepare-data data/test",
    ],
    "lang": [
        "prepare-lang corpus/lexicon.txt",
        "prepare-lang --position-dependent-phones true --grammar isolated corpus/lexicon.txt",
        "prepare-lang corpus/test",
    ],
    "graph": ["mkgraph data/lang exp/mono", "mkgraph data/lang exp/tri3"],
    "ml": [
        "train-ml --nj 2 --num-iters 1 --totgauss 70 data/test data/lang",
        "train-deltas --nj 1 --num-iters 1 70 80 data/train data/lang exp/mono_ali",
        "train-sat --nj 3 --num-iters 2 70 80 data/train data/lang exp/tri3_ali",
    ],
    "ali": [
        "align --nj 2 data/test data/lang exp/tri3",
        "align --nj 1 data/test data/lang exp/mono",
    ],
    "denlats": [
        "make-denlats --nj 2 data/test data/lang exp/tri3",
        "make-denlats --nj 1 data/test data/lang exp/mono",
        "make-denlats --lattices false data/test data/lang exp/mono",
    ],
    "decode": [
        "decode exp/tri3/graph data/test",
        "decode --transform-dir exp/tri3/decode_test --lm-weights 7 exp/tri3/graph data/test",
        "decode --lattices false exp/mono/graph corpus/test",
    ],
    "phones": [
        f"train-phones --nj 1 --tune false --stage 0 --num-iters 1 --init segments {LABELS}",
        f"train-phones --nj 1 --tune false --stage 0 --num-iters 0 --states 1 {LABELS}",
    ],
    "train": [
        f"{TRAIN} 2 {MONO}",
        f"{TRAIN} 1 {MONO}",
        f"{TRAIN} 1 --boost 0.1 {MONO}",
        f"{TRAIN} 1 --stage 0 --criterion mmi {TRI}",
        f"{TRAIN} 1 --stage 0 --start-from mmi {MONO}",
        f"{TRAIN} 0 --stage 0 {MONO}",
    ],
}
# These hold times, or say how the work was divided, or save time after a failure.
UNSTEADY = {
    ".kaldi-margin",
    ".lock",
    "num_jobs",
    "metrics.jsonl",
    "report.html",
    "checkpoints",
    "cache",
}


def status(command, out):
    return execute([*command.split(), str(out), "--quiet"])


def contents(out):
    files = (path for path in Path(out).rglob("*") if path.is_file())
    return {
        str(path.relative_to(out)): unzipped(path).replace(bytes(Path(out).absolute()), b"")
        for path in files
        if UNSTEADY.isdisjoint(path.parts)
    }


@pytest.mark.parametrize("kind", COMMANDS)
def test_a_second_run_is_a_fresh_one_or_is_refused(kind, tiny):
    fresh = {}
    for command in COMMANDS[kind]:
        fresh[command] = Path(tempfile.mkdtemp(dir=tiny))
        assert status(command, fresh[command]) == 0

    @settings(max_examples=8)
    @example(COMMANDS[kind][:2])
    @given(st.permutations(COMMANDS[kind]))
    def check(commands):
        first, second, *_ = commands
        out = shutil.copytree(fresh[first], tempfile.mkdtemp(dir=tiny), dirs_exist_ok=True)
        is_refused = status(second, out) != 0
        assert not is_refused or (kind == "train" and "--stage" not in second)
        assert contents(out) == contents(fresh[first if is_refused else second])

    check()


def test_a_replacement_that_fails_leaves_the_earlier_run_and_goes_on_later(tiny, monkeypatch, cli):
    second = f"{TRAIN} 2 --criterion mmi {TRI}"
    assert status(f"{TRAIN} 1 {MONO}", "out") == status(second, "fresh") == 0
    before = contents("out")
    with monkeypatch.context() as patch:
        fail_at("2.mdl", patch)
        assert status(f"{second} --stage 0", "out") == 1
    assert {k: v for k, v in contents("out").items() if not k.startswith(".")} == before
    assert "Going on from iteration 1" in cli(*second.split(), "out").err
    assert contents("out") == contents("fresh")


def test_run_keeps_its_recognizer_until_the_next_is_whole(tiny, monkeypatch, caplog):
    def heard(exp):
        return km.transcribe(exp, "corpus/audio/m3-4.flac").words

    assert status(f"{RUN} --test corpus/test --lexicon corpus/lexicon.txt", "out") == 0
    before = heard("out")
    with monkeypatch.context() as patch:
        fail_at("1.mdl", patch)
        assert status(RUN, "out") == 1
    assert heard("out") == before
    assert "the one before it is used" in caplog.text
    assert status(RUN, "out") == status(RUN, "fresh") == 0
    assert heard("out") == heard("fresh") != before
    for name in ("final", "ml", "lang"):
        assert contents(f"out/{name}") == contents(f"fresh/{name}")
    shutil.rmtree("out/final")
    with pytest.raises(km.InputError, match="not a directory that `run` has finished"):
        heard("out")
