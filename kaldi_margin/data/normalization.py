"""Turning text as people type it into words, by the rule in docs/guides/recordings.md.

A directory's file `normalization` says that its words have been through the rule, or "none" that
typed text must be taken as it is.
"""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import write_lines
from kaldi_margin.base.text import read_text
from kaldi_margin.kaldi.lang import CONTINUES, NOISE_WORD, SENTENCE_MARKS, Lang, Strings
from kaldi_margin.plugin.dataset import DataSet

FILE = "normalization"
_RULE, _NONE = "version 1", "none"
_APOSTROPHES, _HYPHENS = "'\u2018\u2019`\u00b4", "-\u2010\u2011"
_SPOKEN = "%&#@\u00a7\u2030"  # Unicode calls these punctuation, but they stand for words.
_JOINERS = "\u200c\u200d"  # They belong to the spelling of Persian and of Indic scripts.
_MARK = re.compile(r"(<[^\s<>]+>|\[[^\s\[\]]+\]|\{[^\s{}]+\})")
_LOOSE = re.compile(f"(?<![^ ])['{_JOINERS}-]+|['{_JOINERS}-]+(?![^ ])|--+")
_IN_NUMBER = re.compile(r"(\d+(?:[.,:]\d+)+)")


class _Characters(dict[int, str]):
    """What each character becomes, for `str.translate`."""

    def __missing__(self, code: int) -> str:
        self[code] = self._replacement(chr(code))
        return self[code]

    @staticmethod
    def _replacement(character: str) -> str:
        kind = unicodedata.category(character)
        if character in _APOSTROPHES + _HYPHENS:
            return "'" if character in _APOSTROPHES else "-"
        if character in _SPOKEN or kind[0] == "S":
            return f" {character} "
        if kind[0] in "PZ" or kind == "Cc" or character == "\u200b":
            return " "
        if kind == "Cf" and character not in _JOINERS:
            return ""
        # These scripts put no spaces between words.
        is_word = unicodedata.name(character, "").startswith(("CJK", "HIRAGANA", "KATAKANA"))
        return f" {character} " if is_word else character


_CHARACTERS = _Characters()


def normalize(text: str) -> list[str]:
    """The words of a text: in lower case, composed, and without punctuation."""
    return [word for token in text.split() for word in _words_of(token)]


@functools.lru_cache(maxsize=1 << 17)
def _words_of(token: str) -> tuple[str, ...]:
    # Ligatures, presentation forms and full-width forms lie at the end of the basic plane.
    token = re.sub("[\ufb00-\uffef]+", lambda m: unicodedata.normalize("NFKC", m[0]), token)
    token = unicodedata.normalize(
        "NFC", unicodedata.normalize("NFC", token).replace("\u0130", "i").lower()
    )
    words: list[str] = []
    for at, part in enumerate(_MARK.split(token)):
        for place, piece in enumerate([part] if at % 2 else _IN_NUMBER.split(part)):
            is_whole = at % 2 or place % 2
            words += [piece] if is_whole else _LOOSE.sub(" ", piece.translate(_CHARACTERS)).split()
    return tuple(words)


def is_spellable(word: str) -> bool:
    """Whether its letters say how it is spoken, as those of a number, symbol or mark do not."""
    kinds = {unicodedata.category(character)[0] for character in word}
    has_signs = bool(kinds & {"N", "S"}) or any(character in _SPOKEN for character in word)
    return "L" in kinds and not has_signs and not NOISE_WORD.fullmatch(word)


class Respeller:
    """Writes normalized words as a lexicon or a language model writes them."""

    def __init__(self, vocabulary: Collection[str]) -> None:
        self._forms: dict[str, str] = {}
        cased = [word for word in vocabulary if word.lower() != word.upper() and is_spellable(word)]
        self._is_upper = bool(cased) and all(map(str.isupper, cased))
        for word in sorted(vocabulary, reverse=True):  # Lower case comes first.
            if len(words := normalize(word)) == 1 and not word.startswith(CONTINUES):
                is_plain = word.lower() == words[0]  # Prefer "a" to "a." and "A" to "'a".
                if words[0] not in self._forms or (is_plain and not self._is_plain(words[0])):
                    self._forms[words[0]] = word

    def _is_plain(self, word: str) -> bool:
        return self._forms[word].lower() == word

    def __call__(self, words: Iterable[str]) -> list[str]:
        """A hyphenated word that it lacks is divided, if it has the parts."""
        spelled = []
        for word in words:
            parts = [word] if word in self._forms else word.split("-")
            is_known = all(part in self._forms for part in parts)
            if is_known:
                spelled += [self._forms[part] for part in parts]
            else:
                spelled.append(word.upper() if self._is_upper and is_spellable(word) else word)
        return spelled


def read_normalization(directory: Path) -> bool | None:
    """Whether a directory's words are normalized. None if it does not say."""
    if not (path := directory / FILE).exists():
        return None
    if (rule := read_text(path).strip()) not in (_RULE, _NONE):
        raise InputError(f"{path}: written by a newer kaldi-margin, or damaged; upgrade this one")
    return rule == _RULE


def write_normalization(directory: Path, is_normalized: bool | None) -> None:
    if is_normalized is None:
        (directory / FILE).unlink(missing_ok=True)
    else:
        write_lines(directory / FILE, [_RULE if is_normalized else _NONE])


def as_typed(data: DataSet) -> DataSet:
    """With any typed transcripts only divided at their spaces."""
    if not data.typed:
        return data
    transcripts = {key: text.split() for key, text in data.typed.items()}
    return dataclasses.replace(data, transcripts=transcripts, typed={})


def spelled_for(data: DataSet, vocabulary: Collection[str], directory: Path) -> DataSet:
    """With any typed transcripts in the words of a lang directory or a graph's directory."""
    if not data.typed or read_normalization(directory) is False:
        return as_typed(data)
    respell = Respeller(vocabulary)
    transcripts: dict[str, Sequence[str]] = {
        key: respell(normalize(text)) for key, text in data.typed.items()
    }
    return dataclasses.replace(data, transcripts=transcripts)


def own_spellings(data: DataSet, lang: Lang) -> dict[str, list[str]]:
    """Each transcript's words, one for each that is aligned, as the user wrote them."""
    if data.typed and read_normalization(lang.path) is not False:
        respell = Respeller(lang.words.ids)
        return {key: _typed_words(text, respell) for key, text in data.typed.items()}
    transcripts = as_typed(data).transcripts
    return {k: [w for w in words if w not in SENTENCE_MARKS] for k, words in transcripts.items()}


def _typed_words(text: str, respell: Respeller) -> list[str]:
    """For each word that a typed text becomes, how it was typed, without punctuation around it."""
    labels = []
    for token in text.split():
        words = respell(normalize(token))
        labels += [_as_in(token, word) for word in words if word not in SENTENCE_MARKS]
    return labels


def _as_in(token: str, word: str) -> str:
    pattern = re.escape(word).replace("'", f"[{_APOSTROPHES}]")
    found = re.search(pattern, unicodedata.normalize("NFC", token), re.IGNORECASE)
    return found[0] if found else word


def encode_transcripts(data: DataSet, lang: Lang) -> Strings:
    return lang.encode(spelled_for(data, lang.words.ids, lang.path))
