"""Compressed audio and video: to its real end, in time, decoded once, and with its faults named."""

import os
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile
from media import by_ffmpeg, by_libsndfile, sweep
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import correlate

import kaldi_margin as km
from kaldi_margin._util.errors import Skip
from kaldi_margin.data.readers import compressed, interface
from kaldi_margin.data.readers.ffmpeg import Media
from kaldi_margin.data.sound import measure, read_audio

TAG = b"ID3\x04\0\0\0\0\x01\0" + b"\xff\xfb\x90\0" * 32
ENCODERS = {
    "mp3": lambda x, rate: by_libsndfile(x, rate, "MP3"),
    "ogg": lambda x, rate: by_libsndfile(x, rate, "OGG"),
    "opus": lambda x, rate: by_libsndfile(x, rate, "OGG", "OPUS"),
    "m4a": lambda x, rate: by_ffmpeg(x, rate, "ipod", "aac"),
    "mov": lambda x, rate: by_ffmpeg(x, rate, "mov", "alac", video=1),
    "webm": lambda x, rate: by_ffmpeg(x, rate, "webm", "libopus"),
    "mkv": lambda x, rate: by_ffmpeg(x, rate, "matroska", "flac", video=5),
    "wma": lambda x, rate: by_ffmpeg(x, rate, "asf", "wmav2"),
    # These do not say by how much their encoders delayed the sound.
    "aac": lambda x, rate: by_ffmpeg(x, rate, "adts", "aac"),
    "bare.mp3": lambda x, rate: by_ffmpeg(x, rate, "mp3", "mp3", write_xing="0"),
}
DELAYS = {"aac": 1024, "bare.mp3": 1105}


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def decodings(monkeypatch):
    """Grows by one for each file that is decoded."""
    calls, pieces = [], Media.pieces
    monkeypatch.setattr(Media, "pieces", lambda media: calls.append(1) or pieces(media))
    return calls


def saved(name, content):
    Path(name).write_bytes(content)
    return Path(name)


def segments(name, *spans):
    rows = "".join(f"{name},{start},{end},x\n" for start, end in spans)
    data = km.open_data(saved("list.csv", f"path,start,end,text\n{rows}".encode()))
    return data, list(data.speakers)


def place_of(part, samples):
    """Where a stretch of the original is heard."""
    at = correlate(samples, part, "valid").argmax()
    assert np.corrcoef(part, samples[at:][: len(part)])[0, 1] > 0.9
    return at


@pytest.mark.parametrize("rate", [8000, 48000])
@pytest.mark.parametrize("kind", ENCODERS)
def test_a_whole_file_is_read_in_time_and_without_a_warning(kind, rate, caplog, decodings):
    original = sweep(3, rate)
    path = saved(f"a.{kind}", ENCODERS[kind](original, rate))
    seconds, _ = measure(path)
    assert len(decodings) == (kind == "wma")
    samples, found = read_audio(path)
    assert found == rate
    assert place_of(original[rate : 2 * rate], samples) == pytest.approx(
        rate + DELAYS.get(kind, 0), abs=rate / 1000
    )
    assert len(samples) == pytest.approx(3 * rate, abs=0 if kind in ("mp3", "opus") else 2100)
    assert seconds == pytest.approx(len(samples) / rate, abs=0.002)
    assert not caplog.text


@pytest.mark.parametrize("kind", ["mkv", "m4a", "webm"])
def test_a_tag_that_is_not_utf8_changes_nothing(kind):
    clean = ENCODERS[kind](sweep(1, 16000), 16000)
    assert b"Lavf" in clean
    tagged = saved("tagged", clean.replace(b"Lavf", "Löwe".encode("latin-1")))
    assert_array_equal(read_audio(tagged)[0], read_audio(saved("clean", clean))[0])


def test_amr_is_read():
    frames = (b"\x3c" + np.random.default_rng(0).bytes(31)) * 50  # of 20 ms, at 12.2 kbit/s
    samples, rate = read_audio(saved("a.amr", b"#!AMR\n" + frames))
    assert (len(samples), rate) == (8000, 8000)


def test_each_of_eight_channels_is_its_own():
    original = np.column_stack([sweep(1, 16000, seed) for seed in range(8)])
    saved("a.m4a", by_ffmpeg(original, 16000, "ipod", "aac"))
    for name, text in {"wav.scp": "r a.m4a", "segments": "u r 0 1 7", "utt2spk": "u s"}.items():
        Path(name).write_text(text)
    assert np.corrcoef(km.open_data(".").audio("u")[0], original[:, 7])[0, 1] > 0.9


def test_an_mp3_without_its_length_frame_is_read_to_its_end():
    original = sweep(8, 44100)
    original[:4410] += np.random.default_rng(0).normal(0, 0.2, 4410)
    data = by_libsndfile(original, 44100, "MP3", bitrate_mode="VARIABLE", compression_level=0.4)
    path = saved("a.mp3", data[data.index(data[:2], 100) :])
    assert soundfile.info(path).duration < 7
    assert place_of(original[-44100:], read_audio(path)[0]) == 7 * 44100 + 1105


