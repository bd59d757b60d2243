import pytest

import kaldi_margin as km
import tones


@pytest.fixture(scope="session")
def recognizer(tmp_path_factory):
    """One of the chords in `tones`."""
    home = tmp_path_factory.mktemp("tones")
    tones.make_corpus(home / "train", 60, seed=0)
    options = {"dev": "none", "lexicon": "letters", "totgauss": 40, "num_iters": 0, "nj": 1}
    km.run(home / "exp", train=home / "train", **options)
    return home / "exp"
