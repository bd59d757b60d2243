"""Normalizing words, and spelling them by letters and by guesses."""

import itertools
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldi_margin.data.normalization import Respeller, is_spellable, normalize
from kaldi_margin.language.guesser import Guesser
from kaldi_margin.language.letters import alphabet_of, families, letters_of, spellings


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("“Don\u2019t,” she said—well-known… 'OK'?", "don't she said well-known ok"),
        ("Cafe\u0301\xa0ÉTÉ \ufb01n so\xadft", "café été fin soft"),
        ("[Noise] <UNK>, 3.5% of 1,000.", "[noise] <unk> 3.5 % of 1,000"),
        ("İyi ΟΔΟΣ Straße", "iyi οδος straße"),
        ("नमस्ते। 你好。", "नमस्ते 你 好"),
        ("- ... --", ""),
    ],
)
def test_the_rule(typed, words):
    assert normalize(typed) == words.split()


@given(st.text(st.sampled_from("aÉß'\u2019-\u2013.,% 1[]<>\u0301\u200c你"), max_size=12))
def test_normalizing_twice_or_in_another_unicode_form_changes_nothing(text):
    words = normalize(text)
    assert normalize(" ".join(words)) == words == normalize(unicodedata.normalize("NFD", text))


def test_words_are_written_as_the_lexicon_has_them():
    respell = Respeller(["'A", "A", "MR.", "WELL", "KNOWN", "X-RAY"])
    assert respell(normalize("a Mr well-known x-ray new")) == [
        "A",
        "MR.",
        "WELL",
        "KNOWN",
        "X-RAY",
        "NEW",
    ]
    assert [*filter(is_spellable, ["a", "b2", "%", "[noise]", "é'"])] == ["a", "é'"]


def test_letters_in_several_scripts():
    assert letters_of("Ça-va") == ("ç", "a", "v", "a")
    assert len(letters_of("한국")) == 6
    assert letters_of("की") == ("क", "ी")
    alphabet = alphabet_of(["été", "l'île", "et", "4x"])
    assert families(alphabet) == ([["'"], ["e", "é"], ["l"], ["t"], ["î"]], [["é"], ["î"]])
    assert spellings("l'èt", alphabet) == [("l", "e", "t"), ("l", "'", "e", "t")]
    assert spellings("ex", alphabet) == []


def test_the_guesser_learns_rules_that_depend_on_context():
    def said(word):
        rules = (("ph", "F"), ("ce", "Se"), ("ci", "Si"), ("c", "K"), ("x", "KS"))
        for letters, phones in rules:
            word = word.replace(letters, phones)
        return tuple(word.removesuffix("e").upper())

    syllables = [*map("".join, itertools.product(["c", "ph", "p", "x", "t"], "aeio"))]
    words = sorted({"".join(row) for row in np.random.default_rng(0).choice(syllables, (500, 3))})
    guesser = Guesser((word, said(word)) for at, word in enumerate(words) if at % 10)
    assert guesser([*words[::10], "zap", "4"]) == {word: said(word) for word in words[::10]}
    assert Guesser([])(["a"]) == {}
