"""The report, from records that are written by hand."""

import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

import kaldi_margin as km
from helpers import ROOT, directories
from kaldi_margin.decoding.report import histogram, line_chart
from surface import surface

SVG = "{http://www.w3.org/2000/svg}"


def experiment(path, searched=1, words=200, **options):
    path.mkdir(parents=True)
    options = {"criterion": "mmi", "optimizer": "ebw", **options}
    history = [
        {"iteration": 0, "dev": {"errors": 50, "words": words}},
        {"iteration": 1, "dev": {"errors": 25, "words": words}, "searched": searched}
        | {"objective": -1.0, "support_tokens": 3},
    ]
    found = {
        "iteration": 1,
        "margins_before": [-2.0, -1.0, 3.0],
        "margins_after": [-1.0, 4.0, None],
        "worst": [["u1", -1.0, ["A", "<UNK>", "C", "D"], ["A", "B", "C"]]],
        "confusions_on": "dev",
        "confusions": [["A", None, 2]],
        "movement": {"means": [0.1, 0.2, 0.3, 0.4]},
    }
    files = {"run.json": [{"options": options}], "metrics.jsonl": history}
    for name, records in (files | {"diagnostics.json": [found]}).items():
        (path / name).write_text("".join(json.dumps({"version": 1} | r) + "\n" for r in records))
    return path


def page(*exps):
    return km.report(*exps, out=exps[0] / "report.html").read_text()


def pictures(text):
    return [ElementTree.fromstring(line) for line in text.splitlines() if line.startswith("<svg")]


def labels(picture):
    return [text.text for text in picture.iter(f"{SVG}text")]


def test_each_option_is_an_item_as_it_would_be_typed(tmp_path):
    text = page(experiment(tmp_path / "a", drop_frames=False, pull=30.0, e=0.1 + 0.2, init=None))
    for item in ("--drop-frames false", "--pull 30", "--e 0.3", "--init none"):
        assert f"<li>{item}</li>" in text


@pytest.mark.parametrize("release", [None, "release-0.1", "release-0.1b"])
def test_a_phone_models_report_shows_no_flag_that_does_not_exist(release, tiny):
    if release:
        shutil.copytree(ROOT / "tests/stored" / release / "phones", "out")
        Path("out/metrics.jsonl").touch()
    else:
        km.train_phones(*directories()[:3], "out", criterion="ml", tune=False)
    text = page(Path("out"))
    assert "<li>--model hmm</li>" in text
    assert re.search("<li>the seed's LM weight [0-9.]+</li>", text)
    flags = {flag.rstrip("?") for flag in surface()["kaldi-margin train-phones"]}
    assert set(re.findall("<li>(--[a-z-]+)", text)) <= flags


def test_errors_that_were_found_by_rescoring_are_marked(tmp_path):
    assert "<td>25/200 (12.50%)</td>" in page(experiment(tmp_path / "decoded"))
    assert "<td>25/200 (12.50%)*</td>" in page(experiment(tmp_path / "rescored", searched=0))


def test_the_words_in_dispute_are_marked(tmp_path):
    assert re.findall("<dd>(.*?)</dd>", page(experiment(tmp_path / "a"))) == [
        "A <mark>&lt;UNK&gt;</mark> C <mark>D</mark>",
        "A <mark>B</mark> C",
    ]


def test_a_chart_is_a_whole_picture_with_its_key(tmp_path):
    errors, support, _, margins, *_ = pictures(
        page(experiment(tmp_path / "exp/mmi"), experiment(tmp_path / "exp/mce"))
    )
    assert labels(errors)[:2] == ["mmi", "mce"]
    assert "0" in labels(support)
    assert labels(margins)[:2] == [
        "before: 2 of 3 negative",
        "after: 1 of 3 negative, 1 with no rival",
    ]


@pytest.mark.parametrize("point", [(1, -0.8), (7, 35.0)])
def test_a_lone_point_lies_inside_its_chart(point):
    (picture,) = pictures(line_chart("", "", {"run": [point]}))
    (dot,) = picture.iter(f"{SVG}circle")
    assert 0 < float(dot.get("cx")) < 380
    assert 0 < float(dot.get("cy")) < 200


def test_iterations_are_marked_at_whole_numbers():
    (picture,) = pictures(line_chart("", "", {"run": [(i, 30 + i % 4) for i in range(11)]}))
    assert {"0", "2", "4", "6", "8", "10"} <= set(labels(picture))
    assert "2.5" not in labels(picture)


def test_a_dev_set_of_no_words_is_a_damaged_record(tmp_path):
    with pytest.raises(km.InputError, match="damaged"):
        page(experiment(tmp_path / "a", words=0))


def test_a_line_for_every_criterion_can_be_told_apart():
    series = {name: [(0, 0), (1, 1)] for name in km.plugins()["criteria"]}
    (picture,) = pictures(line_chart("", "", series))
    lines = picture.iter(f"{SVG}path")
    assert len({(line.get("stroke"), line.get("stroke-dasharray")) for line in lines}) == len(
        series
    )


def test_no_bin_holds_both_wins_and_losses():
    ends = [-7.3, 20.0] * 5
    (picture,) = pictures(histogram("", "", {"lost": [*ends, -1e-3], "won": [*ends, 1e-3]}))
    lost, won = (line.get("d") for line in picture.iter(f"{SVG}path"))
    assert lost != won
