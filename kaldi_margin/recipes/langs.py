"""The lang directory of `run`, with guessed pronunciations in a file for mending."""

import dataclasses
import logging
import os
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import remove, take_over, write_lines
from kaldi_margin._util.text import read_lines
from kaldi_margin.data.characters import is_spellable
from kaldi_margin.data.normalization import write_normalization
from kaldi_margin.formats.lang import composed
from kaldi_margin.formats.records import array_digest
from kaldi_margin.lang.dictionary import Dictionary, read_dictionary
from kaldi_margin.lang.guesser import Guesser
from kaldi_margin.lang.language import GRAPH_NGRAMS, LETTERS, Language, Sentences
from kaldi_margin.lang.lexicon import Lexicon, Pronunciation, Spelling, read_lexicon
from kaldi_margin.lang.ngrams import NgramModel
from kaldi_margin.lang.preparation import PHONE_STATES, prepare_lang
from kaldi_margin.recipes.stages import Stages, files_in

log = logging.getLogger(__name__)

GUESSES = "guessed_lexicon.txt"
_HEADER = ";;; Model-labelled: these pronunciations were guessed from those of the other words."
_MOST_GUESSES = 20_000

_NOISE = "SPN"


def missing_words(
    wanted: Iterable[str], known: Collection[str], letters: Collection[str]
) -> list[str]:
    """Those worth a guess. One that differs only in letter case is a fault to be reported."""
    folded = {composed(word).lower() for word in known}
    missing = (w for w in wanted if composed(w).lower() not in folded and is_spellable(w, letters))
    return list(missing)[:_MOST_GUESSES]


def write_guesses(
    path: Path, words: Sequence[str], lexicon: Iterable[Spelling], letters: Collection[str]
) -> None:
    """Guess anew. Only lines that are still as we guessed them are dropped."""
    untouched = path.with_name(f".{path.name}")
    before, now = ({" ".join(line) for line in _lines(file)} for file in (untouched, path))
    mended = {line.split()[0] for line in now ^ before} & {line.split()[0] for line in now}
    guesses = Guesser(lexicon, letters)(words) if words else {}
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


def read_guesses(
    path: Path, known: Collection[str], phones: Collection[str]
) -> list[Pronunciation]:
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


class Langs:
    def __init__(self, exp: Path, stages: Stages, language: Language, dev: Sentences) -> None:
        self._exp, self._stages, self._language, self._dev = exp, stages, language, dev
        self._known: set[str] = set()

    def of_words(
        self,
        lang: Path,
        train: Path,
        states: int | None,
        has_contexts: bool = False,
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
        if has_contexts:
            options["position_dependent_phones"] = True
        # Unknown words get a model of their own, which keeps them out of silence's.
        unknown = set(map(composed, language.counts)) - set(map(composed, self._known))
        if unknown and all(_NOISE not in entry.phones for entry in entries):
            options["oov_phone"] = _NOISE

        def make() -> None:
            write_normalization(lang, language.is_normalized, language.letters)
            prepare_lang(dictionary, lang, **options)

        is_as_given = dictionary is given and language.is_normalized is None
        key: object = (
            options if is_as_given else (options, language.is_normalized, array_digest(entries))
        )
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
        make = partial(write_guesses, path, missing, [entry.spelling for entry in entries], letters)
        self._stages.run(path, [], array_digest(missing, entries, *letters), make)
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

        digest = array_digest(model.vocabulary, *(order.probabilities for order in model.orders))
        self._stages.run(path, [], digest, make)
        return path
