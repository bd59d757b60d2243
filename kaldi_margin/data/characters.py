"""What each character of typed text is, and the plain form of a word."""

import re
import unicodedata
from collections.abc import Collection

from kaldi_margin.formats.lang import NOISE_WORD

APOSTROPHES, _HYPHENS = "'\u2018\u2019`\u00b4", "-\u2010\u2011"
PLAIN_SIGNS = str.maketrans(dict.fromkeys(APOSTROPHES, "'") | dict.fromkeys(_HYPHENS, "-"))
_SPOKEN = "%&#@\u00a7\u2030"  # Unicode calls these punctuation, but they stand for words.
_JOINERS = "\u200c\u200d"  # They belong to the spelling of Persian and of Indic scripts.
_ORDINARY = ';"\u2013\u2014\u2026\u3001\u3002\u0f0b\u200b'
_SYLLABIC = ("CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA")
_UNSPACED = ("THAI", "LAO", "KHMER", "MYANMAR")
_COMPATIBILITY_FORMS = re.compile("[\ufb00-\uffef]+")  # ligatures, presentation and full widths


class _Kinds(dict[int, str]):
    """For `str.translate`: a code for each character, so that patterns can be short.

    a  letter          m  combining mark    d  digit         s  symbol
    h  Han or kana     t  letter of another script without spaces
    '  apostrophe      -  hyphen            j  joiner        i  invisible
    .  point or comma  :  colon             o  other ordinary punctuation
    p  punctuation that some alphabets use as a letter
    """

    def __missing__(self, code: int) -> str:
        self[code] = self._kind(plain(chr(code))[0])
        return self[code]

    @staticmethod
    def _kind(character: str) -> str:
        category, name = unicodedata.category(character), unicodedata.name(character, "")
        tests = (
            (character in "'-:", character),
            (character in ".,", "."),
            (character in _JOINERS, "j"),
            (character in _SPOKEN or category[0] == "S", "s"),
            (character in _ORDINARY or category in ("Ps", "Pe", "Pi", "Pf", "Cc", "Zs"), "o"),
            (category[0] == "P", "p"),
            (category == "Cf", "i"),
            (category[0] == "M", "m"),
            (category == "Nd", "d"),
            (name.startswith(_SYLLABIC), "h"),
            (name.startswith(_UNSPACED), "t"),
        )
        return next((kind for is_so, kind in tests if is_so), "a")


KINDS = _Kinds()


def plain(text: str) -> str:
    """Composed, and without typographic variants."""
    if text.isascii():
        return text.replace("`", "'")
    text = _COMPATIBILITY_FORMS.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text)
    return unicodedata.normalize("NFC", text).translate(PLAIN_SIGNS)


def visible(text: str) -> str:
    """Without soft hyphens, marks of direction and the like."""
    if text.isprintable():
        return text
    return "".join(character for character in text if KINDS[ord(character)] != "i")


def has_turkic_i(word: str) -> bool:
    """Whether it has a letter of the alphabets in which I is not the capital of i."""
    return "\u0131" in word or "\u0130" in word


def lower(word: str, is_turkic: bool = False) -> str:
    word = word.replace("I", "\u0131") if is_turkic else word
    return unicodedata.normalize("NFC", word.replace("\u0130", "i").lower())


def upper(word: str, is_turkic: bool = False) -> str:
    word = word.replace("i", "\u0130") if is_turkic else word
    return word.upper()


def letter_pattern(letters: Collection[str]) -> str:
    """It finds declared letters, composed or not, and prefers the longest."""
    forms = {unicodedata.normalize(form, letter) for letter in letters for form in ("NFC", "NFD")}
    return "|".join(map(re.escape, sorted(forms, key=lambda x: (-len(x), x)))) or "(?!)"


def is_spellable(word: str, letters: Collection[str] = ()) -> bool:
    """Whether its letters say how it is spoken, as those of a number, symbol or mark do not."""
    if letters:
        word = re.sub(letter_pattern(letters), "a", lower(plain(word)))
    kinds = {unicodedata.category(character)[0] for character in word}
    has_signs = bool(kinds & {"N", "S"}) or any(character in _SPOKEN for character in word)
    return "L" in kinds and not has_signs and not NOISE_WORD.fullmatch(word)
