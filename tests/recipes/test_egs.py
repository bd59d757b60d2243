"""The recipes in egs/, on miniature corpora in each corpus's own layout."""

import json
import os
import subprocess
import sys

import kaldiio
import numpy as np
import pytest
import soundfile

import kaldi_margin as km
from helpers import ENVIRONMENT, ROOT, TINY

EGS = ROOT / "egs"


def recipe(name, *arguments):
    done = subprocess.run(
        [EGS / name / "run.sh", *arguments], env=ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def prepare(name, corpus):
    command = [sys.executable, EGS / name / "local/prepare.py", corpus, corpus / "lists"]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(EGS / "steps")}, check=True)
    return {
        part: km.read_transcripts(corpus / "lists" / part / "text")
        for part in ("train", "dev", "test")
    }


def put(path, content, rate=16000, form="WAV"):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    else:
        soundfile.write(path, content, rate, "PCM_16", format=form)


def test_tiny(tmp_path):
    recipe("tiny", "--work", tmp_path)
    results = (tmp_path / "RESULTS").read_text()
    assert "# test: utterances 12, words 28, speakers 2\n" in results
    assert results.count("%WER") == 2


def test_results_keep_only_finished_stages_on_the_same_data(tmp_path):
    def record(about, *command):
        script = 'set -euo pipefail; . "$0"; here=x work=$1 sets=$1 about=$2; record "${@:3}"'
        arguments = [EGS / "steps/results.sh", tmp_path, about, *command]
        subprocess.run(["bash", "-c", script, *arguments], env=ENVIRONMENT)
        return " ".join((tmp_path / "RESULTS").read_text().partition("Data: ")[2].split())

    assert record("A", "2", "Two", "echo", "b") == "A # Two b"
    assert record("A", "1", "One", "echo", "a") == "A # One a # Two b"
    assert record("A", "1", "One", "false") == "A # One a # Two b"
    assert record("B", "2", "Two", "echo", "c") == "B # Two c"


def test_an4(tmp_path):
    for part, speakers in (("train", ["fash", "fbbh", "mscg2"]), ("test", ["fcaw"])):
        put(tmp_path / f"etc/an4_{part}.fileids", "".join(f"x/{s}/an1-{s}-b\n" for s in speakers))
        put(
            tmp_path / f"etc/an4_{part}.transcription",
            "".join(f"<s> A B </s> (an1-{s}-b)\n" for s in speakers),
        )
    put(tmp_path / "etc/an4.dic", "A  AH\nA(2)  EY\n")
    sets = prepare("an4", tmp_path)
    assert sets["dev"] == {"mscg2-an1": ["A", "B"]}
    assert (list(sets["train"]), list(sets["test"])) == (["fash_-an1", "fbbh_-an1"], ["fcaw_-an1"])


@pytest.mark.parametrize("name", ["an4", "commands"])
def test_the_comparison_follows_from_stage_1(name, tmp_path):
    lines = (TINY / "corpus/train/text").read_text().splitlines(keepends=True)
    if name == "commands":
        lines = [line for line in lines if len(line.split()) == 2]
    train = [line.replace(" ", f"_{n} ", 1) for line in lines[2:10] for n in range(7)]
    for part, own in (("train", train), ("dev", lines[:1]), ("test", lines[1:2])):
        rows = [line.split()[0] for line in own]
        put(tmp_path / part / "text", "".join(own))
        put(tmp_path / part / "utt2spk", "".join(f"{key} {key[:2]}\n" for key in rows))
        audio = (f"{key} {TINY}/corpus/audio/{key.partition('_')[0]}.flac\n" for key in rows)
        put(tmp_path / part / "wav.scp", "".join(audio))
    put(tmp_path / "lexicon.txt", (TINY / "corpus/lexicon.txt").read_text())
    recipe(name, "--work", tmp_path, "--stop-stage", "2", "--methods", "mmi", tmp_path)
    results = (tmp_path / "RESULTS").read_text()
    assert {"final", "mmi"} <= {line.split(" ")[0] for line in results.split("\n")}
    assert "failed" not in results


def test_commands(tmp_path):
    for name in (
        "go/022cd682_nohash_1",
        "yes/0cb74144_nohash_0",
        "up/03401e93_nohash_0",
        "_unknown_/022cd682_nohash_0",
    ):
        put(tmp_path / f"{name}.wav", "")
    sets = prepare("commands", tmp_path)
    assert sets == {
        "train": {"022cd682-go1": ["go"]},
        "dev": {"0cb74144-yes0": ["yes"]},
        "test": {"03401e93-up0": ["up"]},
    }


