"""Finding a word of a vocabulary, whatever its letter case and its typography."""

import bisect
import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property

from kaldi_margin.data.characters import has_turkic_i, lower, plain, visible
from kaldi_margin.formats.lang import CONTINUES

_NOT_TYPED = re.compile(f"<eps>|#[0-9]+|{CONTINUES}.*")
_OPTIONAL = '.,;"\u0f0b'  # Text may lack these at a word's ends, as in "Mr" for "MR.".
_LOOKALIKES = str.maketrans("\u02bb\u02bc\u03c2", "''\u03c3")  # apostrophes as letters; sigmas
_TONOS = re.compile("(?<=[\u0391-\u03c9\u0308])\u0301")  # Greek capitals go without it.


class WordIndex:
    def __init__(self, vocabulary: Iterable[str]) -> None:
        self._words: dict[str, tuple[str, ...]] = {}
        for word in vocabulary:
            if not _NOT_TYPED.fullmatch(word):
                key = _key(word)
                self._words[key] = (*self._words.get(key, ()), word)
                if (bare := key.strip(_OPTIONAL)) != key:
                    self._words[bare] = (*self._words.get(bare, ()), word)

    def find(self, typed: str) -> str | None:
        """The word that is written most like this. Of equals, the one in lower case."""
        words = self._words.get(_key(typed), ())
        if typed in words:
            return typed
        for form in (str, lambda word: plain(word).strip(_OPTIONAL)):
            likeness, best = max(((_likeness(typed, form(w)), w) for w in words), default=(0, None))
            if likeness:
                return best
        return None

    def may_begin(self, typed: str) -> bool:
        """False if no word begins so."""
        at = bisect.bisect_left(self._keys, key := _key(typed))
        return at < len(self._keys) and self._keys[at].startswith(key)

    @cached_property
    def _keys(self) -> list[str]:
        return sorted(self._words)


class _Keys(dict[int, str]):
    """For `str.translate`: each decomposed character, without all that capitals may lose."""

    def __missing__(self, code: int) -> str:
        self[code] = re.sub("[\u0301\u0307]", "", _capitals(_form(chr(code)).lower()))
        return self[code]


_KEYS = _Keys()


def _key(word: str) -> str:
    """The same for any two forms that may be one word."""
    return unicodedata.normalize("NFD", word).translate(_KEYS)


def _form(word: str) -> str:
    return plain(word) if word.isascii() else plain(visible(word)).translate(_LOOKALIKES)


def _capitals(word: str) -> str:
    return _TONOS.sub("", unicodedata.normalize("NFD", word.upper()))


def _likeness(typed: str, word: str) -> int:
    """A rank, or 0 for different words. Only capitals hide that ß is not ss, or an i is dotless."""
    one, other = _form(typed), _form(word)
    is_turkic = has_turkic_i(one + other)
    if one == other:
        return 6 if plain(typed) == plain(word) else 5
    if _form(lower(one, is_turkic)) == _form(lower(other, is_turkic)):
        return 4 if is_turkic else 3
    if lower(one) == lower(other):
        return 2
    return int((typed.isupper() or word.isupper()) and _capitals(one) == _capitals(other))
