"""A user's text in the words of a chain model, and pronunciations for those that it lacks.

A pronunciation is guessed from those that the model has. Some models have pieces of words, such as
morphemes, and would recognize the word as those. So an alignment may also choose its pieces.
"""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.characters import KINDS, is_spellable
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.normalization import report_doubts
from kaldi_margin.data.tokenizer import Tokenizer
from kaldi_margin.formats.lang import NOISE_WORD, Lang
from kaldi_margin.lang import guesses
from kaldi_margin.lang.chain_language import ChainLanguage
from kaldi_margin.lang.guesser import Guesser
from kaldi_margin.lang.lexicon import read_word_list
from kaldi_margin.lang.preparation import mark_places
from kaldi_margin.lang.recovered_lexicon import PackedLexicon

log = logging.getLogger(__name__)

_MANY = 0.15  # of the running words. A vocabulary of whole words lacks a few in a hundred.
_EXAMPLES = 30_000  # entries, to learn guesses from
_LONGEST = 50  # characters of a word that is divided into pieces
Phones = tuple[int, ...]


class ChainWords:
    """Guessed pronunciations go to a file in `directory`, where a user may mend them.

    `words` is a user's list, in which each may have its phones, or words that it sounds like.
    """

    def __init__(
        self, language: ChainLanguage, directory: Path, words: PathLike | None = None
    ) -> None:
        self.language, self._lexicon = language, language.lexicon
        numbers, firsts = np.unique(self._lexicon.words, return_index=True)
        self._firsts = dict(zip((language.words[n] for n in numbers), firsts.tolist(), strict=True))
        self.tokenizer, self._file = Tokenizer(self._firsts), directory / guesses.GUESSES
        self._plain = [
            n.removesuffix(m) for n, m in zip(language.phones, language.marks, strict=True)
        ]
        self._ids = {name: number for number, name in enumerate(language.phones)}
        self._new: dict[str, list[Phones]] = {}  # They take the place of any that the model has.
        self.listed, self._guessed = list[str](), list[str]()
        if words:
            self._add_listed(Path(words))

    def __contains__(self, word: object) -> bool:
        return word in self._firsts or word in self._new

    def tokenized(self, data: DataSet) -> DataSet:
        """Any transcript counts as typed, since it was not written for this model."""
        typed = {key: " ".join(words) for key, words in data.references.items()}
        data = dataclasses.replace(
            data, typed=typed | {k: t for k, t in data.typed.items() if k in typed}
        )
        report_doubts(data, self.tokenizer)
        return dataclasses.replace(
            data, transcripts={k: self.tokenizer(t) for k, t in data.typed.items()}
        )

    def pieces(self, word: str, cost: Callable[[list[str]], float] = len) -> list[str]:
        """The model's words that make this one at the least cost, if any do."""
        best: dict[int, list[str]] = {0: []}
        for end in range(1, min(len(word), _LONGEST) + 1):
            if ways := [[*best[at], word[at:end]] for at in best if word[at:end] in self._firsts]:
                best[end] = min(reversed(ways), key=cost)
        return best.get(len(word), []) if is_spellable(word) else []

    def _joined(self, pieces: Iterable[str]) -> Phones:
        return tuple(
            phone for piece in pieces for phone in self._lexicon.spelling(self._firsts[piece])
        )

    def counts_words(self, sentences: Iterable[Sequence[str]]) -> bool:
        """Whether word errors mean something on a text. They do not if its script has no spaces, or
        if the model would recognize many of its words only as several of its own."""
        counts = Counter(word for own in sentences for word in own)
        unspaced = sum(n for word, n in counts.items() if word[0].translate(KINDS) in "ht")
        divided = sum(n for word, n in counts.items() if len(self.pieces(word)) > 1)
        return unspaced + divided <= _MANY * counts.total()

    def _marked(self, names: Sequence[str]) -> Phones:
        marked = mark_places(names) if any(self.language.marks) else names
        return tuple(self._ids[name] for name in marked)

    def _add_listed(self, path: Path) -> None:
        lexicon, bare = read_word_list(path)
        phones = set(self._plain[1:])
        for (word, names), line in lexicon.lines.items():
            if not phones.issuperset(names):
                heard = [self.pieces(own) for own in self.tokenizer(" ".join(names))]
                if not (heard and all(heard)):
                    listed = " ".join(sorted(phones))[:300]
                    raise line.error(
                        f"what follows {word} is neither the model's words nor its phones, {listed}"
                    )
                names = tuple(self._plain[p] for own in heard for p in self._joined(own))
            self._new.setdefault(self.tokenizer.entry(word), []).append(self._marked(names))
        self.listed = list(dict.fromkeys([*self._new, *map(self.tokenizer.entry, bare)]))
        self.spell(self.listed)
        if lost := [word for word in self.listed if word not in self]:
            raise InputError(
                f"{path}: the model cannot spell {lost[0]} ({len(lost)} words are like this); "
                "write after each the words that it sounds like"
            )

    def spell(self, words: Iterable[str]) -> None:
        """Add those that are new and can be spelled."""
        if missing := [w for w in dict.fromkeys(words) if w not in self and is_spellable(w)]:
            self._guessed += missing
            guesses.write_guesses(self._file, self._guessed, self._guesser)
            for word, names, _ in guesses.read_guesses(self._file, self, set(self._plain[1:])):
                self._new.setdefault(word, []).append(self._marked(names))

    @cached_property
    def _guesser(self) -> Guesser:
        lexicon, quiet = self._lexicon, set(self.language.silence)
        entries = range(0, len(lexicon.words), -(-len(lexicon.words) // _EXAMPLES))
        found = ((self.language.words[lexicon.words[at]], lexicon.spelling(at)) for at in entries)
        return Guesser(
            (w, tuple(self._plain[p] for p in own)) for w, own in found if not quiet.issuperset(own)
        )

    def write_lang(self, target: Path, sets: Iterable[DataSet]) -> Lang:
        """A lang directory for aligning these transcripts. The model's directory gets its tree."""
        said = {word: None for data in sets for own in data.references.values() for word in own}
        self.spell(said)
        divided = {
            w: own for w in said if w not in self._firsts and (own := self._joined(self.pieces(w)))
        }
        ways = [(word, own) for word, own in divided.items() if own not in self._new.get(word, ())]
        self.language.directory.tree = self.language.tree
        return self.language.write_lang(target, self.lexicon_of(said, ways))

    def lexicon_of(
        self, words: Collection[str] | None = None, more: Sequence[tuple[str, Phones]] = ()
    ) -> PackedLexicon:
        """The entries of those of the words that have any, or of all; and `more` entries."""
        lexicon, number = self._lexicon, self.language.number
        is_kept = ~np.isin(lexicon.words, [*map(number, self._new)])
        if words is not None:
            is_kept &= np.isin(lexicon.words, [number(word) for word in words if word in self])
        wanted = (word for word in self._new if words is None or word in words)
        new = [*((word, own) for word in wanted for own in self._new[word]), *more]
        added = PackedLexicon.of([number(word) for word, _ in new], [own for _, own in new])
        is_kept = np.append(is_kept, np.ones(len(new), bool))
        return lexicon.plus(added).take(np.flatnonzero(is_kept))


def spoken(words: Iterable[str]) -> list[str]:
    """Without marks such as [noise]."""
    return [word for word in words if not NOISE_WORD.fullmatch(word)]
