"""The lang directory of `run`."""

import dataclasses
import logging
import os
from functools import partial
from pathlib import Path
from typing import Any

from kaldi_margin._util.files import remove
from kaldi_margin.data.normalization import write_normalization
from kaldi_margin.formats.lang import composed
from kaldi_margin.formats.records import digest
from kaldi_margin.lang.dictionary import Dictionary, read_dictionary
from kaldi_margin.lang.guesser import Guesser
from kaldi_margin.lang.guesses import GUESSES, missing_words, read_guesses, write_guesses
from kaldi_margin.lang.language import GRAPH_NGRAMS, LETTERS, Language, Sentences
from kaldi_margin.lang.ngrams import NgramModel
from kaldi_margin.lang.preparation import PHONE_STATES, prepare_lang
from kaldi_margin.recipes.stages import Stages, files_in

log = logging.getLogger(__name__)


_NOISE = "SPN"


class Langs:
    def __init__(self, exp: Path, stages: Stages, language: Language, dev: Sentences) -> None:
        self._exp, self._stages, self._language, self._dev = exp, stages, language, dev
        self._known: set[str] = set()

    def of_words(
        self,
        lang: Path,
        train: Path,
        states: int | None,
        marks_places: bool = False,
        grammar: str | None = None,
    ) -> Path:
        """`grammar` takes the place of the recognizer's, for a directory that only aligns."""
        language = self._language
        source = language.lexicon or train
        given = language.given or read_dictionary(source)
        dictionary = (
            language.by_letters() if language.spelling == LETTERS else self._completed(given)
        )
        entries = dictionary.lexicon.entries
        self._known = {entry.word for entry in entries}
        language.report_unspelled(self._known)
        wanted = grammar or language.grammar or self._grammar()
        states = states or (PHONE_STATES if language.spelling == LETTERS else None)
        options: dict[str, Any] = {"grammar": os.fspath(wanted), "states": states}
        if marks_places:
            options["position_dependent_phones"] = True
        # Unknown words get a model of their own, which keeps them out of silence's.
        unknown = set(map(composed, language.counts)) - set(map(composed, self._known))
        if unknown and all(_NOISE not in entry.phones for entry in entries):
            options["oov_phone"] = _NOISE

        def make() -> None:
            write_normalization(lang, language.is_normalized, language.letters)
            prepare_lang(dictionary, lang, **options)

        is_as_given = dictionary is given and language.is_normalized is None
        key: object = options if is_as_given else (options, language.is_normalized, digest(entries))
        key = (key, language.letters) if language.letters else key
        self._stages.run(lang / "G.fst", [*files_in(source), Path(wanted)], key, make)
        return lang

    def _completed(self, given: Dictionary) -> Dictionary:
        """With guesses for the words that it lacks."""
        path, entries = self._exp / GUESSES, given.lexicon.entries
        known = {entry.word for entry in entries}
        letters = self._language.letters
        missing = missing_words(self._language.wanted, known, letters)
        has_phones = any(len(entry.phones) > 1 for entry in entries)  # Or each word is one.
        if not has_phones or not (missing or path.exists()):
            return given
        spellings = [entry.spelling for entry in entries]
        make = partial(write_guesses, path, missing, lambda own: Guesser(spellings, letters)(own))
        self._stages.run(path, [], digest(missing, entries, *letters), make)
        phones = {phone for entry in entries for phone in entry.phones}
        if not (guessed := read_guesses(path, known, phones)):
            return given
        lexicon = given.lexicon._replace(entries=sorted([*entries, *guessed]))
        return dataclasses.replace(given, lexicon=lexicon)

    def _grammar(self) -> Path | str:
        if (model := self._language.ngram_model(self._known, self._dev)) is None:
            return "loop"
        return self._written(model)

    def _written(self, model: NgramModel) -> Path:
        """The ARPA file for a graph. If that must be pruned, the whole model lies beside it."""
        path, whole = self._exp / "lm" / "lm.arpa", self._exp / "lm" / "unpruned.arpa.gz"

        def make() -> None:
            remove(whole)
            if model.size > GRAPH_NGRAMS:
                log.info(
                    "The language model is pruned for the graph. `rescore` can use the whole of "
                    "it, which is in %s",
                    whole,
                )
                model.write_arpa(whole)
            model.pruned(GRAPH_NGRAMS).write_arpa(path)

        key = digest(model.vocabulary, *(order.probabilities for order in model.orders))
        self._stages.run(path, [], key, make)
        return path
