"""A recognizer's lexicon and grammar: what the user gave, completed from the transcripts."""

import dataclasses
import itertools
import logging
import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from pathlib import Path

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.characters import is_spellable
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.normalization import as_typed, report_doubts
from kaldi_margin.data.sources import derived
from kaldi_margin.data.tokenizer import Tokenizer
from kaldi_margin.formats.lang import MAX_UNSEEN, NOISE_WORD, SENTENCE_MARKS, composed
from kaldi_margin.lang.dictionary import SILENCE, Dictionary, read_dictionary
from kaldi_margin.lang.grammar import read_arpa
from kaldi_margin.lang.letters import alphabet_of, families, parse_letters, spellings
from kaldi_margin.lang.lexicon import Lexicon, Pronunciation
from kaldi_margin.lang.ngrams import MARKS, UNKNOWN, NgramModel, estimate
from kaldi_margin.lang.train_lm import read_sentences

log = logging.getLogger(__name__)

LETTERS, WORDS, LEXICON = "letters", "words", "lexicon"  # the ways to spell a word
GRAPH_NGRAMS = 300_000  # A larger model makes a graph that is slow to build and to search.
ORDER = 3
_ENOUGH_TAKES, _FEW_WORDS = 5, 20  # for a model of a whole word; a vocabulary that always has those
_MOST_FROM_TEXT = 50_000  # words
_UNSAID = 1000  # So many of a lexicon's words, or as many as are said, were put there on purpose.
_CLEAR_GAIN = 0.5  # in perplexity. A loop also takes what the transcripts never had.

Sentences = Sequence[Sequence[str]]


