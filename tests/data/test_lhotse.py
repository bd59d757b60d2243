"""lhotse manifests wherever DATA is accepted."""

import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_margin as km
from helpers import EXPECTED, directories

lhotse = pytest.importorskip("lhotse")


def manifests(part):
    texts = km.read_transcripts(f"corpus/{part}/text")
    recordings = [lhotse.Recording.from_file(f"corpus/audio/{key}.flac") for key in texts]
    supervisions = [
        lhotse.SupervisionSegment(
            r.id, r.id, 0, r.duration, text=" ".join(texts[r.id]), speaker=r.id[:2]
        )
        for r in recordings
    ]
    return lhotse.RecordingSet(recordings), lhotse.SupervisionSet(supervisions)


def cuts(part):
    return lhotse.CutSet.from_manifests(*manifests(part))


def test_each_form_gives_the_features_of_the_data_directory(tiny):
    recordings, supervisions = manifests("test")
    cuts("test").to_file("cuts.jsonl.gz")
    Path("pair").mkdir()
    recordings.to_file("pair/tiny_recordings_test.jsonl.gz")
    supervisions.to_file("pair/tiny_supervisions_test.jsonl.gz")
    expected = km.open_data("corpus/test")
    lazy = lhotse.load_manifest_lazy("cuts.jsonl.gz")
    for source in (
        cuts("test"),
        lazy,
        (recordings, supervisions),
        "cuts.jsonl.gz",
        "pair",
        "pair/tiny_supervisions_test.jsonl.gz",
    ):
        data = km.open_data(source)
        assert (data.speakers, data.transcripts) == (expected.speakers, expected.transcripts)
        for key in data.speakers:
            assert_array_equal(data.features(key), expected.features(key))


def test_run_gives_the_model_of_the_data_directory(tiny):
    options = {"lexicon": "corpus/lexicon.txt", "totgauss": 80, "num_iters": 1}
    km.run("directory", train="corpus/train", test="corpus/test", **options)
    km.run("cuts", train=cuts("train"), test=cuts("test"), **options)
    for name in ("final/final.mdl", "RESULTS"):
        assert Path("cuts", name).read_bytes() == Path("directory", name).read_bytes()


def test_several_supervisions_mixing_speed_and_channels(tiny):
    first, second, *_ = cuts("test")
    expected = km.open_data("corpus/test")
    joined = km.open_data(lhotse.CutSet([first.append(second)]))
    for key in ("m2-0", "m2-1"):
        assert_allclose(joined.features(key), expected.features(key), atol=1e-3)
    perturbed = km.open_data(lhotse.CutSet([first, first.perturb_speed(0.5)]))
    normal, slow = (len(perturbed.features(key)) for key in perturbed.speakers)
    assert slow == pytest.approx(2 * normal, abs=4)
    noisy = km.open_data(lhotse.CutSet([first.mix(second.drop_supervisions(), snr=10)]))
    assert noisy.features("m2-0").shape == expected.features("m2-0").shape

    sources = [
        lhotse.AudioSource("file", [channel], "corpus/audio/m2-0.flac") for channel in (0, 1)
    ]
    stereo = lhotse.Recording("r", sources, 8000, first.num_samples, first.duration)
    said = [lhotse.SupervisionSegment("s", "r", 0, first.duration, channel=[0, 1], text="EIGHT")]
    data = km.open_data((lhotse.RecordingSet([stereo]), lhotse.SupervisionSet(said)))
    assert_array_equal(data.features("s"), expected.features("m2-0"))


def test_hypotheses_and_alignments_come_back_as_supervisions(tiny):
    supervisions = km.decode("exp/mono/graph", cuts("test"), "out").supervisions()
    assert {s.id: s.text.split() for s in supervisions} == km.read_transcripts(
        EXPECTED / "mono/test.hyp"
    )
    aligned = km.align(cuts("test"), "data/lang", "exp/mono", "ali").supervisions()
    lhotse.validate_recordings_and_supervisions(manifests("test")[0], aligned)
    assert [item.symbol for item in aligned["m2-2"].alignment["word"]] == km.read_transcripts(
        "corpus/test/text"
    )["m2-2"]
    assert aligned["m2-2"].alignment["phone"][-1].end == pytest.approx(
        aligned["m2-2"].end, abs=0.03
    )


def stored(extractor):
    storage = {"storage_type": lhotse.NumpyFilesWriter}
    computed = cuts("train").compute_and_store_features(extractor, "stored", **storage)
    computed.drop_recordings().to_file("stored.jsonl")
    return "stored.jsonl"


@pytest.mark.filterwarnings("ignore")
def test_features_that_do_not_fit_name_the_cause(tiny, cli):
    rest = [*directories()[1:], "out"]
    mfcc = stored(lhotse.Mfcc(lhotse.MfccConfig(sampling_rate=8000)))
    assert "snip_edges" in cli.error("train", mfcc, *rest)
    cli("train-ml", "--num-iters", 2, mfcc, "data/lang", "ml")
    assert "trained on stored" in cli.error("align", "corpus/train", "data/lang", "ml", "ali")
    fbank = stored(lhotse.Fbank(lhotse.FbankConfig(sampling_rate=8000, num_filters=20)))
    assert "have dimension 20" in cli.error("train", fbank, *rest)
    cuts("train").resample(16000).to_file("fast.jsonl")
    assert "the sample rate is 16000 Hz" in cli.error("train", "fast.jsonl", *rest)
    Path("bad.jsonl").write_text('{"id": ')
    assert "bad.jsonl: lhotse cannot read it" in cli.error("train", "bad.jsonl", *rest)


def test_without_lhotse_all_else_works(tiny):
    Path("cuts.jsonl").touch()
    script = f"""
import sys
sys.modules.update(lhotse=None, torch=None, distributed=None, scipy=None)
from kaldi_margin.cli.main import execute
assert execute(["train", "--num-iters", "1", *{directories()}, "out"]) == 0
assert execute(["prepare-data", "cuts.jsonl", "prepared"]) == 1
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 'need the extra: pip install ".[lhotse]"' in done.stderr
