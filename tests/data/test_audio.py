"""From audio to features."""

from pathlib import Path

import numpy as np
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_margin as km
from helpers import EXPECTED
from kaldi_margin.base.text import read_transcripts
from kaldi_margin.data.sources import open_data


def test_features_and_cmvn_are_kaldis(tiny):
    ours = open_data(km.prepare_data("corpus/test", "out", mfcc_config="conf/mfcc.conf"))
    theirs = open_data("data/test")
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
    data = open_data(km.prepare_data(".", "out"))
    for key in data.speakers:
        assert_array_equal(data.features(key), data.features("u0"))
    soundfile.write("a.wav", samples, 16000)
    assert "u1: the sample rate is 16000 Hz, but the other" in cli.error("prepare-data", ".", "out")
    Path("a.wav").write_text("not audio")
    assert "wav.scp, line 2: u1: cannot read a.wav" in cli.error("prepare-data", ".", "out")
    assert_array_equal(open_data("out").features("u1"), data.features("u0"))


def test_audio_decodes_without_preparing_it(tiny):
    decoding = km.decode("exp/mono/graph", "corpus/test", "out")
    assert decoding.hypotheses == read_transcripts(EXPECTED / "mono/test.hyp")
