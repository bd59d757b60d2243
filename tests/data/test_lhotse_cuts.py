"""Every supervision of every kind of cut is used, or skipped with its cause."""

import os
from dataclasses import replace
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_margin as km
from kaldi_margin._util.errors import Skip
from kaldi_margin.data.manifests import make_supervisions
from kaldi_margin.data.mfcc import FOREIGN, Mfcc
from kaldi_margin.data.sources import data_digest

lhotse = pytest.importorskip("lhotse")
pytestmark = [pytest.mark.usefixtures("tiny"), pytest.mark.filterwarnings("ignore::UserWarning")]

KEYS = ["m2-0", "m2-1", "m2-2", "m2-3"]


def cut(key="m2-0", **changes):
    """A whole recording, with one supervision that has these changes."""
    recording = lhotse.Recording.from_file(f"corpus/audio/{key}.flac")
    said = lhotse.SupervisionSegment(key, key, 0, recording.duration, text="A", speaker="m2")
    return replace(recording.to_cut(), supervisions=[replace(said, **changes)])


def opened(*cuts, config=None, prefer_audio=False):
    return km.open_data(lhotse.CutSet(list(cuts)), config, prefer_audio=prefer_audio)


def mfcc(samples):
    return Mfcc(None, 8000)(samples, 8000, "")


def expected(key="m2-0"):
    return mfcc(cut(key).load_audio()[0])


def skips(data):
    reasons = {}
    for key in data.speakers:
        try:
            data.features(key)
        except Skip as skip:
            reasons[key] = str(skip)
    return reasons


def with_fbank(plain, filters=20):
    extractor = lhotse.Fbank(lhotse.FbankConfig(sampling_rate=8000, num_filters=filters))
    return plain.compute_and_store_features(extractor, lhotse.NumpyFilesWriter(f"fbank{filters}"))


def stereo(channel):
    """m2-0 and, on channel 1, the same at a quarter of the volume."""
    import soundfile

    mono = cut(channel=channel)
    soundfile.write("stereo.wav", mono.load_audio().T * [1, 0.25], 8000, subtype="FLOAT")
    both = lhotse.Recording.from_file("stereo.wav", "m2-0").to_cut()
    return replace(both, supervisions=mono.supervisions)


@pytest.mark.parametrize(("early", "late"), [(0, 0.004), (0, 0.49), (0.005, 0), (0.1, 0.1)])
def test_a_supervision_slightly_outside_its_recording_is_clipped(early, late):
    loose = cut(start=-early, duration=cut().duration + early + late)
    pair = lhotse.RecordingSet([loose.recording]), lhotse.SupervisionSet(loose.supervisions)
    for source in (pair, lhotse.CutSet([loose]), lhotse.CutSet([loose.append(cut("m2-1"))])):
        assert_array_equal(km.open_data(source).features("m2-0"), expected())
        [said] = make_supervisions(source, {"m2-0": ["B"]}, {})
        assert (said.start, said.duration) == (0, loose.duration)


def test_each_unusable_supervision_has_its_cause():
    whole = cut()
    faults = {
        "orphan": {"recording_id": "absent"},
        "empty": {"duration": 0},
        "late": {"duration": whole.duration + 0.6},
        "after": {"start": whole.duration, "duration": 0.05},
        "early": {"start": -0.2},
        "deaf": {"channel": 3},
    }
    [good] = whole.supervisions
    said = [good, good, *(replace(good, id=name, **fault) for name, fault in faults.items())]
    data = km.open_data((lhotse.RecordingSet([whole.recording]), lhotse.SupervisionSet(said)))
    assert len(data.speakers) == len(said)
    assert skips(data) == {
        "orphan": "a supervision whose recording is not in the manifest",
        "empty": "a supervision of no duration",
        "late": "a supervision that reaches beyond its recording",
        "after": "a supervision that reaches beyond its recording",
        "early": "a supervision that reaches outside its cut",
        "deaf": "a supervision on a channel that its recording lacks",
        "m2-0-m2-0-0-2": "a duplicate of an earlier supervision's id",
    }
    with pytest.raises(km.InputError, match=r"1 with a supervision of no duration \(m2-0\)"):
        opened(cut(duration=0))