class Language:
    """Making one reads the lexicon, and settles what follows from the training set alone."""

    def __init__(
        self,
        train: DataSet,
        lexicon: PathLike | None,
        grammar: PathLike | None,
        lm_text: object,
        normalize: bool,
        letters: str | None = None,
    ) -> None:
        if grammar and lm_text is not None:
            raise InputError("--lm-text is for making a language model, and --grammar gives one")
        is_named = lexicon in (LETTERS, WORDS) and not os.path.isfile(lexicon or "")
        self.lexicon = Path(lexicon) if lexicon and not is_named else None
        self.given = read_dictionary(self.lexicon) if self.lexicon else None
        self._arpa = Path(grammar) if grammar and grammar not in ("loop", "isolated") else None
        self._lm_text, self._normalize, self._train = lm_text, normalize, train
        self.is_normalized = (bool(train.typed) or None) if normalize else False
        self._held_out: list[str] = []
        self.letters = parse_letters(letters or "")
        texts = self.respelled(train).references.values()
        self.sentences = [[w for w in words if w not in SENTENCE_MARKS] for words in texts]
        self.counts = Counter(word for words in self.sentences for word in words)
        if self.letters and (unused := [x for x in self.letters if x not in self.alphabet]):
            log.warning("%s: no word has these of --letters: %s", train.name, " ".join(unused))
        is_isolated = all(len(words) <= 1 for words in self.sentences) and lm_text is None
        self.grammar = grammar or ("isolated" if is_isolated else None)
        self.spelling = LEXICON if self.given else str(lexicon) if is_named else self._by_takes()

    def _by_takes(self) -> str:
        rare = sum(
            n < _ENOUGH_TAKES and is_spellable(word, self.letters)
            for word, n in self.counts.items()
        )
        if len(self.counts) <= _FEW_WORDS or 2 * rare <= len(self.counts):
            return WORDS
        log.info(
            "%d of %d words are said under %d times, so words are spelled by their letters",
            *(rare, len(self.counts), _ENOUGH_TAKES),
        )
        return LETTERS

    @cached_property
    def _arpa_words(self) -> set[str]:
        return {word for (word,) in read_arpa(self._arpa, set())[0]} if self._arpa else set()

    @cached_property
    def alphabet(self) -> set[str]:
        return alphabet_of(self.counts, self.letters)

    @cached_property
    def _tokenizer(self) -> Tokenizer:
        if self.given:
            return Tokenizer({entry.word for entry in self.given.lexicon.entries}, self.letters)
        said = {word for words in self._train.transcripts.values() for word in words}
        return Tokenizer(
            self._arpa_words or (() if self._train.typed else said), self.letters, said
        )

    def spell(self, data: DataSet) -> DataSet:
        """With any typed transcripts as the recognizer will write their words."""
        if data.typed and self._normalize:
            report_doubts(data, self._tokenizer)
        return derived(data, self.respelled(data))

    def respelled(self, data: DataSet) -> DataSet:
        """As `spell`, but in silence."""
        if not (data.typed and self._normalize):
            return as_typed(data)
        transcripts = {key: self._tokenizer(text) for key, text in data.typed.items()}
        return dataclasses.replace(data, transcripts={**data.transcripts, **transcripts}, typed={})

    def provide_for(self, dev: DataSet) -> None:
        """Take in the words of a dev set of our own, if nearly all would be errors of any model."""
        said = [word for words in dev.references.values() for word in words]
        unseen = [word for word in said if word not in self.counts]
        if len(unseen) > MAX_UNSEEN * len(said):
            log.info("Few words are said twice, so the vocabulary also has those of dev")
            self._held_out = sorted(set(unseen))

    def further_text(self) -> Iterator[Sequence[str]]:
        if self._lm_text is not None:
            yield from read_sentences(
                self._lm_text, self._tokenizer if self.is_normalized else None
            )

    @cached_property
    def wanted(self) -> list[str]:
        """The words that need a pronunciation: all that are said, then the text's commonest."""
        written = Counter(word for words in self.further_text() for word in words)
        others = [word for word, _ in written.most_common(_MOST_FROM_TEXT)]
        return list(dict.fromkeys([*sorted(self.counts), *self._held_out, *others]))

    def by_letters(self) -> Dictionary:
        if not (alphabet := self.alphabet):
            raise InputError(f"{self._train.name}: no word of the transcripts is made of letters")
        words = {*self.wanted, *self._arpa_words}
        ways = (
            Pronunciation(w, way) for w in words for way in spellings(w, alphabet, self.letters)
        )
        lexicon = Lexicon(sorted(ways), {}, {})
        return Dictionary(lexicon, SILENCE, [[SILENCE]], *families(alphabet, self.letters))

    def report_unspelled(self, known: Collection[str]) -> None:
        forms = set(map(composed, known))
        lost = [
            word
            for word, _ in self.counts.most_common()
            if composed(word) not in forms
            and not (is_spellable(word, self.letters) or NOISE_WORD.fullmatch(word))
        ]
        if lost:
            log.warning(
                "%s: %d words have digits or symbols, and cannot be spelled: %s%s. They are "
                "trained as noise, and never recognized; write them out as they are spoken",
                *(self._train.name, len(lost), " ".join(lost[:10]), " ..." * (len(lost) > 10)),
            )

    def ngram_model(self, known: Collection[str], dev: Sentences) -> NgramModel | None:
        """A model of the transcripts and any further text, or None if the loop is about as good."""
        unsaid = {word for word in set(known) - set(self.wanted) if not NOISE_WORD.fullmatch(word)}
        is_general = len(unsaid) > max(len(self.wanted), _UNSAID)
        unheard = set(self._held_out).intersection(known).union(() if is_general else unsaid)

        def model(sentences: Sentences) -> NgramModel:
            text = itertools.chain(sentences, self.further_text())
            return estimate(self.within(text, known), ORDER, unheard)

        found = model(self.sentences)
        # If dev has nothing new, a tenth of the transcripts stands in for it.
        if {*map(tuple, dev)} <= {*map(tuple, self.sentences)} and len(self.sentences) > 1:
            others = [words for at, words in enumerate(self.sentences) if at % 10]
            perplexity = model(others).perplexity(self.sentences[::10]).value
        else:
            perplexity = found.perplexity(dev or self.sentences).value
        is_better = perplexity < _CLEAR_GAIN * (len(known) + 1) or self._lm_text is not None
        log.info(
            "A trigram has a perplexity of %.1f, and a loop of the words has %d, so the %s is used",
            *(perplexity, len(known) + 1, "trigram" if is_better else "loop"),
        )
        if is_general:
            log.warning(
                "%d of the lexicon's %d words are never said, and the grammar %s. To decide that "
                "yourself, give --lm-text or --grammar",
                *(len(unsaid), len(known), "leaves them out" if is_better else "has them all"),
            )
        return found if is_better else None

    @staticmethod
    def within(text: Iterator[Sequence[str]], known: Collection[str]) -> Iterator[list[str]]:
        """The sentences in the words of a lexicon, with <unk> for any other."""
        forms = {composed(word): word for word in known} | {word: word for word in known}
        for words in text:
            yield [forms.get(w) or forms.get(composed(w), MARKS[UNKNOWN]) for w in words]
