"""From audio to features."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_margin as km
from helpers import EXPECTED


def test_features_and_cmvn_are_kaldis(tiny):
    ours = km.open_data(km.prepare_data("corpus/test", "out", mfcc_config="conf/mfcc.conf"))
    theirs = km.open_data("data/test")
    for key, speaker in theirs.speakers.items():
        expected = theirs.features(key)
        # Kaldi stored them in eight bits.
        assert (np.abs(ours.features(key) - expected) < 0.02 * np.ptp(expected, axis=0)).all()
        assert_allclose(ours.cmvn(speaker)[1], theirs.cmvn(speaker)[1], rtol=0.01)


def test_each_kind_of_audio_gives_the_same_features(tiny, cli):
    samples, rate = soundfile.read("corpus/audio/m2-0.flac", dtype="int16")
    soundfile.write("a.wav", samples, rate)
    soundfile.write("a.sph", samples, rate, format="NIST")
    soundfile.write("stereo.wav", np.column_stack([samples, samples[::-1]]), rate)
    sources = ["corpus/audio/m2-0.flac", "a.wav", "a.sph", "stereo.wav", "cat a.wav |"]
    Path("wav.scp").write_text("".join(f"u{i} {source}\n" for i, source in enumerate(sources)))
    Path("utt2spk").write_text("".join(f"u{i} s\n" for i in range(5)))
    data = km.open_data(km.prepare_data(".", "out"))
    for key in data.speakers:
        assert_array_equal(data.features(key), data.features("u0"))
    strict = ["prepare-data", "--max-skipped", 0, ".", "out"]
    soundfile.write("a.wav", samples, 16000)
    assert "the sample rate is 16000 Hz" in cli.error(*strict, "--mfcc-config", "conf/mfcc.conf")
    Path("a.wav").write_text("not audio")
    assert "wav.scp, line 2: a.wav: it is not WAV" in cli.error(*strict)
    assert_array_equal(km.open_data("out").features("u1"), data.features("u0"))


def test_audio_decodes_without_preparing_it(tiny):
    decoding = km.decode("exp/mono/graph", "corpus/test", "out")
    assert decoding.hypotheses == km.read_transcripts(EXPECTED / "mono/test.hyp")


@pytest.fixture
def noise(tmp_path, monkeypatch):
    """Three seconds in two channels at 16 kHz, as recording r."""
    monkeypatch.chdir(tmp_path)
    samples = np.random.default_rng(0).uniform(-0.1, 0.1, (48000, 2))
    soundfile.write("r.wav", samples, 16000, "PCM_16")
    Path("wav.scp").write_text("r r.wav\n")
    Path("utt2spk").write_text("r s\n")


def prepared(*options):
    Path("mfcc.conf").write_text("\n".join(["--dither=0", *options]))
    return km.open_data(km.prepare_data(".", "out", mfcc_config="mfcc.conf", max_skipped=0.9))


def test_segments_are_rounded_and_skipped_as_by_extract_segments(noise, caplog):
    spans = {
        "a": "r 1.005 2.010",
        "b": "r 2.5 3.4",
        "c": "r 2.5 3.6",
        "d": "r 1 1",
        "e": "r 1 1.05",
    }
    spans |= {"f": "q 0 1", "g": "r 0 1 2", "h": "r -1 1", "i": "gone 0 1", "j": "r 3.1 -1"}
    Path("wav.scp").write_text("r r.wav\ngone gone.wav\n")
    Path("segments").write_text("".join(f"{key} {span}\n" for key, span in spans.items()))
    Path("utt2spk").write_text("".join(f"{key} s\n" for key in spans))
    prepared()
    assert Path("out/utt2num_frames").read_text() == "a 99\nb 48\n"
    for cause in ("outside its recording (c, j)", "no span of time (d, h)", "under 0.1 s (e)"):
        assert cause in caplog.text
    assert "gone.wav does not exist" in caplog.text


def test_the_options_about_the_audio(noise):
    first, second = (prepared(f"--channel={channel}").features("r") for channel in (0, 1))
    assert not np.allclose(first, second)
    assert_allclose(prepared("--subtract-mean").features("r"), first - first.mean(0), atol=1e-4)
    for rate, flag in ((8000, "--allow-downsample"), (22050, "--allow-upsample")):
        with pytest.raises(km.InputError, match=flag):
            prepared(f"--sample-frequency={rate}")
        assert len(prepared(f"--sample-frequency={rate}", flag).features("r")) == 299 - (
            rate == 8000
        )
    with pytest.raises(km.InputError, match="less audio than --min-duration"):
        prepared("--min-duration=4")
    with pytest.raises(km.InputError, match="--vtln-warp"):
        prepared("--vtln-warp=0.9")


@pytest.mark.parametrize("size", [bytes(4), b"\xff" * 4])
@pytest.mark.parametrize("source", ["r.wav", "cat r.wav |"])
def test_a_streamed_wav_is_read_to_its_end(size, source, noise):
    expected, data = prepared().features("r"), bytearray(Path("r.wav").read_bytes())
    data[4:8] = data[40:44] = size
    Path("r.wav").write_bytes(data)
    Path("wav.scp").write_text(f"r {source}\n")
    assert_array_equal(prepared().features("r"), expected)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--num-mel-bins=400", "num_mel_bins too large"),
        ("--num-mel-bins=9999999999", "--num-mel-bins=9999999999 is too large"),
        ("--preemphasis-coefficient=2", r"must be in \[0, 1\]"),
    ],
)
def test_options_that_the_extractor_rejects_are_blamed_on_their_file(noise, option, cause):
    with pytest.raises(km.InputError, match=rf"mfcc\.conf: .*{cause}"):
        prepared(option)
