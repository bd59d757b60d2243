"""Confidences that mean what they say."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

import kaldi_margin as km
from kaldi_margin.decoding.confidence import PRIOR, are_right, fit_calibration, word_evidence
from kaldi_margin.search.dag import Dag
from kaldi_margin.search.lattice import make_lattice

SURE = np.array([[1.0, 2.0]])


def test_the_evidence_is_a_words_posterior_and_the_crowd_in_its_frames():
    # Word 1, 2 or 3 for a frame, and then word 4 for two.
    dag = Dag(np.int32([0, 0, 0, 2, 3, 4]), np.int32([2, 2, 2, 3, 4, 1]), 5)
    costs, offsets = -np.log(np.float32([0.6, 0.3, 0.1, 1, 1, 1])), np.int32([0, 1, 2, 3, 4, 5, 5])
    words, tids = np.int32([1, 2, 3, 4, 0, 0]), np.ones(5, np.int32)
    paths = make_lattice(dag, words, costs, 0 * costs, offsets, tids)
    found = word_evidence(paths, paths.best_arcs(0.1), 0.1, np.array([[0, 1], [1, 3]]))
    assert found == pytest.approx(np.array([[0.6, np.log(3)], [1, 0]]))


def test_many_words_give_back_the_law_that_made_them():
    random = np.random.default_rng(0)
    posterior, density = random.uniform(size=20_000), random.normal(4, 1, 20_000)
    chance = expit(2.5 + 0.3 * np.log((posterior + 0.01) / (1.01 - posterior)) - 0.7 * density)
    evidence = np.column_stack([posterior, density])
    found = fit_calibration(evidence, random.uniform(size=20_000) < chance)
    assert found.confidences(evidence) == pytest.approx(chance, abs=0.03)


@pytest.mark.parametrize(
    ("count", "right", "low", "high"),
    [(0, 1, 0.85, 0.9), (3, 1, 0.9, 0.95), (300, 1, 0.98, 0.998), (1, 0, 0.5, 0.85)],
)
def test_a_dev_set_with_one_outcome_gives_no_certainty(count, right, low, high):
    found = fit_calibration(SURE.repeat(count, axis=0), np.full(count, right))
    assert low < found.confidences(SURE)[0] < high


def test_substituted_and_inserted_words_are_wrong():
    assert are_right([*"abcde"], [*"axcdye"]) == [True, False, True, True, False, True]
    assert (are_right([], ["a"]), are_right(["a"], [])) == ([False], [])


def confidences(exp):
    heard = km.transcribe(exp, *Path("corpus/audio").glob("m[23]-*.flac"))
    return [confidence for own in heard.confidences.values() for confidence in own]


def test_run_learns_how_often_it_is_right_and_a_new_grammar_forgets_it(tiny):
    # By these transcripts, every other utterance of dev is heard wrongly.
    texts = km.read_transcripts("corpus/test/text")
    for key in list(texts)[::2]:
        texts[key] = ["NINE" if word == "ONE" else "ONE" for word in texts[key]]
    Path("corpus/test/text").write_text("".join(f"{k} {' '.join(w)}\n" for k, w in texts.items()))
    sets = {"train": "corpus/train", "dev": "corpus/test", "lexicon": "corpus/lexicon.txt"}
    final = km.run("out", **sets, totgauss=100, num_iters=0).rows[-1]
    learnt = confidences("out")
    assert final.dev.wer > 40
    assert np.mean(learnt) == pytest.approx(1 - final.dev.wer / 100, abs=0.15)
    assert confidences(km.export("out", "a.zip")) == learnt
    Path("words").write_text("NINETY N AY N T IY\n")
    assert np.mean(confidences(km.update("out", "more", words="words"))) < 0.7
    assert max(confidences(km.update("out", "loop", grammar="loop"))) == 0.897

    Path("out/recognizer.json").write_text(
        json.dumps({"version": 2, "model": "final", "lm_weight": 10, "spelling": "lexicon"})
    )
    assert max(confidences("out")) == PRIOR.confidences(SURE)[0] == 0.897
    for damaged in ({"offset": 1}, PRIOR._asdict() | {"offset": float("nan")}, [1]):
        record = json.loads(Path("more/recognizer.json").read_text()) | {"calibration": damaged}
        Path("more/recognizer.json").write_text(json.dumps(record))
        with pytest.raises(km.InputError, match=r"recognizer\.json is damaged"):
            confidences("more")
