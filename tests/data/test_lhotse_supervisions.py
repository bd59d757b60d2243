"""Cuts after each of lhotse's operations on supervisions."""

import gzip
import os
from dataclasses import replace

import pytest
import soundfile
from numpy.testing import assert_allclose

import kaldi_margin as km
from kaldi_margin._util.errors import Skip
from kaldi_margin.data.manifests import make_supervisions

lhotse = pytest.importorskip("lhotse")
pytestmark = [pytest.mark.usefixtures("tiny"), pytest.mark.filterwarnings("ignore::UserWarning")]


def cut(key, *said):
    """A recording with supervisions of (text, start, duration)."""
    recording = lhotse.Recording.from_file(f"corpus/audio/{key}.flac")
    segments = [
        lhotse.SupervisionSegment(f"{key}-{i}", key, start, duration, text=text, speaker="s")
        for i, (text, start, duration) in enumerate(said)
    ]
    return replace(recording.to_cut(), supervisions=segments)


def two():
    return cut("m2-2", ("A", 0.1, 0.3), ("B", 0.5, 0.3))


OPERATIONS = {
    "merged": (lambda: two().merge_supervisions(), "A B", 0.1, 0.8),
    "appended": (lambda: two().append(two()).merge_supervisions(), "A B A B", 0.1, None),
    "padded": (lambda: two().pad(3, direction="left").merge_supervisions(), "A B", None, None),
    "filled": (lambda: cut("m2-2", ("A", 0.1, 0.3)).fill_supervision(), "A", 0, 99),
    "padded and filled": (
        lambda: cut("m2-2", ("A", 0.1, 0.3)).pad(3, direction="both").fill_supervision(),
        *("A", 0, 3),
    ),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_utterance_has_the_audio_of_its_words(name):
    make, text, start, end = OPERATIONS[name]
    made, length = make(), two().duration
    start = 3 - length + 0.1 if start is None else start
    end = made.duration - length + 0.8 if end is None else end
    data = km.open_data(lhotse.CutSet([made]))
    ((key, words),) = data.transcripts.items()
    assert words == text.split()
    expected = made.load_audio()[0, round(8000 * start) : round(8000 * end)]
    assert_allclose(data.audio(key)[0], expected, atol=1e-4)


@pytest.mark.parametrize(
    "operation",
    [
        lambda cuts: cuts.trim_to_supervisions(),
        lambda cuts: cuts.trim_to_supervisions(min_duration=1.0),
        lambda cuts: cuts.trim_to_supervision_groups(max_pause=0.1),
        lambda cuts: cuts.cut_into_windows(0.9, hop=0.1),
    ],
)
def test_a_supervision_counts_once_however_many_cuts_hold_it(operation):
    cuts = lhotse.CutSet([cut("m2-2", ("A", 0.1, 0.7), ("B", 0.3, 0.3))])
    data = km.open_data(operation(cuts).to_eager())
    heard = {words[0]: len(data.audio(key)[0]) for key, words in data.transcripts.items()}
    assert (len(data.speakers), heard) == (2, {"A": 5600, "B": 2400})


def test_a_text_or_speaker_may_be_what_pandas_read(caplog):
    made = cut("m2-2", (7, 0, 0.3), (float("nan"), 0.3, 0.3), (8.0, 0.6, 0.3))
    made.supervisions[0].speaker = float("nan")
    data = km.open_data(lhotse.CutSet([made]))
    assert data.transcripts == {"m2-2-0": ["7"], "m2-2-2": ["8"]}
    assert data.speakers["m2-2-0"] == "m2-2-0"
    assert "m2-2-1 has nan" in caplog.text


def test_a_recording_that_is_cut_short_is_skipped():
    soundfile.write("a.wav", *soundfile.read("corpus/audio/m2-2.flac"))
    os.truncate("a.wav", 8044)
    data = km.open_data(lhotse.CutSet([lhotse.Recording.from_file("a.wav").to_cut()]))
    with pytest.raises(Skip, match=r"cut short: a\.wav"):
        data.features(next(iter(data.speakers)))


@pytest.mark.parametrize("kind", [list, tuple])
def test_a_plain_sequence_of_cuts_is_read_and_one_of_other_things_is_not_printed(kind):
    cuts = [cut("m2-0", ("A", 0, 0.5)), cut("m2-1", ("B", 0, 0.5))]
    assert km.open_data(kind(cuts)).transcripts == {"m2-0-0": ["A"], "m2-1-0": ["B"]}
    with pytest.raises(km.InputError, match=f"^this {kind.__name__}: neither"):
        km.open_data(kind(cut.to_dict() for cut in cuts))


def test_a_supervision_comes_back_under_its_own_id():
    one = cut("m2-0", ("A", 0, 0.5))
    one.supervisions[0].id = "take 1"
    assert [s.id for s in make_supervisions([one], {"take_1": ["B"]}, {})] == ["take 1"]


def test_a_manifest_that_unpacks_beyond_the_limit_is_refused(tmp_path):
    (path := tmp_path / "cuts.jsonl.gz").write_bytes(gzip.compress(b" " * (1 << 20)) * 300)
    with pytest.raises(km.InputError, match=r"cuts\.jsonl\.gz: it unpacks to over 32 MiB"):
        km.open_data(path)
