"""Spelling new words as a recognizer's own were spelled."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.characters import has_turkic_i, upper
from kaldi_margin.data.normalization import read_letters, read_normalization
from kaldi_margin.data.tokenizer import Tokenizer
from kaldi_margin.data.word_index import WordIndex
from kaldi_margin.lang import guesses, letters
from kaldi_margin.lang.fst import Fst
from kaldi_margin.lang.grammar import arpa_grammar, one_word, word_loop
from kaldi_margin.lang.guesser import Guesser
from kaldi_margin.lang.language import GRAPH_NGRAMS, LETTERS, ORDER, Language
from kaldi_margin.lang.lexicon import Pronunciation, read_word_list
from kaldi_margin.lang.ngrams import estimate
from kaldi_margin.lang.train_lm import read_sentences
from kaldi_margin.lang.vocabulary import Vocabulary, grammar_with


class NewWords:
    """The vocabulary of a graph's directory, on its way to the new recognizer in `out`."""

    def __init__(self, graph: Path, spelling: str, out: Path) -> None:
        self.vocabulary, self._graph = Vocabulary(graph), graph
        self._spelling, self._guesses = spelling, out / guesses.GUESSES
        self._is_normalized, self._guessed = bool(read_normalization(graph)), list[str]()
        self._letters, self._examples = read_letters(graph), self.vocabulary.spoken()

    @property
    def known(self) -> set[str]:
        return {entry.word for entry in self.vocabulary.entries}

    def _tokenizer(self) -> Tokenizer | None:
        return Tokenizer(self.known, self._letters) if self._is_normalized else None

    def add_listed(self, path: Path) -> list[str]:
        """Add a list's words, with any phones that it gives, and return them as written here."""
        (lexicon, bare), tokenizer = read_word_list(path), self._tokenizer()
        entries = lexicon.entries
        if entries:
            guesses.check_phones(lexicon, self.vocabulary.phones, path)
        if tokenizer:
            entries = _in_known_case(entries, self.known)
            given = WordIndex(entry.word for entry in entries)
            bare = [given.find(word) or tokenizer.entry(word) for word in bare]
        self.vocabulary.set_words(entries)
        listed = list(dict.fromkeys([*(entry.word for entry in entries), *bare]))
        self.spell(listed)
        known = self.known
        if lost := [word for word in listed if word not in known]:
            raise InputError(
                f"{path}: the recognizer cannot spell {lost[0]} ({len(lost)} words are like this); "
                "give each word its phones"
            )
        return listed

    def spell(self, words: Sequence[str]) -> None:
        """Add those of the words that are new and can be spelled."""
        missing, phones = (
            guesses.missing_words(words, known := self.known, self._letters),
            self.vocabulary.phones,
        )
        if self._spelling == LETTERS:
            ways = (
                Pronunciation(w, way)
                for w in missing
                for way in letters.spellings(w, phones, self._letters)
            )
            self.vocabulary.set_words(list(ways))
        elif missing and any(len(own) > 1 for _, own in self._examples):
            self._guessed += missing
            guesses.write_guesses(
                self._guesses, self._guessed, Guesser(self._examples, self._letters)
            )
            self.vocabulary.set_words(guesses.read_guesses(self._guesses, known, phones))

    def trigram(self, text: object, listed: Sequence[str], arpa: Path) -> Path:
        sentences = partial(read_sentences, text, self._tokenizer())
        self.spell([w for w, _ in Counter(w for words in sentences() for w in words).most_common()])
        model = estimate(Language.within(sentences(), self.known), ORDER, listed)
        model.pruned(GRAPH_NGRAMS).write_arpa(arpa)
        return arpa

    def acceptor(
        self, grammar: PathLike | None, listed: Sequence[str], names: Sequence[str]
    ) -> Fst:
        ids = {name: number for number, name in enumerate(names)}
        if not grammar:
            return grammar_with(self._graph / "G.fst", [ids[word] for word in listed])
        if grammar not in ("loop", "isolated"):
            return arpa_grammar(grammar, names, self.known)
        spoken = sorted({ids[word] for word, _ in self.vocabulary.spoken()})
        return word_loop(spoken) if grammar == "loop" else one_word(spoken)


def _in_known_case(entries: Sequence[Pronunciation], known: set[str]) -> list[Pronunciation]:
    """A word in lower case replaces the one that a recognizer has only in capitals."""
    forms = {word: upper(word, has_turkic_i(word)) for word, _, _ in entries if word.islower()}
    forms = {word: form for word, form in forms.items() if form in known and word not in known}
    return [entry._replace(word=forms.get(entry.word, entry.word)) for entry in entries]
