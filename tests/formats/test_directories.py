"""The directories that we write are what Kaldi's next step expects, and we damage none."""

import errno
import json
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import directories
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.files import write_text
from readers import open_stream, read_transforms


def test_prepared_data_lists_the_audio_of_just_its_utterances(tiny):
    Path("corpus/audio/m2-0.flac").write_bytes(b"")
    write_text("out/segments", "stale r 0 1\n")  # as from an earlier run
    for _ in range(2):
        km.prepare_data("corpus/test", "out")
    audio = km.read_transcripts("out/wav.scp")
    assert audio.keys() == km.read_transcripts("corpus/test/text").keys() - {"m2-0"}
    assert Path(audio["m2-1"][0]) == tiny / "corpus/audio/m2-1.flac"
    assert not Path("out/segments").exists()
    with pytest.raises(km.InputError, match="spk2utt is not on record"):
        km.prepare_data("corpus/train", "corpus/test")


def test_occupancies_count_the_frames_and_follow_the_model(tiny):
    km.train_ml("data/train", "data/lang", "ml", num_iters=2, totgauss=70)
    Path("ali").mkdir()
    Path("ali/fsts.1.gz").touch()
    km.align("data/train", "data/lang", "ml", "ali")
    with open_stream(Path("ali/final.occs")) as stream:
        stream.begin_object()
        assert stream.array(1).sum() == km.info("scp:data/train/feats.scp")["frames"]
    assert not Path("ali/fsts.1.gz").exists()
    assert (km.mkgraph("data/lang", "ml", "graph") / "num_pdfs").read_text() == "62\n"


def test_decoding_beside_transforms_keeps_their_jobs(tiny):
    place = Path("exp/tri3/decode_test")
    before, jobs = read_transforms(place).keys(), (place / "num_jobs").read_text()
    km.decode("exp/tri3/graph", "data/test", place, transform_dir=place)
    assert (read_transforms(place).keys(), (place / "num_jobs").read_text()) == (before, jobs)
    assert sum(km.info(path)["utterances"] for path in place.glob("lat.*.gz")) == 12


def test_raw_transforms_are_refused(tiny, cli):
    Path("exp/tri3_ali/trans.1").rename("exp/tri3_ali/raw_trans.1")
    assert "raw_trans.1: fMLLR before LDA" in cli.error("train", *directories("tri3"), "out")


def test_several_config_files_apply_in_order(tiny, cli):
    Path("a").write_text("num_iters=1\nboost=0.3\nfirst_beam=10\n")
    Path("b").write_text("boost=0.1\n")
    log = cli(
        "train", "--criterion", "mmi", "--config", "a", "--config", "b", *directories(), "out"
    )
    options = json.loads(Path("out/run.json").read_text())["options"]
    assert (options["num_iters"], options["boost"]) == (1, 0.1)
    assert "a, line 3: train has no option --first-beam" in log.err


@pytest.mark.parametrize("missing", [["flock"], ["flock", "lockf"]])
def test_a_file_system_without_locks(missing, tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    for name in missing:
        monkeypatch.setattr(f"fcntl.{name}", refuse)
    with exclusive(tmp_path, ()):
        assert ("has no locks" in caplog.text) == (len(missing) == 2)
