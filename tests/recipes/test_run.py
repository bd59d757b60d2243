"""The whole job."""

import json
from pathlib import Path

import kaldi_margin as km
from helpers import edit_text

RUN = [
    "run",
    "--train",
    "corpus/train",
    "--dev",
    "corpus/test",
    "--test",
    "corpus/test",
    "--totgauss",
    100,
]


def test_run_skips_the_stages_that_are_up_to_date(tiny, cli):
    def made(*options):
        lines = cli(*RUN, "--lexicon", "corpus/lexicon.txt", *options, "out").err.splitlines()
        return [line.removeprefix("Making out/") for line in lines if line.startswith("Making")]

    assert made("--num-iters", 1)[:5] == ["data/train", "data/dev", "data/test", "lang", "ml"]
    for model in ("ml", "final"):
        (rate,) = km.score("corpus/test/text", f"out/{model}/decode_test/hyp.txt")
        assert rate.wer < 20
        assert f"{rate.errors}/{rate.words}" in Path("out/RESULTS").read_text()
    assert made("--num-iters", 1) == []
    assert made("--num-iters", 1, "--criterion", "mmi") == [
        "denlats",
        "final",
        "final/decode_dev",
        "final/decode_test",
    ]
    edit_text("corpus/lexicon.txt", "TWO T UW", "TWO T UW\nTWO T OW")
    assert made("--num-iters", 1, "--criterion", "mmi")[:2] == ["lang", "ml"]


def test_whole_word_models_without_a_lexicon(tiny, cli):
    rows = json.loads(cli(*RUN, "--json", "--states", 6, "--num-iters", 1, "out").out)["rows"]
    assert km.info("out/final/final.mdl")["pdfs"] == 10 * 6 + 5
    assert rows[1]["dev"]["errors"] <= rows[0]["dev"]["errors"] < rows[0]["dev"]["words"] / 3
