"""Sound files as other programs leave them, through a data directory and on their own."""

import logging
import os
from pathlib import Path

import kaldiio
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_margin as km
from kaldi_margin._util.errors import Skip, describe_skips
from kaldi_margin.data.mfcc import common_rate, frame_shift_of
from kaldi_margin.data.readers.interface import resample
from kaldi_margin.data.silence import silent_stretches
from kaldi_margin.data.sound import read_audio

SAMPLES = np.random.default_rng(0).integers(-3000, 3000, 16000).astype(np.int16)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def listed(*sources):
    Path("wav.scp").write_text("".join(f"u{i} {source}\n" for i, source in enumerate(sources)))
    Path("utt2spk").write_text("".join(f"u{i} s\n" for i in range(len(sources))))
    return km.open_data(".")


@pytest.mark.parametrize(
    ("name", "subtype"),
    [
        *(("a.wav", kind) for kind in ("GSM610", "ULAW", "IMA_ADPCM", "G721_32", "FLOAT")),
        *[("a.ogg", "VORBIS"), ("a.mp3", None), ("a.aiff", None), ("a.w64", None), ("a.au", None)],
    ],
)
def test_what_libsndfile_decodes_every_command_reads(name, subtype):
    soundfile.write(name, SAMPLES / 32768, 8000, subtype)
    expected = soundfile.read(name, dtype="float32")[0]
    assert_allclose(read_audio(name)[0], expected, atol=1e-6)
    for source in (name, f"cat {name} |"):
        assert_allclose(listed(source).audio("u0")[0], expected, atol=1e-6)
    Path("segments").write_text("u0 u0 0.5 1\n")
    assert len(listed(name).audio("u0")[0]) == 4000


def test_a_flac_file_of_unknown_length_is_read_to_its_end():
    soundfile.write("a.flac", SAMPLES, 8000)
    data = bytearray(Path("a.flac").read_bytes())
    data[21] &= 0xF0
    data[22:42] = bytes(20)
    Path("a.flac").write_bytes(data)
    assert_array_equal(read_audio("a.flac")[0] * 32768, SAMPLES)


@pytest.mark.parametrize("kind", [None, "WAV", "FLAC"])
def test_the_audio_archives_of_kaldi_and_kaldiio_are_read(kind):
    options = {"write_function": "soundfile", "write_kwargs": {"format": kind}} if kind else {}
    parts = {"u0": SAMPLES[:6000], "u1": SAMPLES[6000:]}
    kaldiio.save_ark("a.ark", {k: (8000, x) for k, x in parts.items()}, scp="a.scp", **options)
    data = listed(*(line.split()[1] for line in Path("a.scp").read_text().splitlines()))
    for key, samples in parts.items():
        assert_array_equal(data.audio(key)[0] * 32768, samples)


@pytest.mark.parametrize("name", ["a.wav", "a.aiff", "a.nist", "a.flac"])
def test_a_file_that_is_cut_short_is_skipped(name):
    soundfile.write(name, SAMPLES, 8000)
    os.truncate(name, os.path.getsize(name) // 4 * 2)
    with pytest.raises(Skip, match=rf"line 1: {name}: .*(has \d\d% of the audio|truncated)"):
        listed(name).features("u0")


def test_what_is_left_of_a_short_file_serves_its_segments_and_transcribe(caplog):
    soundfile.write("a.wav", SAMPLES, 8000)
    os.truncate("a.wav", 44 + 16000)
    Path("segments").write_text("u0 u0 0.25 0.75\n")
    assert_array_equal(listed("a.wav").audio("u0")[0] * 32768, SAMPLES[2000:6000])
    assert len(read_audio("a.wav")[0]) == 8000
    assert "a.wav: it has 50% of the audio" in caplog.text


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (b"", "it is empty"),
        (b"\0\0\0\x20ftypM4A " + bytes(99), "truncated or damaged"),
        (b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\n", "sph2pipe"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_the_advice_suits_the_file(content, advice):
    Path("a.wav").write_bytes(content)
    with pytest.raises(km.InputError, match=advice):
        read_audio("a.wav")


def test_mixed_rates_meet_at_the_lowest_and_the_record_serves_other_sets(caplog):
    tone = 0.3 * np.sin(np.arange(8000) * 0.3) + resample(SAMPLES[:4000] / 32768, 4000, 8000)
    for rate in (44100, 8000, 16000):
        soundfile.write(f"{rate}.wav", resample(tone, 8000, rate), rate, "FLOAT")
    caplog.set_level(logging.INFO)
    data = km.open_data(km.prepare_data(listed("44100.wav", "8000.wav", "16000.wav"), "out"))
    assert data.mfcc_options["sample_frequency"] == "8000"
    assert "of 44100 Hz are resampled to 8000 Hz" in caplog.text
    assert np.corrcoef(data.features("u0").ravel(), data.features("u1").ravel())[0, 1] > 0.99
    listed("16000.wav")
    assert_array_equal(km.open_data(".", "out/conf/mfcc.conf").features("u0"), data.features("u2"))


def test_a_few_recordings_do_not_lower_the_rate_of_the_rest():
    assert common_rate([16000] * 97 + [8000] * 3) == 16000
    assert common_rate([16000] * 90 + [8000] * 10) == 8000


@pytest.mark.parametrize("rate", [8000, 11025, 22050, 44100])
def test_the_frame_shift_is_the_one_that_the_frames_have(rate):
    soundfile.write("a.wav", np.resize(SAMPLES, 60 * rate), rate)
    out = km.prepare_data(listed("a.wav"), "out")
    frames = len(km.open_data(out).features("u0"))
    assert frames * float((out / "frame_shift").read_text()) == pytest.approx(59.98, abs=0.011)
    assert frames * frame_shift_of(km.open_data(out).mfcc_options, 0.01) == pytest.approx(
        59.98, 2e-4
    )


def test_digital_silence_leaves_the_speakers_mean_where_it_was():
    soundfile.write("a.wav", SAMPLES, 8000)
    soundfile.write("b.wav", np.r_[SAMPLES, np.zeros(16000, np.int16)], 8000)
    plain, padded = (
        km.open_data(km.prepare_data(listed(f"{name}.wav"), name)).cmvn("s")[0] for name in "ab"
    )
    assert_allclose(padded[:-1] / padded[-1], plain[:-1] / plain[-1], atol=0.3)


@given(st.lists(st.integers(0, 1), max_size=30), st.integers(2, 5))
def test_silent_stretches_are_the_long_runs(samples, shortest):
    edges = [i for i in range(len(samples) + 1) if len({*samples[max(i - 1, 0) : i + 1]}) > 1]
    runs = zip([0, *edges], [*edges, len(samples)], strict=True)
    expected = [[start, end] for start, end in runs if end - start >= shortest]
    assert silent_stretches(np.array(samples), shortest).tolist() == expected


def test_skips_of_one_cause_take_one_line():
    skipped = {f"u{i}": f"no audio: file {i}" for i in range(5)} | {"v": "no frames"}
    assert describe_skips(skipped) == [
        "5 with no audio (u0, u1, u2, ...), of which the first: file 0",
        "1 with no frames (v)",
    ]
