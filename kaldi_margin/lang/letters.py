"""Spelling words by their letters, in any alphabet.

`declared` has the user's further letters and digraphs. Each is one phone, with a model of its own.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable

from kaldi_margin._util.errors import InputError
from kaldi_margin.data.characters import is_spellable, letter_pattern, lower, plain

Phones = tuple[str, ...]

APOSTROPHE = "'"
_ACCENT = "[\u0300-\u036f]"  # of Latin, Greek and Cyrillic


def parse_letters(text: str) -> list[str]:
    """The letters that `--letters` declares, in the form that normalized words have."""
    letters = sorted({lower(plain(letter)) for letter in text.split()})
    for letter in letters:
        if letter.startswith("#") or re.search(r"[\[\]{}<>]", letter):
            raise InputError(f"--letters cannot have {letter}: # and brackets are reserved")
    return letters


def letters_of(word: str, declared: Collection[str] = ()) -> Phones:
    """An accented letter is one. A Hangul syllable is its parts, and a vowel sign is a letter."""
    text = unicodedata.normalize("NFD", plain(word).lower())
    return tuple(
        unicodedata.normalize("NFC", (own or base) + accents)
        for own, base, accents in re.findall(
            f"(?:({letter_pattern(declared)})|(.))({_ACCENT}*)", text
        )
        if own or unicodedata.category(base)[0] in "LM" or base == APOSTROPHE
    )


def spellings(word: str, alphabet: Collection[str], declared: Collection[str] = ()) -> list[Phones]:
    """The ways to say a word with these letters. An accent that they lack is left off."""
    letters = [x if x in alphabet else base_letter(x) for x in letters_of(word, declared)]
    # An apostrophe is a consonant in some languages, and nothing in others.
    sounded = (x for x in letters if x != APOSTROPHE or x in declared)
    ways = dict.fromkeys([tuple(sounded), tuple(letters)]) if is_spellable(word, declared) else ()
    return [way for way in ways if all(x in alphabet for x in way)]


def alphabet_of(words: Iterable[str], declared: Collection[str] = ()) -> set[str]:
    return {x for word in words if is_spellable(word, declared) for x in letters_of(word, declared)}


def families(
    alphabet: Collection[str], declared: Collection[str] = ()
) -> tuple[list[list[str]], list[list[str]]]:
    """The sets of letters that share a tree, and the questions by which it may part them."""
    by_base: dict[str, list[str]] = {}
    by_accent: dict[str, list[str]] = {}
    for letter in sorted(alphabet):
        by_base.setdefault(letter if letter in declared else base_letter(letter), []).append(letter)
        for accent in re.findall(_ACCENT, unicodedata.normalize("NFD", letter)):
            by_accent.setdefault(accent, []).append(letter)
    return list(by_base.values()), list(by_accent.values())


def base_letter(letter: str) -> str:
    return re.sub(_ACCENT, "", unicodedata.normalize("NFD", letter)) or letter[0]
