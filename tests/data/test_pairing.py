"""Which transcript each file of a folder gets."""

from pathlib import Path

import pytest
from media import by_ffmpeg, by_libsndfile, sweep

import kaldi_margin as km

WAV = by_libsndfile(sweep(2, 8000), 8000, "WAV")
MP4 = by_ffmpeg(sweep(1.024, 8000), 8000, "mp4", "aac", video=1)


@pytest.fixture
def read(tmp_path):
    """The name, the whole seconds and the words of each recording in a folder of these files."""

    def read(files):
        for name, content in files.items():
            Path(tmp_path, name).write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        data = km.open_data(tmp_path)
        return {
            data.locate(key)[0]: (len(data.audio(key)[0]) // 8000, data.typed.get(key))
            for key in data.speakers
        }

    return read


@pytest.mark.parametrize("name", ["a.mp4", "a.OGA", "a.dat", "a"])
def test_a_recording_with_a_transcript_is_read_whatever_its_ending(read, name, caplog):
    assert read({name: MP4, "a.txt": "one", "a.json": "{}"}) == {"a": (1, "one")}
    assert not caplog.text


def test_one_that_cannot_be_read_is_named(read, caplog):
    files = {"a.wav": WAV, "a.txt": "one", "b.raw": bytes(999), "b.txt": "two"}
    assert read(files) == {"a": (2, "one")}
    assert "b.raw" in caplog.text


def test_recordings_of_one_stem_stay_apart(read, caplog):
    assert read({"a.wav": WAV, "a.mp4": MP4}) == {"a.wav": (2, None), "a.mp4": (1, None)}
    assert read({"a.txt": "one"}) == {"a": (2, "one")}
    assert "a.mp4, for a.txt is taken to be of a.wav" in caplog.text
    assert read({"a.mp4.txt": "two"}) == {"a.wav": (2, "one"), "a.mp4": (1, "two")}


def test_points_in_names(read):
    files = {"a.wav": WAV, "a.txt": "1", "a.b.wav": WAV, "a.b.txt": "2", "a.c.wav": WAV}
    files |= {"a.au.wav": WAV, "a.au.txt": "3", "d.mp3.wav": WAV, "d.txt": "4"}
    texts = {name: text for name, (_, text) in read(files).items()}
    assert texts == {"a": "1", "a.b": "2", "a.c": None, "a.au": "3", "d.mp3": "4"}


@pytest.mark.parametrize(
    ("line", "words", "is_doubted"),
    [
        ("0 16000 Six two.", "Six two.", False),
        ("0 15900 6 2", "6 2", False),
        ("0 20000000 six", "six", False),
        ("0.000\t2.000\tsix", "six", False),
        ("1 2 three", "1 2 three", False),
        ("1984 2001 were years", "1984 2001 were years", True),
    ],
)
def test_numbers_before_a_transcript_are_times_if_they_are_its_ends(
    read, line, words, is_doubted, caplog
):
    assert read({"a.wav": WAV, "a.txt": line}) == {"a": (2, words)}
    assert ("a.txt" in caplog.text) == is_doubted


def test_a_label_of_a_part_of_the_recording_is_refused(read):
    with pytest.raises(km.InputError, match=r"a\.txt: its lines begin with times"):
        read({"a.wav": WAV, "a.txt": "0.5\t1.0\tsix\n"})
