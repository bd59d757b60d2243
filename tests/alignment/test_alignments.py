"""TextGrids, as another program reads them, and the fit of transcripts."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import kaldi_margin as km
from helpers import edit_text
from readers import Tier, read_tiers, write_tiers

textgrid = pytest.importorskip("praatio.textgrid")
pytestmark = pytest.mark.usefixtures("tiny")


def opened(path):
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=True, reportingMode="error")
    for tier in grid.tiers:
        edges = [time for entry in tier.entries for time in entry[:2]]
        assert [*edges[::2], grid.maxTimestamp] == [0, *edges[1::2]]
    return {t.name: [(x.label, x.start, x.end) for x in t.entries if x.label] for t in grid.tiers}


@given(
    st.lists(st.tuples(st.sampled_from(["a", 'é"b', "=1"]), st.integers(0, 9), st.integers(1, 4)))
)
def test_intervals_tile_the_recording_whatever_they_are(rows):
    intervals = [(text, start / 10, (start + length) / 10) for text, start, length in rows]
    write_tiers(Path("a.TextGrid"), [Tier("words", intervals)], 1.3)
    found = opened("a.TextGrid")["words"]
    assert found == read_tiers(Path("a.TextGrid"))[0].intervals
    for time in np.arange(0.05, 1.3, 0.1):
        covering = {text for text, start, end in intervals if start < time < end}
        written = {text for text, start, end in found if start < time < end}
        assert written <= covering
        assert bool(written) == bool(covering)


def test_speakers_get_tiers_in_the_time_of_their_recording(cli):
    first, second = (soundfile.read(f"corpus/audio/{key}.flac")[0] for key in ("m2-2", "m3-4"))
    Path("in/day").mkdir(parents=True)
    soundfile.write("in/day/talk.wav", np.r_[first, np.zeros(8000), second], 8000)
    start, end = len(first) / 8000 + 1, (len(first) + len(second)) / 8000 + 1
    tiers = [
        ("Ann", [("Four, three zero.", 0, start - 1)]),
        ("Bob", [("one four six ONE", start, end)]),
    ]
    write_tiers(Path("in/day/talk.TextGrid"), [Tier(*tier) for tier in tiers], end)
    alone = km.align("data/../in", "data/lang", "exp/mono", "ali", textgrids="out").words
    found = opened("out/day/talk.TextGrid")
    assert list(found) == [
        "Ann",
        "Bob",
        "Ann - words",
        "Ann - phones",
        "Bob - words",
        "Bob - phones",
    ]
    assert [text for text, _, _ in found["Ann - words"]] == ["Four", "three", "zero"]
    assert [text for text, _, _ in found["Bob - phones"]][:3] == ["W", "AH", "N"]
    # The best path counts from a window's start, and a TextGrid from its middle.
    expected = [start + at + 0.0075 for _, at, _ in alone[max(alone)]]
    assert [at for _, at, _ in found["Bob - words"]] == pytest.approx(expected, abs=0.01)
    assert "would be overwritten" in cli.error(
        "align", "--textgrids", "in", "in", "data/lang", "exp/mono", "ali"
    )


def test_an_unknown_word_keeps_its_spelling():
    edit_text("data/test/text", "FOUR THREE ZERO", "FOUR TREE ZERO")
    words = km.align("data/test", "data/lang", "exp/mono", "ali", textgrids="out").words["m2-2"]
    assert [word for word, _, _ in words] == ["FOUR", "TREE", "ZERO"]
    assert opened("out/m2-2.TextGrid")["words"][1][0] == "TREE"


def test_exchanged_transcripts_and_a_wrong_word_fit_worst(caplog):
    assert km.align("data/train", "data/lang", "exp/mono", "ali").doubtful == []
    texts = km.read_transcripts("data/train/text")
    texts |= {"f1-2": texts["f1-5"], "f1-5": texts["f1-2"], "f1-0": ["NINE", "SIX", "ONE", "SEVEN"]}
    Path("data/train/text").write_text("".join(f"{k} {' '.join(w)}\n" for k, w in texts.items()))
    found = km.align("data/train", "data/lang", "exp/mono", "ali")
    assert set(found.doubtful[:2]) == {"f1-2", "f1-5"}
    assert np.argmin(found.fit["f1-0"].words) == 2
    assert "transcripts fit their audio badly" in caplog.text
    assert Path("ali/fit.txt").read_text().split()[0] == found.doubtful[0]


def test_textgrids_from_an_archive_of_scores_have_its_best_path():
    km.compute_loglikes("data/test", "exp/mono", "ark:scores.ark")
    options = {"loglikes": "ark:scores.ark", "textgrids": "out"}
    words = km.align("data/test", "data/lang", "exp/mono", "ali", **options).words["m2-2"]
    expected = [(word, start, pytest.approx(start + span)) for word, start, span in words]
    assert opened("out/m2-2.TextGrid")["words"] == expected
