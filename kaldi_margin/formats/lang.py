"""Symbol tables and the `lang` directory."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.files import write_lines
from kaldi_margin._util.text import read_keyed, read_lines
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.search.transitions import TransitionModel

MAX_UNKNOWN, MAX_UNSEEN = 0.25, 0.75  # shares of the running words of training, and of other sets
SENTENCE_MARKS = ("<s>", "</s>")
NOISE_WORD = re.compile(r"!.+|<.+>|\[.+\]|\{.+\}|\+\+.+\+\+")


CONTINUES = "\u203f"  # It begins each piece of a word but the first.


def joined(pieces: Iterable[str]) -> list[str]:
    """The words that a decoder's output makes, which may have pieces of words."""
    words: list[str] = []
    for piece in pieces:
        if piece.startswith(CONTINUES) and words:
            words[-1] += piece[1:]
        else:
            words.append(piece.removeprefix(CONTINUES))
    return words


def composed(word: str) -> str:
    """Editors differ in whether an accent is a character of its own."""
    return unicodedata.normalize("NFC", word)


class Symbols:
    """A table such as `words.txt`."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.ids: dict[str, int] = {}
        self.names: dict[int, str] = {}
        for name, line in read_keyed(path).items():
            if not re.fullmatch("[0-9]{1,9}", line.text):
                raise line.error(f"expected a symbol and a number, found {name} {line.text}")
            if (number := int(line.text)) in self.names:
                raise line.error(f"{name} and {self.names[number]} share the number {number}")
            self.ids[name], self.names[number] = number, name
        if not self.ids:
            raise InputError(f"{path}: the symbol table is empty")

    def spell(self, numbers: Iterable[int]) -> list[str]:
        try:
            return [self.names[number] for number in numbers]
        except KeyError as error:
            raise InputError(f"{self.path}: no symbol {error}; is it the right table?") from None


def plain_phone_names(symbols: Symbols) -> dict[int, str]:
    """By id, without the marks of a place in the word, such as _B."""

    def plain(name: str) -> str:
        base = re.sub("_[BEIS]$", "", name)
        return base if all(f"{base}_{mark}" in symbols.ids for mark in "BEIS") else name

    return {number: plain(name) for number, name in symbols.names.items()}


def write_symbols(path: PathLike, names: Iterable[str]) -> None:
    write_lines(path, (f"{name} {number}" for number, name in enumerate(names)))


def read_integers(path: Path) -> list[int]:
    """A list such as `silence.csl` or `disambig.int`."""
    return [number for row in _read_rows(path) for number in row]


def _read_rows(path: Path) -> list[list[int]]:
    rows = []
    for line in read_lines(path):
        if not re.fullmatch(r"[0-9]{1,9}([:\s]+[0-9]{1,9})*", line.text):
            raise line.error(f"expected numbers, found {line.text[:40]!r}")
        rows.append([*map(int, line.text.replace(":", " ").split())])
    return rows


def check_same_symbols(ours: Path, theirs: Path) -> None:
    """Compare two tables, if both exist. Disambiguation symbols may differ."""
    if not (ours.exists() and theirs.exists()):
        return
    first, second = Symbols(ours).ids, Symbols(theirs).ids
    # Any phone that begins with # disambiguates, but a word that does may be spoken.
    exempt = re.compile("#.*" if ours.name == "phones.txt" else "#[0-9]+")
    for name in sorted(first.keys() | second.keys()):
        if first.get(name) != second.get(name) and not exempt.fullmatch(name):
            raise InputError(
                f"{ours} and {theirs} differ: {name} is {first.get(name, 'missing')} in one and "
                f"{second.get(name, 'missing')} in the other, so they come from different set-ups"
            )


@dataclass(frozen=True)
class Strings:
    """Transcripts as word ids. Asking for one that cannot be used raises Skip."""

    strings: Mapping[str, Array]
    skipped: Mapping[str, str]

    def __getitem__(self, key: str) -> Array:
        if key in self.skipped:
            raise Skip(self.skipped[key])
        return self.strings[key]

    @property
    def vocabulary(self) -> set[int]:
        return {word for string in self.strings.values() for word in string.tolist()}


class Root(NamedTuple):
    """Phones that share a decision tree."""

    phones: list[int]
    shared: bool  # by their HMM states too
    split: bool


@dataclass(eq=False)
class Lang:
    path: Path
    max_unknown: float = MAX_UNKNOWN  # the share of a data set's words that it may lack

    @cached_property
    def words(self) -> Symbols:
        return Symbols(self.path / "words.txt")

    @cached_property
    def phones(self) -> Symbols:
        return Symbols(self.path / "phones.txt")

    @cached_property
    def plain_phones(self) -> dict[str, str]:
        """Each phone's name without any mark of its place in the word."""
        return {self.phones.names[n]: name for n, name in plain_phone_names(self.phones).items()}

    @cached_property
    def silence(self) -> list[int]:
        return read_integers(self.path / "phones" / "silence.csl")

    @cached_property
    def optional_silence(self) -> list[int]:
        return read_integers(self.path / "phones" / "optional_silence.csl")

    @cached_property
    def disambig(self) -> list[int]:
        path = self.path / "phones" / "disambig.int"
        return read_integers(path) if path.exists() else []

    @cached_property
    def phone_sets(self) -> list[list[int]]:
        return _read_rows(self.path / "phones" / "sets.int")

    @cached_property
    def context_independent(self) -> list[int]:
        return read_integers(self.path / "phones" / "context_indep.csl")

    @cached_property
    def extra_questions(self) -> list[list[int]]:
        path = self.path / "phones" / "extra_questions.int"
        return _read_rows(path) if path.exists() else []

    @cached_property
    def roots(self) -> list[Root]:
        roots = []
        for line in read_lines(self.path / "phones" / "roots.int"):
            if not (
                match := re.fullmatch(
                    r"(not-)?shared\s+(not-)?split((?:\s+[0-9]{1,9})+)", line.text
                )
            ):
                raise line.error("expected: [not-]shared [not-]split phone...")
            roots.append(Root([*map(int, match[3].split())], not match[1], not match[2]))
        return roots

    @cached_property
    def _align_lexicon(self) -> list[list[int]]:
        return _read_rows(self.path / "phones" / "align_lexicon.int")

    @cached_property
    def unspelled_words(self) -> set[int]:
        """Those for which `prepare_lang.sh --unk-fst` put a model of phone strings in `L.fst`.

        The lexicon holds their place with disambiguation symbols.
        """
        disambig = set(self.disambig)
        return {row[0] for row in self._align_lexicon if not disambig.isdisjoint(row[2:])}

    @cached_property
    def pronunciations(self) -> dict[int, list[tuple[int, ...]]]:
        """By word id, without the unspelled words. Word 0 is the silence between words."""
        spellings: dict[int, list[tuple[int, ...]]] = {}
        for row in self._align_lexicon:
            if row[0] not in self.unspelled_words:
                spellings.setdefault(row[0], []).append(tuple(row[2:]))
        return spellings

    @cached_property
    def word_ends(self) -> set[int]:
        """The phones that are marked as the last of a word. Empty if phones have no marks."""
        path = self.path / "phones" / "word_boundary.int"
        places = read_keyed(path) if path.exists() else {}
        ends = (phone for phone, line in places.items() if line.text in ("end", "singleton"))
        return {int(phone) for phone in ends if phone.isdecimal()}

    def unseen_phones(self, transitions: TransitionModel, frames: Array) -> str | None:
        """A remark on the pdfs whose count in `frames` is zero, if there are any."""
        if frames.all():
            return None
        phones = np.unique(transitions.phone[1:][frames[transitions.pdf[1:]] == 0]).tolist()
        names = ", ".join(self.phones.spell(phones[:5])) + (", ..." if len(phones) > 5 else "")
        count = int((frames == 0).sum())
        return f"{count} of {len(frames)} states have no frame aligned to them (phones {names})"

    @cached_property
    def oov(self) -> int | None:
        path = self.path / "oov.int"
        return next(iter(read_integers(path)), None) if path.exists() else None

    def check_phones(self, *directories: Path) -> None:
        for directory in directories:
            check_same_symbols(self.path / "phones.txt", directory / "phones.txt")

    def check_model(self, transitions: TransitionModel, directory: Path) -> None:
        """Refuse a model of other phones, even if its directory has no `phones.txt`."""
        self.check_phones(directory)
        if (directory / "phones.txt").exists() or not (self.path / "phones.txt").exists():
            return
        ours = {n for name, n in self.phones.ids.items() if n and not name.startswith("#")}
        theirs = transitions.topology.entry_of.keys()
        if ours != theirs:
            raise InputError(
                f"{self.phones.path} has {len(ours)} phones, and the model in {directory} has "
                f"{len(theirs)}, so they come from different set-ups"
            )

    @cached_property
    def word_table(self) -> dict[str, int]:
        """Of the words as they are written, and with their accents composed."""
        ids = {composed(word): n for word, n in self.words.ids.items()} | self.words.ids
        return {word: number for word, number in ids.items() if number}

    def word_id(self, word: str) -> int | None:
        return self.word_table.get(word) or self.word_table.get(composed(word))

    def word_ids(self, words: Iterable[str]) -> Array:
        """With the OOV word for any that is unknown. Raises Skip if there is no such word."""
        words = [word for word in words if word not in SENTENCE_MARKS]
        if None in (numbers := [self.word_id(word) or self.oov for word in words]):
            raise Skip("an unknown word, and no OOV word to stand for it")
        return np.array(numbers, np.int32)
