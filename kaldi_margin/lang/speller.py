"""Any text in a lang directory's words and phones, for those who cannot know its words ahead."""

import functools
import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kaldi_margin._util.errors import Skip
from kaldi_margin.data.normalization import read_letters, read_normalization
from kaldi_margin.data.tokenizer import Tokenizer
from kaldi_margin.formats.lang import SENTENCE_MARKS, Lang
from kaldi_margin.lang.guesser import Guesser
from kaldi_margin.lang.preparation import mark_places
from kaldi_margin.lang.vocabulary import Vocabulary
from kaldi_margin.search.graph import Graph, make_graph

log = logging.getLogger(__name__)

_REMEMBERED = 100_000  # guesses

Ways = Sequence[tuple[int, ...]]  # a word's pronunciations


class Speller:
    def __init__(self, lang: Lang) -> None:
        self._lang, self._letters = lang, read_letters(lang.path)
        is_typed = read_normalization(lang.path) is not False
        self._divide = Tokenizer(lang.words.ids, self._letters) if is_typed else str.split
        self._guessed = functools.lru_cache(_REMEMBERED)(self._guess)

    def words(self, text: str) -> list[str]:
        if not (words := [word for word in self._divide(text) if word not in SENTENCE_MARKS]):
            raise Skip("an empty transcript")
        return words

    def phones(self, words: Sequence[str]) -> Graph:
        """Every way to say them, with pauses or without. It has no words, costs or epsilons."""
        arcs, pause, free = list[tuple[int, int, int]](), self._lang.optional_silence[0], 2
        before = 0  # The state after a pause is always the next.
        for word in words:
            arcs.append((before, before + 1, pause))
            after, free = free, free + 2
            for way in self._ways(word):
                targets = [*range(free, free := free + len(way) - 1), after]
                arcs.append((before + 1, targets[0], way[0]))
                arcs += zip([before, *targets], targets, way, strict=False)
            before = after
        sources, targets, phones = np.array([*arcs, (before, before + 1, pause)]).T
        finals, zeros = np.full(free, np.inf), np.zeros(len(phones))
        finals[before : before + 2] = 0
        return make_graph(0, finals, sources, targets, phones, zeros, zeros)

    def _ways(self, word: str) -> Ways:
        known = self._lang.pronunciations
        if not (ways := known.get(self._lang.word_id(word) or -1) or self._guessed(word)):
            raise Skip("an unknown word, and no OOV word to stand for it")
        return ways

    @cached_property
    def _guesser(self) -> Guesser | None:
        """None if each word is a phone."""
        log.warning(
            "%s lacks words of the transcripts, so their phones are guessed", self._lang.path
        )
        examples = Vocabulary(self._lang.path).spoken()
        has_phones = any(len(phones) > 1 for _, phones in examples)
        return Guesser(examples, self._letters) if has_phones else None

    def _guess(self, word: str) -> Ways:
        """As in all training, the OOV word stands for one that cannot be spelled."""
        lang = self._lang
        if not (phones := self._guesser and self._guesser([word]).get(word)):
            return lang.pronunciations.get(lang.oov or -1, ())
        has_marks = any(name != plain for name, plain in lang.plain_phones.items())
        return [tuple(lang.phones.ids[p] for p in (mark_places(phones) if has_marks else phones))]
