"""What a reader says of a record whose version is not its own."""

import json

import pytest

import kaldi_margin as km
from kaldi_margin.formats.records import RunRecord
from kaldi_margin.recipes.stages import Stages
from kaldi_margin.recognizer.directory import Recognizer


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("run.json", RunRecord.read),
        ("recognizer.json", Recognizer.read),
        ("stages.json", lambda exp: Stages(exp, {})),
    ],
)
@pytest.mark.parametrize(
    ("version", "cause"), [(99, "newer"), (0, "damaged"), ("1", "damaged"), (None, "damaged")]
)
def test_only_a_higher_version_is_blamed_on_a_newer_release(name, read, version, cause, tmp_path):
    (tmp_path / name).write_text(json.dumps({"version": version}))
    with pytest.raises(km.InputError, match=f"{name}.* {cause}"):
        read(tmp_path)
