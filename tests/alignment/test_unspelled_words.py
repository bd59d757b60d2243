"""Words that the recognizer cannot spell get the stretch in which they are spoken."""

import numpy as np
import pytest

import kaldi_margin as km
import tones
from readers import read_tiers


@pytest.mark.parametrize("unspelled", [{1: "1984"}, {0: "Пётр", 2: "42", 4: "7b"}])
def test_they_take_their_own_sound_whatever_their_share(recognizer, tmp_path, unspelled):
    random, truth = np.random.default_rng(3), {}
    for name in "pqrs":
        samples, phones = tones.say(words := tones.sentence(random, 5), random)
        ends = np.cumsum([*map(len, words)])
        spans = [
            (phones[e - len(w)][1], phones[e - 1][2]) for w, e in zip(words, ends, strict=True)
        ]
        truth[name] = [unspelled.get(at, word) for at, word in enumerate(words)], spans
        tones.save(tmp_path / "in" / name, samples, truth[name][0])
    km.align_audio(recognizer, tmp_path / "in", tmp_path / "out")
    for name, (labels, spans) in truth.items():
        words, phones = (tier.intervals for tier in read_tiers(tmp_path / f"out/{name}.TextGrid"))
        assert [word for word, _, _ in words] == labels
        np.testing.assert_allclose([word[1:] for word in words], spans, atol=0.04)
        assert [p[1:] for p in phones if p[0] == "spn"] == [words[at][1:] for at in unspelled]
