"""What a lang directory is made from: a lexicon, and what is known of its phones."""

import logging
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain, combinations
from pathlib import Path

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.text import Line, read_keyed, read_lines
from kaldi_margin.data.collections.table import names_columns
from kaldi_margin.data.manifests import is_manifest
from kaldi_margin.data.sources import open_data
from kaldi_margin.formats.lang import NOISE_WORD, composed
from kaldi_margin.lang.lexicon import (
    END,
    START,
    Lexicon,
    Pauses,
    Spelling,
    read_lexicon,
    whole_words,
)

log = logging.getLogger(__name__)

SILENCE = "SIL"
_LEXICONS = ("lexiconp_silprob.txt", "lexiconp.txt", "lexicon.txt")  # the one that is used first
_COMPANIONS = (
    "silence_phones.txt",
    "nonsilence_phones.txt",
    "optional_silence.txt",
    "extra_questions.txt",
    "silprob.txt",
)
_PLACES = ("nonword", "begin", "end", "internal", "singleton")
_SILENCE_WORD = re.compile(r"[!<\[{]sil(ence)?[>\]}]?", re.IGNORECASE)
_NOISE_PHONE = re.compile(r"sil|sp|spn|nsn|lau|noise|oov|unk|\+.+\+", re.IGNORECASE)

Rows = list[list[str]]


@dataclass(frozen=True)
class Dictionary:
    """The phones in a row of `silences` or `speech` share a decision tree."""

    lexicon: Lexicon
    optional_silence: str
    silences: Rows
    speech: Rows | None = None  # by default the lexicon's other phones, one to a row
    questions: Rows = field(default_factory=list)
    places: Mapping[str, str] = field(default_factory=dict)  # of phones in words
    edges: Mapping[Spelling, Pauses] = field(default_factory=dict)  # at START and END


def read_dictionary(source: object, silence_phone: str = SILENCE) -> Dictionary:
    """A lexicon, a Kaldi dict directory, or the words of transcribed data."""
    if isinstance(source, Dictionary):
        return source
    if isinstance(source, str | Path) and not (is_manifest(source) or names_columns(Path(source))):
        path = Path(source)
        if path.exists() and not path.is_dir():
            return _read_file(path, silence_phone)
        if lexicons := [path / name for name in _LEXICONS if (path / name).exists()]:
            return _read_directory(path, _read_agreeing(lexicons), silence_phone)
    data = open_data(source)
    said = (word for words in data.transcripts.values() for word in words)
    return Dictionary(whole_words(said, data.name), silence_phone, [[silence_phone]])


def _read_file(path: Path, silence_phone: str) -> Dictionary:
    lexicon = read_lexicon(path)
    beside = [name for name in _COMPANIONS if path.with_name(name).exists()]
    if beside and path.name in _LEXICONS:
        log.warning(
            "%s: ignoring %s beside it; to use them, give the directory", path, ", ".join(beside)
        )
    silences = _find_silences(path, lexicon, silence_phone)
    return Dictionary(lexicon, silences[0], [[phone] for phone in silences])


def _find_silences(path: Path, lexicon: Lexicon, silence_phone: str) -> list[str]:
    """Where no file lists them, entries such as `!SIL sil` tell. The first comes between words."""
    quiet, noisy, spoken = set[str](), set[str](), set[str]()
    for word, phones in lexicon.lines:
        if len(phones) > 1:
            spoken.update(phones)
        elif _SILENCE_WORD.fullmatch(word) or (
            phones[0].casefold() == "sil" and word.casefold() in ("sil", "silence")
        ):
            quiet.update(phones)
        elif NOISE_WORD.fullmatch(word) and _NOISE_PHONE.fullmatch(phones[0]):
            noisy.update(phones)
        else:
            spoken.update(phones)
    found = [*sorted(quiet - spoken), *sorted(noisy - quiet - spoken)]
    if quiet - spoken and silence_phone == SILENCE and SILENCE not in quiet | noisy | spoken:
        log.info("%s: taking %s for silence or noise", path, ", ".join(found))
        return found
    if others := [phone for phone in found if phone != silence_phone]:
        log.warning(
            "%s: %s will be modelled as speech, since --silence-phone is %s; for more silence "
            "phones, give a dict directory that lists them in silence_phones.txt",
            path,
            ", ".join(others),
            silence_phone,
        )
    return [silence_phone]


def _read_agreeing(paths: list[Path]) -> Lexicon:
    """The first lexicon. Kaldi derives one from another, and they part when one is edited."""
    used, *others = map(read_lexicon, paths)
    for path, other in zip(paths[1:], others, strict=True):
        for one, two, lacking in ((other, used, paths[0]), (used, other, path)):
            for (word, phones), line in one.lines.items():
                if (word, phones) not in two.lines:
                    raise line.error(
                        f"{word} {' '.join(phones)} is not in {lacking}; "
                        "delete the file that is out of date"
                    )
    return used


