"""Making an ARPA language model from text."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import check_replaceable
from kaldi_margin._util.options import Count, Data, Range, checked
from kaldi_margin._util.text import read_keyed, read_lines
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.collections.table import is_table
from kaldi_margin.data.manifests import is_manifest
from kaldi_margin.data.normalization import read_typed
from kaldi_margin.data.sources import open_data
from kaldi_margin.data.tokenizer import Tokenizer
from kaldi_margin.lang.ngrams import estimate

_RESERVED = frozenset(("<eps>", "#0"))


@dataclass(frozen=True, kw_only=True)
class LanguageModel:
    """What `train_lm` returns. Printing it gives the sizes, and any perplexity.

    Attributes
    ----------
    path : pathlib.Path
        The ARPA file.
    ngrams : sequence of int
        How many n-grams it has of each length, from single words up.
    perplexity : float or None
        On dev, over the known words and the ends of sentences. None without dev.
    unknown : float or None
        The share of dev's words that the model lacks. None without dev.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.train_lm("corpus/train", "work/unigram.arpa", order=1).ngrams
    [13]
    """

    path: Path
    ngrams: Sequence[int]
    perplexity: float | None = None
    unknown: float | None = None

    def __str__(self) -> str:
        sizes = ", ".join(f"{count} {n}-grams" for n, count in enumerate(self.ngrams, 1))
        if self.perplexity is None:
            return f"{self.path}: {sizes}"
        return (
            f"{self.path}: {sizes}\nDev has a perplexity of {self.perplexity:.2f}, without the "
            f"{self.unknown:.1%} of its words that are unknown"
        )


@checked
def train_lm(
    text: Data,
    arpa: PathLike,
    *,
    order: Annotated[int, Range(1, 12)] = 3,
    dev: Data = None,
    max_ngrams: Count | None = None,
    normalize_text: bool = False,
) -> LanguageModel:
    """Make an n-gram language model, by interpolated modified Kneser-Ney smoothing.

    Parameters
    ----------
    text
        A file with a sentence on each line, or transcribed data.
    arpa
        The file to write. It is compressed if its name ends in `.gz`.
    order
        The words in the longest n-grams.
    dev
        Other sentences, on which the perplexity is measured.
    max_ngrams
        Prune the model to this many n-grams. Every single word is kept.
    normalize_text
        Whether to normalize case and punctuation, as for the transcripts in a folder of recordings.

    Returns
    -------
    LanguageModel
        Its sizes, and its perplexity on dev.

    Raises
    ------
    InputError
        If a text cannot be read or has no words, or an option is out of range.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> model = km.train_lm("corpus/train", "work/lm.arpa", order=2, dev="corpus/test")
    >>> model.unknown
    0.0
    """
    limit = max_ngrams or 2**62
    for source in (text, dev):
        if isinstance(source, str | os.PathLike) and Path(source).resolve() == Path(arpa).resolve():
            raise InputError(f"{arpa} is the text itself, which would be overwritten")
    check_replaceable(arpa)
    tokenizer = Tokenizer() if normalize_text else None
    held_out = [] if dev is None else list(read_sentences(dev, tokenizer))
    model = estimate(read_sentences(text, tokenizer), order).pruned(limit)
    model.write_arpa(arpa)
    found = model.perplexity(held_out) if held_out else None
    return LanguageModel(
        path=Path(arpa),
        ngrams=[len(ngrams.words) for ngrams in model.orders],
        perplexity=found.value if found else None,
        unknown=found.unknown / max(found.words, 1) if found else None,
    )


def read_sentences(source: object, tokenizer: Tokenizer | None) -> Iterator[Sequence[str]]:
    """The words of each line of a text file, or of each transcript of a data source."""
    sentences = filter(None, map(tokenizer or str.split, _texts(source, bool(tokenizer))))
    if (first := next(sentences, None)) is None:
        raise InputError(f"{source}: there are no words")
    for words in itertools.chain([first], sentences):
        if not _RESERVED.isdisjoint(words):
            word = min(_RESERVED.intersection(words))
            raise InputError(f"{source}: {word} is reserved, and cannot be a word")
        yield words


def _texts(source: object, as_typed: bool) -> Iterable[str]:
    if not _is_text_file(source):
        data = open_data(source)
        texts = {key: " ".join(words) for key, words in data.references.items()}
        typed = data.typed
    elif (path := Path(str(source))).name == "text" and path.with_name("utt2spk").exists():
        texts = {key: line.text for key, line in read_keyed(path, empty_ok=True).items()}
        typed = read_typed(path.parent, texts)
    else:
        return (line.text for line in read_lines(path))
    return (typed.get(key, text) if as_typed else text for key, text in texts.items())


def _is_text_file(source: object) -> bool:
    if not isinstance(source, str | os.PathLike) or Path(source).is_dir():
        return False
    return not (is_manifest(source) or is_table(Path(source)))