@pytest.mark.parametrize(
    ("kinds", "between"),
    [
        (("mp3", "mp3"), b""),
        (("mp3", "mp3"), b"TAG" + bytes(125) + TAG),
        (("mp3", "bare.mp3"), b""),
        (("ogg", "ogg"), b""),
        (("opus", "ogg"), b""),
        (("opus", "opus"), b""),
    ],
)
@pytest.mark.parametrize(("rate", "channels"), [(16000, 1), (48000, 2)])
def test_joined_files_follow_one_another(kinds, between, rate, channels, caplog):
    second = np.outer(sweep(2, rate, 1), [1, -1][:channels])
    parts = ENCODERS[kinds[0]](sweep(2, 16000), 16000), ENCODERS[kinds[1]](second, rate)
    samples, found = read_audio(saved("joined", between.join(parts)))
    delay = DELAYS.get(kinds[1], 0) * 16000 / rate
    assert found == 16000
    assert place_of(sweep(2, 16000)[:8000], samples) == 0
    # Where nothing marks the join, the first part's padding stays.
    slack = 1200 if (kinds[1], rate) == ("bare.mp3", 16000) else 1
    assert place_of(sweep(2, 16000, 1)[-8000:], samples) == pytest.approx(56000 + delay, abs=slack)
    assert not caplog.text


def test_times_in_a_video_count_from_its_first_picture_and_go_on_in_a_pause(caplog):
    original = sweep(4, 16000)
    video = by_ffmpeg(original, 16000, "matroska", "flac", video=6, start=0.5, gap=1)
    samples, _ = read_audio(saved("a.mkv", video))
    assert place_of(original[:8000], samples) == pytest.approx(8000, abs=16)
    assert place_of(original[-8000:], samples) == pytest.approx(80000, abs=16)
    assert "a.mkv: it has no sound for 1.00 s" in caplog.text


