"""What is passed on holds no absolute path, and an archive holds only the recognizer."""

import csv
import json
import shutil
import zipfile
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import TINY, directories
from kaldi_margin._util.text import public_names, without_paths

AUDIO = str(TINY / "corpus/audio/m3-4.flac")


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/home/ann/my talks/data", "data"),
        ("/home/ann/data/", "data/"),
        ("/a b/cuts.json and /a b/more.json", "cuts.json and more.json"),
        ("mine,table=/a/b.txt,other=/c/d", "mine,table=b.txt,other=d"),
        ("failed (/home/ann/mine.py, line 3): 1/0", "failed (mine.py, line 3): 1/0"),
        (r"C:\Users\Ann Lee\a.wav", "a.wav"),
        ("~ann/talks/a.wav", "a.wav"),
        ("file:///home/ann/a.wav", "file:a.wav"),
    ],
)
def test_an_absolute_path_keeps_its_last_part(text, shown):
    assert without_paths({"key": [text, 1]}) == {"key": [shown, 1]}


@pytest.mark.parametrize("text", ["exp/a/b", "../a/b", "./a", "4/28", "4 / 28", "</s>", "a/b_/c"])
def test_other_text_stays(text):
    assert without_paths(text) == text


def test_names_stay_apart():
    assert [*public_names(["/h/ann/1", "/h/bob/1", "x/y/z"]).values()] == [
        "ann/1",
        "bob/1",
        "x/y/z",
    ]
    assert len({*public_names(["/a", "a", "//a"]).values()}) == 3


def test_alignments_of_recordings_that_are_named_by_their_paths(tiny):
    files = {"m2-0": tiny / "secret/ann/1.flac", "m2-2": tiny / "secret/bob/1.flac"}
    for key, file in files.items():
        file.parent.mkdir(parents=True)
        shutil.copy(f"corpus/audio/{key}.flac", file)
    data, (first, second) = tiny / "secret", files.values()
    (data / "wav.scp").write_text(f"{first} {first}\n{second} {second}\n")
    (data / "text").write_text(f"{first} TWO\n{second} FOUR THREE ZERO\n")
    shutil.copy(data / "wav.scp", data / "utt2spk")
    km.align(data, "data/lang", "exp/mono", "ali", textgrids=tiny / "out")
    for name in ("review.html", "fit.csv", "alignments.json", "words.ctm", "phones.ctm"):
        assert "secret/" not in (text := Path("out", name).read_text())
        assert str(tiny) not in text
    rows = csv.DictReader(Path("out/fit.csv").read_text("utf-8-sig").splitlines())
    assert {row["recording"]: row["transcript"] for row in rows} == {
        "ann/1.flac": "TWO",
        "bob/1.flac": "FOUR THREE ZERO",
    }


def test_reports_and_comparisons_with_absolute_arguments(tiny):
    inputs = [tiny / name for name in directories()]
    sets = {"dev": tiny / "data/test", "graph": tiny / "exp/mono/graph"}
    km.compare(*inputs, tiny / "out", **sets, methods=["mmi"], num_iters=1)
    shutil.copytree("out/mmi", "other/mmi")
    km.report(tiny / "out/mmi", tiny / "other/mmi", out="both.html")
    for name in ("out/RESULTS", "out/report.html", "out/mmi/report.html", "both.html"):
        assert tiny.parent.name not in Path(name).read_text()
    assert "<h2>other/mmi</h2>" in Path("both.html").read_text()
    failed = km.Result(name=f"mine,table={tiny}/t", failure=f"{tiny}/mine.py, line 3")
    assert str(km.Results(rows=[failed])).endswith("mine,table=t failed: mine.py, line 3")
    assert str(tiny) not in str(km.Results(rows=[failed]))


def test_an_archive_holds_the_recognizer_and_nothing_else(tmp_path):
    exp, corpus = tmp_path / "exp", TINY / "corpus"
    options = {"lexicon": corpus / "lexicon.txt", "totgauss": 100, "num_iters": 1}
    km.run(exp, train=corpus / "train", dev=corpus / "test", system="sat", **options)
    strays = ["final/notes.txt", "final/.written", "boundaries/a.wav", "ml/graph/phones/x.txt"]
    for name in strays:
        (exp / name).write_text("mine")
    record = json.loads((exp / "final/run.json").read_text())
    record["options"]["table"] = f"{tmp_path}/table.txt"
    (exp / "final/run.json").write_text(json.dumps(record))
    with zipfile.ZipFile(archive := km.export(exp, tmp_path / "a.zip")) as file:
        members = {name: file.read(name) for name in file.namelist()}
    assert not members.keys() & {*strays, "final/0.mdl", "final/1.mdl", "final/report.html"}
    for folder in (tmp_path, TINY):
        assert [name for name, content in members.items() if bytes(folder) in content] == []
    assert km.transcribe(archive, AUDIO) == km.transcribe(exp, AUDIO)
