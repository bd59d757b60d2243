"""A pipeline extended in memory."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from kaldi_margin.features.pipeline import Features, Pipeline


def test_added_stages_apply_in_order_and_are_written_as_kaldi_has_them(tiny):
    plain = Pipeline.read(Path("exp/tri3"))
    before, random = Features("data/train", plain)("f1-0"), np.random.default_rng(0)
    matrix, transform = random.normal(size=(5, before.shape[1])), random.normal(size=(5, 6))
    extended = plain.projected(matrix).adapted({"f1": transform})
    expected = before @ matrix.T @ transform[:, :5].T + transform[:, 5]
    assert_allclose(Features("data/train", extended)("f1-0"), expected, atol=1e-3)
    extended.write(Path("out"))
    stored = Features("data/train", Pipeline.read(Path("out")))("f1-0")
    assert_allclose(stored, before @ matrix.T, atol=1e-3)