def test_arabic_digits(tmp_path):
    random = np.random.default_rng(0)
    shapes = random.normal(size=(10, 4, 13)).repeat(3, axis=1)
    for name, speakers in (("Train", 3), ("Test", 1)):
        blocks = shapes.repeat(10 * speakers, axis=0) + random.normal(size=(100 * speakers, 12, 13))
        rows = ("\n".join(" ".join(map(str, row)) for row in block) for block in blocks)
        put(tmp_path / f"{name}_Arabic_Digit.txt", "".join(f"   \n{block}\n" for block in rows))
    options = "--gaussians", "1", "--seeds", "1", "--claims", "cls lme"
    recipe("arabic_digits", "--work", tmp_path, *options, tmp_path)
    assert km.read_transcripts(tmp_path / "data/dev/text")["s03-9-4"] == ["TISA"]
    features = kaldiio.load_scp(str(tmp_path / "data/dev/feats.scp"))
    np.testing.assert_allclose(features["s03-9-4"], blocks[94], rtol=1e-6)
    results = (tmp_path / "RESULTS").read_text()
    assert "# test: utterances 200, words 200, speakers 2\n" in results
    rows = {line.split(" ")[0] for line in results.split("\n")}
    assert {"mmi:cls", "lme", "large-margin"} <= rows
    assert "failed" not in results
    first = tmp_path / "gaussians1/claims/lme/large-margin/start/run.json"
    assert json.loads(first.read_text())["options"]["criterion"] == "mce"
    assert not (tmp_path / "gaussians1/final/start").exists()  # It had --num-iters 0.


def test_tidigits(tmp_path):
    for name in ("train/man/ae/1z9a", "train/woman/ac/ob", "test/man/ah/22a", "train/boy/am/1a"):
        put(tmp_path / f"data/adults/{name}.wav", np.zeros(4000), 20000, "NIST")
    sets = prepare("tidigits", tmp_path)
    assert sets == {
        "dev": {"mae_1z9a": ["one", "zero", "nine"]},
        "train": {"wac_ob": ["oh"]},
        "test": {"mah_22a": ["two", "two"]},
    }
    data = km.prepare_data(
        tmp_path / "lists/test", tmp_path / "out", mfcc_config=EGS / "tidigits/conf/mfcc.conf"
    )
    assert (data / "utt2num_frames").read_text() == "mah_22a 18\n"


def test_timit_from_sphere_files_to_error_rates(tmp_path):
    tones = {"h#": 0, "ao": 300, "q": 300, "bcl": 900, "ux": 2000, "zh": 5000}
    random, time = np.random.default_rng(0), np.arange(3200) / 16000
    for speaker in (
        "TRAIN/DR1/FCJF0",
        "TRAIN/DR2/MARC0",
        "TEST/DR1/FAKS0",
        "TEST/DR1/MDAB0",
        "TEST/DR3/MXXX0",
    ):
        for sentence in ("SA1", "SI1", "SX1", "SX2", "SX3"):
            audio = np.concatenate(
                [0.3 * np.sin(2 * np.pi * tone * time) for tone in tones.values()]
            )
            put(
                tmp_path / f"TIMIT/{speaker}/{sentence}.WAV",
                audio + random.normal(0, 0.01, len(audio)),
                form="NIST",
            )
            marks = "".join(
                f"{3200 * i} {3200 * i + 3200} {phone}\n" for i, phone in enumerate(tones)
            )
            put(tmp_path / f"TIMIT/{speaker}/{sentence}.PHN", marks)
    recipe("timit", "--work", tmp_path, "--stop-stage", "1", tmp_path / "TIMIT")
    data, conf = tmp_path / "data", EGS / "timit/conf"
    texts = {part: km.read_transcripts(data / part / "text") for part in ("train", "dev", "test")}
    assert [len(text) for text in texts.values()] == [8, 4, 4]
    assert texts["test"]["mdab0_si1"] == ["sil", "ao", "vcl", "uw", "zh"]

    maps = {"phone_map": conf / "phone_map.txt", "scoring_map": conf / "scoring_map.txt"}
    km.train_phones(
        data / "train", tmp_path / "lang", data / "labels", tmp_path / "hmm", num_iters=1, **maps
    )
    found = km.decode_phones(tmp_path / "hmm", data / "test", tmp_path / "out", ali=data / "labels")
    assert found.hypotheses["mdab0_si1"] == ["ao", "vcl", "uw", "zh"]
    assert (found.errors.words, found.errors.errors) == (4 * 3, 0)  # aa uw sh


def test_timit_lists_are_the_standard_ones():
    conf = EGS / "timit/conf"
    assert [
        len(set((conf / f"{p}_speakers.txt").read_text().split())) for p in ("dev", "test")
    ] == [50, 24]
    assert [len(km.read_transcripts(conf / f"{m}_map.txt")) for m in ("phone", "scoring")] == [
        61 - 48 + 3,
        48 - 39,
    ]


@pytest.mark.parametrize(
    "script", sorted(EGS.glob("*/*.sh")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_scripts_parse(script):
    subprocess.run(["bash", "-n", script], check=True)
