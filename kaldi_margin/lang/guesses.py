"""The pronunciations that are guessed for a lexicon's missing words, in a file for mending."""

import logging
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from pathlib import Path

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import take_over, write_lines
from kaldi_margin._util.text import read_lines
from kaldi_margin.data.characters import is_spellable
from kaldi_margin.formats.lang import composed
from kaldi_margin.lang.lexicon import Lexicon, Pronunciation, read_lexicon

log = logging.getLogger(__name__)

GUESSES = "guessed_lexicon.txt"
_HEADER = ";;; Model-labelled: these pronunciations were guessed from those of the other words."
_MOST_GUESSES = 20_000


def missing_words(
    wanted: Iterable[str], known: Collection[str], letters: Collection[str]
) -> list[str]:
    """Those worth a guess. One that differs only in letter case is a fault to be reported."""
    folded = {composed(word).lower() for word in known}
    missing = (w for w in wanted if composed(w).lower() not in folded and is_spellable(w, letters))
    return list(missing)[:_MOST_GUESSES]


def write_guesses(
    path: Path, words: Sequence[str], guess: Callable[[Sequence[str]], Mapping[str, Sequence[str]]]
) -> None:
    """Guess anew. Only lines that are still as we guessed them are dropped."""
    untouched = path.with_name(f".{path.name}")
    before, now = ({" ".join(line) for line in _lines(file)} for file in (untouched, path))
    mended = {line.split()[0] for line in now ^ before} & {line.split()[0] for line in now}
    guesses = guess(words) if words else {}
    guessed = sorted(" ".join([word, *phones]) for word, phones in guesses.items())
    wanted = {line for line in guessed if line.split()[0] not in mended}
    stale = {line for line in now - wanted if line.split()[0] not in mended}
    if stale or wanted - now or not path.exists():
        lines = [line.text for line in read_lines(path)] if path.exists() else [_HEADER]
        kept = [line for line in lines if " ".join(line.split()) not in stale]
        take_over(path)
        write_lines(path, [*kept, *sorted(wanted - now)])
    take_over(untouched)
    write_lines(untouched, guessed)


def _lines(path: Path) -> list[list[str]]:
    lines = read_lines(path) if path.exists() else ()
    return [line.text.split() for line in lines if not line.text.startswith(";;;")]


def read_guesses(path: Path, known: Container[str], phones: Collection[str]) -> list[Pronunciation]:
    """The entries for words that are not `known`. They may use only these phones."""
    if not _lines(path):
        return []
    lexicon = read_lexicon(path, is_addition=True)
    check_phones(lexicon, phones, path)
    entries = [entry for entry in lexicon.entries if entry.word not in known]
    log.info("%d pronunciations were guessed; they are in %s", len(entries), path)
    return entries


def check_phones(lexicon: Lexicon, phones: Collection[str], path: Path) -> None:
    if not lexicon.lines:
        raise InputError(f"{path}: the words have no pronunciations")
    for (word, own), line in lexicon.lines.items():
        for phone in (phone for phone in own if phone not in phones):
            listed = " ".join(sorted(phones))[:300]
            raise line.error(f"{word} has the phone {phone}, which is not one of these: {listed}")
