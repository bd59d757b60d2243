"""Archives in the layout of the Montreal Forced Aligner, made from a system of ours."""

import json
import shutil
from pathlib import Path

import pytest

import kaldi_margin as km
from helpers import TINY

pytestmark = pytest.mark.usefixtures("tiny")
LEXICON = "corpus/lexicon.txt"
FEATURES = {"sample_frequency": 8000, "high_frequency": 0, "dither": 0, "energy_floor": 0}
FEATURES |= {"uses_splices": False, "uses_speaker_adaptation": True}
META = {"version": "3.0.0", "optional_silence_phone": "SIL", "features": FEATURES}


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    home, inputs = tmp_path_factory.mktemp("sat"), (TINY / "corpus/train", TINY / "data/lang")
    conf, splice = TINY / "conf/mfcc.conf", "--left-context=3 --right-context=3"
    data = km.prepare_data(inputs[0], home / "data", mfcc_config=conf)
    km.align(data, inputs[1], TINY / "exp/mono", home / "ali")
    options = {"num_iters": 4, "nj": 1}
    km.train_lda_mllt(
        80, 200, data, inputs[1], home / "ali", home / "lda", splice_opts=splice, **options
    )
    return km.train_sat(80, 200, data, inputs[1], home / "lda", home / "sat", **options).parent


def archive(system, meta=META, name="meta.json"):
    (folder := Path("packed/digits")).mkdir(parents=True, exist_ok=True)
    for file in ("final.mdl", "final.alimdl", "tree", "phones.txt"):
        shutil.copy(system / file, folder)
    shutil.copy(system / "final.mat", folder / "lda.mat")
    (folder / name).write_text(json.dumps(meta))  # YAML takes JSON too.
    return shutil.make_archive("digits", "zip", "packed")


def assert_near(found, expected):
    assert found.keys() == expected.keys()
    for key, words in found.items():
        assert [word for word, _, _ in words] == [word for word, _, _ in expected[key]]
        for (_, start, span), (_, first, length) in zip(words, expected[key], strict=True):
            assert first < start + span / 2 < first + length


@pytest.mark.parametrize("name", ["meta.json", "meta.yaml"])
def test_an_archive_aligns_as_its_system_does(system, name):
    model = archive(system, name=name)
    found = km.align_audio(model, "corpus/test", "out", lexicon=LEXICON)
    assert_near(found.words, km.align("corpus/test", "data/lang", system, "ali").words)
    assert not found.doubtful
    facts = km.info(model, lexicon=LEXICON)
    assert (facts["kind"], facts["speaker_adapted"], facts["pitch"]) == ("MFA model", True, False)


def test_an_archive_learns_boundaries_and_then_needs_no_dictionary(system):
    before = km.align_audio(model := archive(system), "corpus/test", "grids", lexicon=LEXICON)
    taught = km.learn_boundaries(model, "corpus/test", "grids", "taught", lexicon=LEXICON)
    assert km.info(taught / "boundaries")["pdfs"] == 62
    after = km.align_audio(km.export(taught, "a.zip"), "corpus/test", "out")
    assert_near(after.words, before.words)


def test_what_cannot_be_used_is_named(system, cli):
    command = "align-audio", archive(system), "corpus/test", "out"
    assert "name its dictionary with --lexicon" in cli.error(*command)
    assert "serves only to align" in cli.error("transcribe", command[1], "corpus/audio/m2-0.flac")
    Path("other.dict").write_text("one\tw ʌ n\n")
    assert "the dictionary that the model was" in cli.error(*command, "--lexicon", "other.dict")
    for features, cause in (({"type": "plp"}, "its features are plp"), (3, "meta.json is damaged")):
        archive(system, META | {"features": features})
        assert f"digits.zip: {cause}" in cli.error(*command, "--lexicon", LEXICON)
