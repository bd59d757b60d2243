"""Spelling words by letters and by guesses."""

import itertools

import numpy as np
import pytest

import kaldi_margin as km
from kaldi_margin.data.characters import is_spellable
from kaldi_margin.lang.guesser import Guesser
from kaldi_margin.lang.letters import (
    alphabet_of,
    families,
    letters_of,
    parse_letters,
    spellings,
)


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


def test_numbers_symbols_and_marks_cannot_be_spelled():
    assert [*filter(is_spellable, ["a", "b2", "%", "[noise]", "é'"])] == ["a", "é'"]


def test_a_declared_letter_or_digraph_is_one_phone_with_its_own_model():
    declared = parse_letters("\u2019 : NG ngw 7")
    alphabet = alphabet_of(["Nga'", "ngwa:n", "7a"], declared)
    assert families(alphabet, declared)[0] == [[x] for x in ["'", "7", ":", "a", "n", "ng", "ngw"]]
    assert spellings("7ang\u2019a:", alphabet, declared) == [("7", "a", "ng", "'", "a", ":")]
    with pytest.raises(km.InputError, match="--letters cannot have #"):
        parse_letters("a #")


def test_a_word_with_a_letter_that_was_never_seen_gets_no_pronunciation():
    lexicon = [(word, tuple(word.upper())) for word in ("an", "na", "nan")]
    words = ["Иван", "anИ", "an-学", "anø", "ana"]
    assert Guesser(lexicon)(words) == {"ana": ("A", "N", "A")}
    assert [spellings(word, {"a", "n"}) for word in words] == [[], [], [], [], [("a", "n", "a")]]
