"""Spelling words by their letters, in any alphabet."""

import re
import unicodedata
from collections.abc import Collection, Iterable

from kaldi_margin.data.normalization import is_spellable

Phones = tuple[str, ...]

APOSTROPHE = "'"
_LETTER = re.compile("(.)([\u0300-\u036f]*)")  # with the accents of Latin, Greek and Cyrillic


def letters_of(word: str) -> Phones:
    """An accented letter is one. A Hangul syllable is its parts, and a vowel sign is a letter."""
    text = unicodedata.normalize("NFD", word.lower().replace("\u2019", APOSTROPHE))
    return tuple(
        unicodedata.normalize("NFC", base + accents)
        for base, accents in _LETTER.findall(text)
        if unicodedata.category(base)[0] in "LM" or base == APOSTROPHE
    )


def spellings(word: str, alphabet: Collection[str]) -> list[Phones]:
    """The ways to say a word with these letters. An accent that they lack is left off."""
    letters = [letter if letter in alphabet else base_letter(letter) for letter in letters_of(word)]
    # An apostrophe is a consonant in some languages, and nothing in others.
    ways = dict.fromkeys([tuple(x for x in letters if x != APOSTROPHE), tuple(letters)])
    return [way for way in ways if is_spellable(word) and all(x in alphabet for x in way)]


def alphabet_of(words: Iterable[str]) -> set[str]:
    return {letter for word in words if is_spellable(word) for letter in letters_of(word)}


def families(alphabet: Collection[str]) -> tuple[list[list[str]], list[list[str]]]:
    """The sets of letters that share a tree, and the questions by which it may part them."""
    by_base: dict[str, list[str]] = {}
    by_accent: dict[str, list[str]] = {}
    for letter in sorted(alphabet):
        by_base.setdefault(base_letter(letter), []).append(letter)
        for accent in unicodedata.normalize("NFD", letter)[1:]:
            by_accent.setdefault(accent, []).append(letter)
    return list(by_base.values()), list(by_accent.values())


def base_letter(letter: str) -> str:
    return unicodedata.normalize("NFD", letter)[0]