@pytest.mark.parametrize("kind", ENCODERS)
def test_a_file_that_is_cut_short_is_named(kind, caplog):
    data = ENCODERS[kind](sweep(8, 48000), 48000)
    saved(f"a.{kind}", data[: len(data) * 3 // 5 + 1])
    data, (key,) = segments(f"a.{kind}", ("", ""))
    if kind in ("ogg", "opus", "aac", "bare.mp3"):  # Nothing in these says how long they were.
        assert 2 * 48000 < len(data.audio(key)[0]) < 5 * 48000
        assert f"a.{kind}: it breaks off" in caplog.text
    else:
        with pytest.raises(Skip, match=rf"a\.{kind}: .*(has \d\d% of the audio|truncated)"):
            data.audio(key)


@pytest.mark.parametrize("kind", ["mp3", "bare.mp3", "ogg", "opus", "m4a", "aac"])
def test_damage_costs_only_the_segments_that_it_is_in(kind, caplog):
    original = sweep(20, 16000) + np.random.default_rng(0).normal(0, 0.01, 320000)
    content = bytearray(ENCODERS[kind](original, 16000))
    content[len(content) // 2 : len(content) // 2 + 3000] = bytes(3000)
    data, keys = segments(saved(f"a.{kind}", content), (0, 3), (5, 15), (16, 19))
    assert len(data.audio(keys[0])[0]) == 48000
    assert f"a.{kind}: it is damaged" in caplog.text
    with pytest.raises(Skip, match=rf"damaged: a\.{kind}: about"):
        data.audio(keys[1])
    found = place_of(original[17 * 16000 : 18 * 16000], data.audio(keys[2])[0])
    assert found == pytest.approx(16000 + DELAYS.get(kind, 0), abs=1100 if kind == "aac" else 16)


@pytest.mark.parametrize("kind", ["mp3", "opus"])
def test_segments_on_threads_are_stretches_of_one_decoding(kind, decodings):
    path = saved(f"a.{kind}", ENCODERS[kind](sweep(12, 16000), 16000))
    data, keys = segments(path, *((at / 4, at / 4 + 1) for at in range(40)))
    threads = len(os.listdir("/proc/self/task")) if os.path.exists("/proc/self") else None
    with ThreadPoolExecutor(4) as pool:
        heard = list(pool.map(data.audio, keys))
    whole, _ = read_audio(path)
    for at, (samples, _) in enumerate(heard):
        assert_allclose(samples, whole[at * 4000 :][:16000], atol=1e-6)
    assert len(decodings) == 1
    read_audio(saved("b", ENCODERS[kind](sweep(1, 16000), 16000)))
    assert threads is None or len(os.listdir("/proc/self/task")) <= threads


def test_only_so_much_is_kept_and_a_changed_file_is_read_again(decodings, monkeypatch):
    monkeypatch.setattr(compressed, "_MAX_FILES", 2)
    for name in "ababca":
        if not Path(name).exists():
            saved(name, ENCODERS["mp3"](sweep(1, 8000), 8000))
        read_audio(name)
    assert len(decodings) == 4
    assert len(read_audio(saved("a", ENCODERS["mp3"](sweep(2, 8000), 8000)))[0]) == 16000


@pytest.mark.parametrize(
    "playlist",
    [
        "ffconcat version 1.0\nfile a.mp3\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{here}/a.mp3\n#EXT-X-ENDLIST\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{server}/a.mp3\n#EXT-X-ENDLIST\n",
    ],
)
def test_a_playlist_opens_nothing(playlist):
    saved("a.mp3", ENCODERS["mp3"](sweep(1, 8000), 8000))
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}"
        path = saved("list.m3u8", playlist.format(here=Path.cwd(), server=address).encode())
        with pytest.raises(km.InputError, match=r"list\.m3u8: .*not WAV or any other"):
            read_audio(path)
        assert not select.select([server], [], [], 0)[0]


def test_a_small_file_of_enormous_length_is_refused(monkeypatch):
    late = by_ffmpeg(sweep(1, 8000), 8000, "matroska", "flac", gap=1e6)
    with pytest.raises(km.InputError, match=r"a\.mkv: .*over 134,217,728 samples"):
        read_audio(saved("a.mkv", late))
    monkeypatch.setattr(interface, "_SAMPLES_IN_ANY_FILE", 1000)
    silence = np.zeros(2_000_000)
    for data in by_libsndfile(silence, 8000, "FLAC"), by_ffmpeg(silence, 48000, "matroska", "flac"):
        with pytest.raises(km.InputError, match=f"the limit for a file of {len(data):,} bytes"):
            read_audio(saved("silence", data))


@pytest.mark.parametrize("kind", ENCODERS)
def test_noise_in_a_file_gives_samples_or_a_message(kind):
    content, random = ENCODERS[kind](sweep(1, 8000), 8000), np.random.default_rng(0)
    for trial in range(12):
        noisy = np.frombuffer(content, np.uint8).copy()
        noisy[random.integers(0, [200, 1000, len(noisy)][trial % 3], 4)] = random.integers(
            0, 256, 4
        )
        try:
            outcome = read_audio(saved(f"n{trial}", noisy.tobytes()))[0].ndim == 1
        except km.InputError as error:
            outcome = str(error).startswith(f"n{trial}: ")
        assert outcome


@pytest.mark.parametrize("signs", [(1, -1), (1, -0.7), (0, 1, -1), (1, 1, -1, -1)])
def test_channels_of_opposite_polarity_add_up(signs):
    original = sweep(1, 8000)
    soundfile.write("a.wav", np.outer(original, signs) + 0.2, 8000, "FLOAT")
    samples = read_audio("a.wav")[0]
    expected = np.abs(signs).mean() * original
    assert_allclose(samples - samples.mean(), expected - expected.mean(), atol=1e-6)


def test_polarity_is_decided_once_for_all_blocks(monkeypatch):
    monkeypatch.setattr(interface, "BLOCK", 1000)
    left = sweep(1, 8000)
    right = np.r_[left[:1000], -left[1000:]]
    soundfile.write("a.wav", np.c_[left, right], 8000, "FLOAT")
    assert_array_equal(read_audio("a.wav")[0], np.r_[np.zeros(1000), left[1000:]])


def test_lhotse_manifests_are_heard_through_the_same_reader(caplog, decodings):
    lhotse = pytest.importorskip("lhotse")
    parts = [ENCODERS["ogg"](sweep(2, 16000, seed), 16000) for seed in (0, 1)]
    source = lhotse.AudioSource("file", [0], str(saved("a.ogg", b"".join(parts))))

    def cut(seconds):
        return lhotse.Recording("a", [source], 16000, seconds * 16000, seconds).to_cut()

    def heard(cut):
        data = km.open_data([cut.fill_supervision()])
        return data.audio(next(iter(data.speakers)))[0]

    late, last = cut(4).truncate(offset=2.5), sweep(2, 16000, 1)[-8000:]
    assert place_of(last, heard(late)) == 16000
    assert place_of(last, heard(late.pad(2, direction="left"))) == 24000
    assert place_of(last[::2], heard(late.resample(8000))) == 8000
    assert len(decodings) == 1
    assert "a.ogg" not in caplog.text
    assert len(heard(cut(2))) == 32000
    assert "a.ogg lasts 4.00 s, but its manifest says 2.00 s" in caplog.text


@pytest.mark.parametrize("channels", [2, 3, 7, 8, 12])
def test_other_channels_give_exactly_their_mean(channels):
    samples = np.random.default_rng(0).uniform(-1, 1, (5000, channels)).astype(np.float32)
    soundfile.write("a.wav", samples, 8000, "FLOAT")
    assert_array_equal(read_audio("a.wav")[0], samples.mean(axis=1))