def test_bad_cuts_among_good_are_skipped(cli):
    cuts = [cut(key) for key in KEYS]
    Path("corpus/audio/m2-0.flac").unlink()
    Path("corpus/audio/m2-1.flac").write_bytes(b"")
    padding = lhotse.cut.PaddingCut("pad", 1.0, 8000, 0.0, num_samples=8000)
    lhotse.CutSet([padding, *cuts]).to_file("cuts.jsonl.gz")
    assert "3 of 5 utterances" in cli.error("prepare-data", "cuts.jsonl.gz", "out")
    said = cli("prepare-data", "--max-skipped", 0.6, "cuts.jsonl.gz", "out").err
    for part in ("corpus/audio/m2-0.flac", "audio that cannot be read", "nothing but padding"):
        assert part in said
    assert Path("out/utt2spk").read_text() == "m2-2 m2\nm2-3 m2\n"


def test_a_supervision_that_was_cut_through_counts_once():
    outside = {"m2-0": "a supervision that reaches outside its cut"}
    whole, other = cut(), cut("m2-1")
    assert skips(opened(*whole.cut_into_windows(whole.duration / 2), other)) == outside
    # The next track would hide that the end is missing.
    assert skips(opened(whole.truncate(duration=whole.duration / 2).append(other))) == outside

    [said] = whole.supervisions
    overlap = [replace(said, duration=0.35), replace(said, id="b", start=0.15, duration=0.35)]
    data = opened(*replace(whole, supervisions=overlap).trim_to_supervisions())
    assert (list(data.speakers), skips(data)) == (["b", "m2-0"], {})
    assert_array_equal(data.features("b"), mfcc(whole.load_audio()[0, 1200:4000]))


def test_times_in_a_mix_are_those_of_the_recording():
    [inner] = cut(start=0.1, duration=0.3).trim_to_supervisions()
    source = lhotse.CutSet([cut("m2-1").append(inner).pad(10, direction="both")])
    assert_array_equal(km.open_data(source).features("m2-0"), mfcc(inner.load_audio()[0]))
    [said] = make_supervisions(source, {"m2-0": ["A"]}, {"word": {"m2-0": [("A", 0.05, 0.2)]}})
    assert (said.recording_id, said.start, said.duration) == ("m2-0", 0.1, 0.3)
    assert said.alignment["word"][0].start == pytest.approx(0.15)


def test_a_cut_may_be_in_a_mix_twice():
    data = opened(cut().append(cut()))
    assert len(data.speakers) == 2
    for key in data.speakers:
        assert_array_equal(data.features(key), expected())


def test_augmented_cuts_sound_as_they_do_in_lhotse():
    noisy = cut().mix(cut("m2-1").drop_supervisions().truncate(duration=0.2), snr=5)
    echo = cut("m2-2").truncate(offset=0.2, duration=0.02).drop_supervisions()
    echo = echo.move_to_memory(audio_format="wav").recording
    for changed in (
        cut().perturb_speed(1.1),
        cut().perturb_volume(0.5),
        cut().reverb_rir(echo),
        noisy,
        noisy.perturb_speed(0.9),
        noisy.reverb_rir(echo),
        cut().move_to_memory(),
    ):
        data = opened(changed)
        [key] = data.speakers
        assert_allclose(data.features(key), mfcc(changed.load_audio()[0]), atol=1e-3)


