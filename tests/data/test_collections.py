"""Folders of recordings, and tables of them."""

import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import kaldi_margin as km
from readers import read_tiers

textgrid = pytest.importorskip("praatio.textgrid")
pytestmark = pytest.mark.usefixtures("tiny")

ROWS = [
    ["corpus/audio/m2-0.flac", 'Yes; "six", é!', "ann"],
    ["corpus/audio/m2-1.flac", "=Two\nlines", "bob b"],
]
EXPECTED = {"m2-0": ("ann", ["yes", "six", "é"]), "m2-1": ("bob_b", ["=", "two", "lines"])}


def contents(source):
    data = km.open_data(source)
    return {key: (speaker, data.transcripts.get(key)) for key, speaker in data.speakers.items()}


def place(key, name, text=None, suffix=".lab"):
    path = Path("folder", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(f"corpus/audio/{key}.flac", path)
    if text is not None:
        path.with_suffix(suffix).write_text(text, "utf-16")


def save_textgrid(path, tiers, form="long_textgrid"):
    grid = textgrid.Textgrid()
    for name, intervals in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, [(a, b, text) for text, a, b in intervals], 0, 9))
    grid.addTier(textgrid.PointTier("tones", [(0.5, "H*")], 0, 9))
    grid.save(str(path), form, includeBlankSpaces=True)


def test_subfolders_are_speakers_and_a_folder_decodes_as_its_data_directory_does():
    for key, words in km.read_transcripts("corpus/test/text").items():
        place(key, f"{key[:2]}/day 1/{key}.FLAC", " ".join(words).capitalize() + ".\r\n", ".txt")
    Path("folder/m2/._m2-0.flac").write_text("A Mac left this.")
    ours, theirs = (km.decode("exp/mono/graph", data, "out") for data in ("folder", "corpus/test"))
    assert (ours.hypotheses, ours.errors) == (theirs.hypotheses, theirs.errors)
    prepared = km.prepare_data("folder", "prepared")
    assert km.read_transcripts(prepared / "text")["m2-2"] == ["four", "three", "zero"]
    aligned = km.align(prepared, "data/lang", "exp/mono", "ali").words["m2-2"]
    assert [word for word, _, _ in aligned] == ["FOUR", "THREE", "ZERO"]
    km.prepare_data("folder", "prepared", normalize_text=False)
    assert km.open_data(prepared).transcripts["m2-2"] == ["Four", "three", "zero."]


def test_names_that_repeat_and_files_without_a_partner(caplog):
    place("m2-0", "a/1.flac", "one")
    place("m2-1", "b b/1.flac", "two")
    place("m2-2", "b b/2.flac")
    Path("folder/a/3.lab").write_text("lost")
    expected = {"a-1": ("a", ["one"]), "b_b-1": ("b_b", ["two"]), "b_b-2": ("b_b", None)}
    assert contents("folder") == expected
    assert "1 transcripts have no sound file beside them, such as folder/a/3.lab" in caplog.text
    Path("folder/a/1.lab").write_text("0.0\t0.5\tone\n0.5\t0.9\ttwo\n")
    with pytest.raises(km.InputError, match=r"1\.lab: its lines begin with times"):
        km.open_data("folder")


def test_tiers_are_speakers_and_channels_are_mixed():
    samples = np.random.default_rng(0).integers(-99, 99, (44100 * 2, 2)) / 128
    Path("folder").mkdir()
    soundfile.write("folder/talk.wav", samples, 44100)
    tiers = {"Ann": [("Hi!", 0.1, 0.6)], "Bob": [("Yes?", 0.5, 1.5)], "notes": [("x", 0, 1)]}
    save_textgrid("folder/talk.TextGrid", tiers)
    assert contents("folder") == {
        "talk-00000100": ("Ann", ["hi"]),
        "talk-00000500": ("Bob", ["yes"]),
    }
    data = km.open_data("folder")
    assert_array_equal(data.audio("talk-00000100")[0], samples[4410:26460].mean(axis=1))
    assert data.mfcc_options["sample_frequency"] == "16000"
    words = [("a", 0.3, 0.4), ("b", 0.45, 0.6), ("c", 1.5, 1.6)]
    save_textgrid("folder/talk.TextGrid", {"words": words, "phones": words})
    assert [words for _, words in contents("folder").values()] == [["a", "b"], ["c"]]


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
@given(st.text(st.sampled_from('aé"1 =![]'), min_size=1).map(lambda text: " ".join(text.split())))
def test_a_textgrid_of_another_program_is_read_or_called_damaged(form, text):
    intervals = [("first", 0.00001, 1.25), (text, 2.0, 3.0)][: 1 + bool(text)]
    save_textgrid(path := Path("a.TextGrid"), {"one": intervals}, form)
    one, tones = read_tiers(path)
    assert (one.name, one.intervals, tones.entries) == ("one", intervals, [("H*", 0.5, 0.5)])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(km.InputError, match="truncated or damaged"):
        read_tiers(path)


@given(
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([[], [["Field recordings", "", ""], []], [["sep=;"]]]),
    st.sampled_from([["path", "sentence", "client_id"], ["File Name", "Transcription", "Speaker"]]),
)
def test_a_table_is_read_however_it_was_saved(separator, end, encoding, quoting, title, header):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n")
    writer.writerows([*title, header, ROWS[0], ["", "", ""], [], ROWS[1]])
    Path("table.csv").write_bytes(text.getvalue().replace("\n", end).encode(encoding))
    assert contents("table.csv") == EXPECTED


def test_the_layouts_of_common_voice_and_hugging_face():
    place("m2-0", "clips/a.flac")
    Path("folder/train.tsv").write_text(
        'client_id\tpath\tsentence\tage\nx\ta.flac\t"Half quoted\t\n'
    )
    assert contents("folder/train.tsv") == {"a": ("x", ["half", "quoted"])}
    Path("folder/metadata.csv").write_text("file_name,transcription\nclips\\a.flac,Yes\n")
    assert contents("folder") == {"a": ("a", ["yes"])}
    assert len(km.open_data("folder").features("a")) == len(
        km.open_data("data/test").features("m2-0")
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"a.wav,one\n", "no line names the columns"),
        (b"path,text\na.wav,one, two\n", "line 2: there are 3 cells"),
        (b'path,text\na.wav,"one\nb.wav,two\n', "line 2: a quotation mark is not closed"),
        (b"path,text\na.wav,one\na.wav,two\n", "line 3: a.wav is already on line 2"),
        (b"path,text\na.wav,one\nTotal,\n", "line 3: 'Total' is no sound file"),
        (b"path,text\n,one\n", "line 2: no sound file"),
        (b"path,text\na.wav,caf\xe9\n", "line 2: byte 0xE9"),
        (b"path,text\n", "there are no utterances"),
    ],
)
def test_an_unclear_table_is_refused_with_the_cause(content, cause):
    Path("table.csv").write_bytes(content)
    with pytest.raises(km.InputError, match=f"table.csv.*{cause}"):
        km.open_data("table.csv")


def test_intervals_beyond_a_tiers_count_are_not_dropped():
    header = '"ooTextFile" "TextGrid" 0 2 <exists> 1 "IntervalTier" "a" 0 2'
    Path("a.TextGrid").write_text(f'{header} 1 0 1 "one" 1 2 "two"')
    with pytest.raises(km.InputError, match="truncated or damaged"):
        read_tiers(Path("a.TextGrid"))
