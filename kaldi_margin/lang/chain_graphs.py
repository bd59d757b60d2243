"""New graphs for a chain model: with more words, and a user's text mixed into its n-grams."""

import functools
import logging
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import mirror, scratch_directory
from kaldi_margin.formats.graph import parse_fst, parse_header, write_graph
from kaldi_margin.formats.lookahead import write_lookahead
from kaldi_margin.formats.ngram_fst import EDGE, NgramFst, parse_ngram_fst, write_ngram_fst
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.lang import mixing
from kaldi_margin.lang.chain_language import BACK_OFF, ChainLanguage, read_symbols
from kaldi_margin.lang.chain_words import ChainWords
from kaldi_margin.lang.compiler import Compiler
from kaldi_margin.lang.fst import from_arrays, write_fst
from kaldi_margin.lang.language import ORDER
from kaldi_margin.lang.lexicon_graph import lexicon_graph
from kaldi_margin.lang.ngrams import MARKS, UNKNOWN, estimate
from kaldi_margin.lang.train_lm import read_sentences
from kaldi_margin.models.chain_directory import HCL, HCLG, G

log = logging.getLogger(__name__)

_TEXT_WEIGHT = 0.3
_MOST_FROM_TEXT, _MOST_NGRAMS = 50_000, 3_000_000  # its commonest words, which may be new; n-grams
# A listed word gets this chance anywhere, as one of the commonest few thousand words has.
_LISTED, _ALL_LISTED = 1e-4, 0.2
# What a graph's directory may have that belongs to its vocabulary.
OF_VOCABULARY = (
    HCLG,
    HCL,
    G,
    "G.fst",
    "words.txt",
    "phones/align_lexicon.int",
    "phones/align_lexicon.txt",
)


class NewGraph:
    """Making one reads the text and the model's n-grams, and so finds any fault in them."""

    def __init__(self, words: ChainWords, text: object, weight: float | None) -> None:
        self._words, self._language = words, words.language
        self._weight = _TEXT_WEIGHT if weight is None else weight
        self._own = _read_grammar(words.language)
        self.sentences = [] if text is None else list(read_sentences(text, words.tokenizer))

    def write(self, target: Path, sentences: Sequence[Sequence[str]]) -> None:
        """Files of `OF_VOCABULARY`, for a graph of the model's own form."""
        language, grammar = self._language, self._grammar(sentences)
        lexicon, graph = self._words.lexicon_of(), language.directory.graph
        if graph and not (graph / HCLG).exists():
            language.check_topology()
            hcl = lexicon_graph(lexicon, language.pause, language.tree, language.transitions)
            labels = write_lookahead(target / HCL, hcl, len(language.words))
            symbols = dict(zip(labels.tolist(), language.words, strict=True))
            write_ngram_fst(target / G, mixing.relabelled(grammar, labels), symbols)
            return
        with scratch_directory(target) as scratch:
            lang = language.write_lang(scratch, lexicon)
            start, finals, sources, targets, inputs, outputs, costs = mixing.to_fst(
                grammar, len(language.words)
            )
            labels = np.array(
                [0, *(lang.words.ids.get(w, -1) for w in (*language.words[1:], BACK_OFF))]
            )
            columns = sources, targets, labels[inputs], labels[outputs], costs
            acceptor = from_arrays((start, finals, *(own[labels[inputs] > 0] for own in columns)))  # type: ignore[arg-type]
            write_fst(target / "G.fst", acceptor, "ilabel")
            compiler = Compiler(lang, language.tree, language.transitions)
            write_graph(target / HCLG, compiler.decoding_graph(acceptor, 1.0))
            mirror(scratch, target, OF_VOCABULARY[4:])

    def _grammar(self, sentences: Sequence[Sequence[str]]) -> NgramFst:
        words, number = self._words, self._language.number
        models, weights = [self._own], [1.0]
        sentences = sentences if words.counts_words(sentences) else self._in_pieces(sentences)
        if counts := Counter(word for sentence in sentences for word in sentence):
            words.spell(word for word, _ in counts.most_common(_MOST_FROM_TEXT))
            model = estimate(
                ([w if w in words else MARKS[UNKNOWN] for w in s] for s in sentences), ORDER
            )
            labels = np.array([-1, EDGE, EDGE, *map(number, model.vocabulary[len(MARKS) :])])
            models.append(mixing.from_ngrams(model.pruned(_MOST_NGRAMS), labels))
            weights = [1 - self._weight, self._weight]
        if listed := words.listed:
            share = min(len(listed) * max(_LISTED, 1 / len(self._language.words)), _ALL_LISTED)
            models.append(mixing.uniform([*map(number, listed)]))
            weights = [*(weight * (1 - share) for weight in weights), share]
        return mixing.mixed(models, weights)

    def _in_pieces(self, sentences: Sequence[Sequence[str]]) -> list[list[str]]:
        """Divided as the model's unigrams find likeliest, so that both have the same n-grams."""
        own, names, listed = self._own, self._language.words, set(self._words.listed)
        unigrams = zip(own.words[own.states == 0], own.costs[own.states == 0], strict=True)
        costs = {names[word]: float(cost) for word, cost in unigrams}

        def cost(pieces: list[str]) -> float:
            return sum(costs.get(piece, math.inf) for piece in pieces)

        @functools.cache
        def divided(word: str) -> list[str]:
            return (word not in listed and self._words.pieces(word, cost)) or [word]

        return [[piece for word in line for piece in divided(word)] for line in sentences]


def _read_grammar(language: ChainLanguage) -> NgramFst:
    """The model's own n-grams."""
    directory = language.directory
    for name in ("rescore", "rnnlm"):
        if (directory.path / name).is_dir():
            raise InputError(
                f"{directory.path / name} rescores with the old words, so the model's words and "
                "language model cannot change. A small model has no such folder"
            )
    if not (file := language.find("G.fst", G)):
        raise InputError(
            f"{directory.source} has only {HCLG}, so there are no n-grams to add to. Name the lang "
            "directory with its G.fst by --lang"
        )
    with open_stream(file) as stream:
        header = parse_header(stream)
        names = header.symbols or read_symbols(file)
        if header.fst_type == "ngram":
            model = parse_ngram_fst(stream)
            labels = language.numbers_of(names, file, model.words, model.oldest)
            if (labels[model.words] < 0).any():
                raise stream.error("a word has no name; the file is damaged")
            return mixing.relabelled(model, labels)
        start, finals, sources, targets, _, outputs, costs = parse_fst(stream, header)
    words = language.numbers_of(names, file, outputs)[outputs]
    if (words < 0).any() or not (
        found := mixing.from_fst((start, finals, sources, targets, words, words, costs))
    ):
        raise InputError(
            f"{file} is no back-off n-gram model of its words, so nothing can be mixed into it"
        )
    return found