@pytest.mark.parametrize(("channel", "gain"), [(0, 1), (1, 0.25), ([1], 0.25), ([0, 1], 1)])
def test_a_supervision_is_heard_on_its_own_channel(channel, gain):
    for source in (stereo(channel), stereo(channel).pad(10, direction="left")):
        assert_array_equal(opened(source).features("m2-0"), mfcc(gain * cut().load_audio()[0]))


def test_the_digest_follows_the_audio_and_not_random_ids():
    def digest(snr):
        return data_digest(opened(cut().mix(cut("m2-1").drop_supervisions(), snr=snr).pad(10)))

    before = digest(10)
    assert digest(10) == before != digest(20)
    os.utime("corpus/audio/m2-1.flac", (0, 0))
    assert digest(10) != before


def test_cuts_without_supervisions_are_whole_utterances():
    data = km.open_data(lhotse.RecordingSet([cut().recording]))
    assert_array_equal(data.features("m2-0-0"), expected())
    assert not data.transcripts
    mixed = cut().pad(10).drop_supervisions()
    assert len(opened(mixed).features(mixed.id)) == 998
    [said] = make_supervisions(lhotse.CutSet([mixed]), {mixed.id: ["A"]}, {})
    assert (said.recording_id, said.start, said.duration) == (mixed.id, 0, 10)


def test_the_models_record_chooses_between_audio_and_stored_features():
    both = with_fbank(cut())
    Path("audio.conf").write_text("--sample-frequency=8000\n--use-energy=false\n--dither=0\n")
    Path("stored.conf").write_text(f"--{FOREIGN}=kaldi-fbank\n")
    for data in (opened(both, config="audio.conf"), opened(both, prefer_audio=True)):
        assert_array_equal(data.features("m2-0"), expected())
    for data in (opened(both), opened(both, config="stored.conf", prefer_audio=True)):
        assert_array_equal(data.features("m2-0"), both.load_features())
        assert "stored kaldi-fbank features, not the audio" in data.name


def test_cuts_that_lack_the_features_of_the_rest_are_skipped():
    stored = [with_fbank(cut(key)).drop_recording() for key in KEYS[:2]]
    assert skips(opened(*stored, with_fbank(cut("m2-2"), 10), cut("m2-3"))) == {
        "m2-2": "stored features of another kind than the rest",
        "m2-3": "no stored features in its cut for its channel",
    }
    assert skips(opened(stored[0], cut("m2-2"), cut("m2-3"))) == {"m2-0": "no audio in its cut"}
    appended = opened(stored[0].append(stored[1]))
    assert_array_equal(appended.features("m2-1"), stored[1].load_features())


def test_cuts_from_kaldi_import_give_kaldis_frames():
    kaldi = km.open_data("data/train")
    key, place = Path("data/train/feats.scp").read_text().splitlines()[1].split()
    matrix, plain = kaldi.features(key), cut(key)
    duration = len(matrix) * 0.01
    features = lhotse.Features(
        "kaldi-fbank", *matrix.shape, 0.01, 8000, 0, duration, "kaldiio", place, key, key, 0
    )
    imported = replace(plain, duration=duration, features=features)
    data = opened(imported)
    assert_array_equal(data.features(key), matrix)
    assert data.mfcc_options is None
    assert_array_equal(opened(imported, prefer_audio=True).features(key), expected(key))
    part = replace(imported, supervisions=cut(key, start=0.1, duration=0.2).supervisions)
    assert_array_equal(opened(part).features(key), matrix[10:30])
    file = lhotse.NumpyFilesWriter("copy").write(key, matrix)
    copy = replace(features, storage_type="numpy_files", storage_path="copy", storage_key=file)
    data = opened(replace(imported, features=copy), config="conf/mfcc.conf")
    assert_array_equal(data.features(key), matrix)
    assert data.mfcc_options is None


