"""A kind of model that the package does not know, with frames of 30 ms, through the public calls.

The speech is made of tones, so the true times are known.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from linear import Linear

import kaldi_margin as km
import tones
from readers import read_alignments, read_model


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A recognizer with one state for each phone, whose GMM has given way to a linear model."""
    home, random, truth = tmp_path_factory.mktemp("linear"), np.random.default_rng(0), {}
    for number in range(30):
        words = tones.sentence(random, 4)
        samples, phones = tones.say(words, random)
        firsts = np.cumsum([0, *map(len, words[:-1])])
        truth[f"u{number:02}"] = [(w, phones[at][1]) for w, at in zip(words, firsts, strict=True)]
        tones.save(home / f"in/u{number:02}", samples, words)
    options = {"lexicon": "letters", "grammar": "loop", "states": 1, "totgauss": 1, "num_iters": 0}
    km.run(home / "exp", train=home / "in", dev="none", nj=1, **options)
    _, gmms = read_model(home / "exp/ml/final.mdl")
    # The Gaussians with one variance, averaged over three frames, and at a tenth of their size.
    slopes = gmms.means / gmms.variances.mean(axis=0)
    weights = np.column_stack([np.tile(slopes, 3) / 3, -(slopes * gmms.means).sum(axis=1) / 2]) / 10
    shutil.copytree(home / "exp/ml", home / "seed")
    Linear(weights).write(home / "seed/final.linear")
    return home, truth


def assert_timed(found, truth):
    for key, words in truth.items():
        assert [word for word, _, _ in found[key]] == [word for word, _ in words]
        starts = [start for _, start, _ in found[key]]
        assert starts == pytest.approx([start for _, start in words], abs=0.05), key


def test_it_aligns_trains_and_decodes_with_the_right_times(home, monkeypatch):
    monkeypatch.chdir(home[0])
    data, lang, truth = "exp/data/train", "exp/lang", home[1]
    assert_timed(km.align(data, lang, "seed", "ali").words, truth)
    frames = {key: int(n) for key, (n,) in km.read_transcripts(f"{data}/utt2num_frames").items()}
    assert {k: len(a) for k, a in read_alignments("ali").items()} == {
        key: -(-count // 3) for key, count in frames.items()
    }

    km.make_denlats(data, lang, "seed", "denlats")
    graph = km.mkgraph(lang, "seed", "graph")
    inputs = data, lang, "ali", "denlats"
    training = km.train(*inputs, "trained", criterion="mmi", num_iters=3)
    assert training.model == Path("trained/final.linear")
    assert training.history[-1]["objective"] > training.history[0]["objective"]
    assert km.info("trained")["kind"] == "linear model"
    assert km.train(*inputs, "margin", dev=data, graph=graph, num_iters=1).final_errors.errors == 0

    decoding = km.decode(graph, data, "trained/decode")
    assert (decoding.errors.errors, next(iter(decoding.sweep))) == (0, (1.2, 0.0))
    assert_timed(km.align(data, lang, "trained", "again").words, truth)

    shutil.copy(training.model, "exp/final")
    recognizer = json.loads(Path("exp/recognizer.json").read_text())
    Path("exp/recognizer.json").write_text(json.dumps(recognizer | {"lm_weight": 1.2}))
    assert_timed(km.align_audio("exp", "in", "grids").words, truth)
    heard = km.transcribe("exp", *sorted(Path("in").glob("*.wav")), one_speaker=True).words
    assert_timed({Path(file).stem: words for file, words in heard.items()}, truth)