def _read_directory(path: Path, lexicon: Lexicon, silence_phone: str) -> Dictionary:
    if (path / "nonterminals.txt").exists():
        log.warning("%s is ignored: grammar FSTs are not implemented", path / "nonterminals.txt")
    listed: dict[str, Line] = {}
    silences = _read_sets(path / "silence_phones.txt", listed)
    speech = _read_sets(path / "nonsilence_phones.txt", listed)
    optional = _read_optional_silence(path / "optional_silence.txt", silence_phone)
    if not optional and silences:
        optional = silence_phone if silence_phone in chain(*silences) else silences[0][0]
    elif not optional:
        optional, *noises = _find_silences(path, lexicon, silence_phone)
        silences = [[phone] for phone in (optional, *noises) if phone not in listed]
    if optional in chain(*speech):
        raise listed[optional].error(f"{optional} is the silence between words, and so not speech")
    if optional not in chain(*silences):
        silences.insert(0, [optional])

    known = {*listed, *chain(*silences)}
    if speech:
        if not lexicon.lines and not known.issuperset(e.phones[0] for e in lexicon.entries):
            raise InputError(f"{path}: the lexicon has words, but no pronunciations")
        for (_, phones), line in lexicon.lines.items():
            _check_known(line, phones, known)
    else:
        known.update(phone for entry in lexicon.entries for phone in entry.phones)
        silences.sort(key=lambda row: optional not in row)  # It is phone 1, as for a lexicon alone.
    questions = []
    for line in _lines(path / "extra_questions.txt"):
        questions.append(composed(line.text).split())
        _check_known(line, questions[-1], known)
    _check_separable(speech, questions, listed)
    places = _read_places(path / "word_boundary.txt", known)
    edges = _read_edges(path / "silprob.txt") if (path / _LEXICONS[0]).exists() else {}
    return Dictionary(lexicon, optional, silences, speech or None, questions, places, edges)


def _lines(path: Path) -> list[Line]:
    return list(read_lines(path)) if path.exists() else []


def _read_sets(path: Path, listed: dict[str, Line]) -> Rows:
    """Also notes each phone's line in `listed`."""
    rows = []
    for line in _lines(path):
        rows.append(composed(line.text).split())
        for phone in rows[-1]:
            if phone.startswith("#") or phone == "<eps>":
                raise line.error(f"{phone} is reserved, and cannot be a phone")
            if first := listed.get(phone):
                raise line.error(f"{phone} is already in {first.path}, line {first.number}")
            listed[phone] = line
    return rows


def _read_optional_silence(path: Path, silence_phone: str) -> str | None:
    phones = list(chain(*_read_sets(path, {})))
    if len(phones) > 1:
        raise InputError(f"{path}: expected one phone, found {' '.join(phones)}")
    if phones and silence_phone not in (SILENCE, *phones):
        log.warning("%s names %s, so --silence-phone is ignored", path, phones[0])
    return phones[0] if phones else None


def _check_known(line: Line, phones: Iterable[str], known: Collection[str]) -> None:
    for phone in phones:
        if phone not in known:
            raise line.error(f"{phone} is in neither silence_phones.txt nor nonsilence_phones.txt")


def _check_separable(speech: Rows, questions: Rows, listed: Mapping[str, Line]) -> None:
    """Automatic questions keep a row together, so only an extra one can part its phones."""
    for row in speech:
        for a, b in combinations(row, 2):
            if all((a in question) == (b in question) for question in questions):
                cause = f"no line of extra_questions.txt parts {a} from {b}: they share one model"
                log.warning("%s", listed[a].error(cause))
                return


def _read_places(path: Path, known: Collection[str]) -> dict[str, str]:
    if not path.exists():
        return {}
    places = {}
    for phone, line in read_keyed(path).items():
        _check_known(line, [composed(phone)], known)
        if line.text not in _PLACES:
            raise line.error(f"expected one of {', '.join(_PLACES)}, found {line.text!r}")
        places[composed(phone)] = line.text
    return places


def _read_edges(path: Path) -> dict[Spelling, Pauses]:
    """The probability of silence at the start, and the factors on ending with and without it."""
    if not path.exists():
        raise InputError(f"{path} is missing, and {_LEXICONS[0]} needs it")
    lines, numbers = read_keyed(path), []
    for key, limit in (("<s>", 1.0), ("</s>_s", math.inf), ("</s>_n", math.inf)):
        if key not in lines:
            raise InputError(f"{path}: there is no line for {key}")
        try:
            numbers.append(float(lines[key].text))
        except ValueError:
            numbers.append(math.nan)
        if not (0 < numbers[-1] <= limit and math.isfinite(numbers[-1])):
            kind = "a probability" if limit == 1 else "a number"
            raise lines[key].error(f"expected {kind} above 0, found {lines[key].text!r}")
    return {START: Pauses(numbers[0]), END: Pauses(0.0, *numbers[1:])}