def test_the_directory_that_kaldi_import_writes():
    from lhotse.bin.modes.kaldi import import_

    duration = cut().duration
    tables = {
        "wav.scp": "r corpus/audio/m2-0.flac",
        "reco2dur": f"r {duration}",
        "segments": f"a r 0.1 0.3\nb r 0.2 {duration + 0.08}",
        "text": "a A\nb B",
        "utt2spk": "a s\nb s",
    }
    Path("kaldi").mkdir()
    for name, text in tables.items():
        Path("kaldi", name).write_text(f"{text}\n")
    import_.main(["kaldi", "8000", "imported"], standalone_mode=False)
    samples = cut().load_audio()[0]
    for source in ("imported", "imported/recordings.jsonl.gz"):
        data = km.open_data(source)
        assert (data.speakers, data.transcripts) == ({"a": "s", "b": "s"}, {"a": ["A"], "b": ["B"]})
        assert_array_equal(data.features("a"), mfcc(samples[800:2400]))
        assert_array_equal(data.features("b"), mfcc(samples[1600:]))


def shar(shard_size=2, **fields):
    Path("shar").mkdir()
    cuts = lhotse.CutSet([with_fbank(cut(key)) for key in KEYS])
    cuts.to_shar("shar", fields=fields, shard_size=shard_size)
    return cuts


@pytest.mark.parametrize("shard_size", [2, None])
def test_shar_gives_its_audio_and_features(shard_size):
    cuts = shar(shard_size, recording="flac", features="numpy")
    wanted = {key: expected(key) for key in KEYS}
    for key in KEYS:
        Path(f"corpus/audio/{key}.flac").unlink()
    for source in ("shar", lhotse.CutSet.from_shar(in_dir="shar")):
        audio, stored = km.open_data(source, prefer_audio=True), km.open_data(source)
        for key in KEYS:
            assert_allclose(audio.features(key), wanted[key], atol=1e-3)
            assert_array_equal(stored.features(key), cuts[key].load_features())


def test_one_shard_and_damaged_shards():
    shar(recording="flac")
    one = km.open_data("shar/cuts.000001.jsonl.gz", prefer_audio=True)
    assert (list(one.speakers), skips(one)) == (KEYS[2:], {})
    os.truncate("shar/recording.000001.tar", 1000)
    reason = "no data in a Shar archive recording.*.tar beside its cuts"
    assert skips(km.open_data("shar", prefer_audio=True)) == dict.fromkeys(KEYS[2:], reason)


@pytest.mark.parametrize(
    "name", ["cuts.json", "cuts.json.gz", "cuts.yaml", "recordings_cuts.jsonl"]
)
def test_each_file_format(name):
    lhotse.CutSet([cut()]).to_file(name)
    assert_array_equal(km.open_data(name).features("m2-0"), expected())


def test_what_is_refused(monkeypatch):
    lhotse.CutSet([cut()]).to_file("cuts.jsonl")
    lazy = lhotse.load_manifest_lazy("cuts.jsonl")
    assert len(km.open_data(lazy.repeat(2)).speakers) == 2
    with pytest.raises(km.InputError, match="never end"):
        km.open_data(lazy.repeat().filter(bool))
    Path("cuts.jsonl").write_text(Path("cuts.jsonl").read_text() + "{\n")
    with pytest.raises(km.InputError, match=r"cuts\.jsonl: lhotse cannot read it: line 2"):
        km.open_data("cuts.jsonl")

    stored = with_fbank(cut())
    pickled = replace(stored, features=replace(stored.features, storage_type="memory_raw"))
    with pytest.raises(km.InputError, match="m2-0: its features are pickled"):
        opened(pickled.pad(10))

    command = lhotse.AudioSource("command", [0], "cat corpus/audio/m2-0.flac")
    piped = replace(cut(), recording=replace(cut().recording, sources=[command]))
    assert_array_equal(opened(piped).features("m2-0"), expected())
    monkeypatch.setenv("KALDI_MARGIN_NO_PIPES", "1")
    with pytest.raises(km.InputError, match="pipes are refused"):
        opened(piped.pad(10))
