"""The demo's speakers, which are inferred."""

import numpy as np

from kaldi_margin.recipes.demo import infer_speakers


def test_speakers_are_told_apart_though_the_words_differ_more():
    random = np.random.default_rng(0)
    pairs = random.permutation(np.indices((4, 3, 40)).reshape(3, -1).T)
    words, speakers = pairs[:, 0], pairs[:, 1]
    sounds, voices = 10 * random.standard_normal((4, 3)), 3 * np.eye(3)
    recordings = [
        sounds[word] + voices[speaker] + random.standard_normal((random.integers(6, 20), 3))
        for word, speaker in zip(words, speakers, strict=True)
    ]
    order = list(dict.fromkeys(speakers))
    assert infer_speakers(recordings, words, 3).tolist() == [order.index(s) for s in speakers]
