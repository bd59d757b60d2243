"""Giving a trained recognizer new words or another language model."""

from functools import partial
from pathlib import Path
from typing import Annotated

from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import scratch_directory
from kaldi_margin._util.options import Data, Fraction, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.decoding.confidence import PRIOR
from kaldi_margin.lang.chain_graphs import NewGraph
from kaldi_margin.lang.chain_language import ChainLanguage
from kaldi_margin.lang.chain_words import ChainWords
from kaldi_margin.lang.compiler import mkgraph
from kaldi_margin.lang.grammar import read_arpa
from kaldi_margin.models.chain_directory import ChainDirectory, is_chain_model
from kaldi_margin.recognizer.archive import opened_recognizer
from kaldi_margin.recognizer.chain_copy import check_apart, files_of_copy, write_copy
from kaldi_margin.recognizer.directory import copy_recognizer, copying_to
from kaldi_margin.recognizer.new_words import NewWords


@checked
def update(
    exp: PathLike,
    out: PathLike,
    *,
    words: PathLike | None = None,
    grammar: Annotated[PathLike | None, "ARPA|loop|isolated"] = None,
    lm_text: Data = None,
    lm_text_weight: Fraction | None = None,
    lang: PathLike | None = None,
    graph: PathLike | None = None,
) -> Path:
    """Copy a recognizer with new words or another language model, without training again.

    A word that comes without a pronunciation is spelled as the recognizer's own were: by its
    letters, or by a guess, which goes to `out/guessed_lexicon.txt`.

    Parameters
    ----------
    exp
        A directory that `run` or `update` has finished, or a file from `export`. Or a Vosk or
        chain model, as for `adapt`.
    out
        The directory to write. `transcribe` and `export` take it in place of `exp`.
    words
        A list of words, or a lexicon, whose pronunciations replace any earlier ones. They are added
        to the grammar, unless that is an ARPA file.
    grammar
        The new language model, as for `prepare_lang`. By default the old one stays. With a new one,
        the confidences are those of a recognizer that had no dev set.
    lm_text
        Sentences from which a trigram is made, in place of `grammar`. A Vosk or chain model keeps
        its own n-grams, and the trigram is mixed into them.

    Other Parameters
    ----------------
    lm_text_weight, lang, graph
        For a Vosk or chain model, as for `adapt`.

    Returns
    -------
    pathlib.Path
        The directory `out`.

    Raises
    ------
    InputError
        If nothing is to change, an input cannot be used, or a word of `words` cannot be spelled
        with the model's phones.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> results = km.run(
    ...     "work/run", train="corpus/train", test="corpus/test", totgauss=100, num_iters=1
    ... )
    >>> single = km.update("work/run", "work/single", grammar="isolated")
    >>> len(km.transcribe(single, "corpus/audio/m3-4.flac").words["corpus/audio/m3-4.flac"])
    1
    """
    out = Path(out)
    if not (words or grammar or lm_text is not None) or (grammar and lm_text is not None):
        raise InputError("give --words, or one of --grammar and --lm-text, or both")
    if is_chain_model(exp):
        if grammar:
            raise InputError(f"{exp} keeps its own n-grams, so it takes --lm-text, not --grammar")
        check_apart(directory := ChainDirectory(exp, graph), out, out)
        directory.check()
        with exclusive(out, ()), scratch_directory(out) as scratch:
            vocabulary = ChainWords(ChainLanguage(directory, lang), out, words)
            news = NewGraph(vocabulary, lm_text, lm_text_weight)
            news.write(scratch, news.sentences)
            write_copy(directory, files_of_copy(directory, None, scratch), out)
        return out
    if lang or graph or lm_text_weight is not None:
        raise InputError("--lm-text-weight, --lang and --graph are for a Vosk or chain model")
    with opened_recognizer(exp) as (recognizer, home), copying_to(out, Path(exp)) as scratch:
        change = NewWords(home / recognizer.lang, recognizer.spelling, out)
        if grammar or lm_text is not None:
            change.vocabulary.drop_pieces()
            recognizer = recognizer._replace(calibration=PRIOR)  # It held for the old grammar.
        listed = change.add_listed(Path(words)) if words else []
        if lm_text is not None:
            grammar = change.trigram(lm_text, listed, scratch / "lm.arpa")
        elif grammar and grammar not in ("loop", "isolated"):
            unigrams = read_arpa(grammar, set())[0]
            change.spell([word for (word,) in sorted(unigrams, key=unigrams.__getitem__)[::-1]])
        change.vocabulary.write(scratch, partial(change.acceptor, grammar, listed))
        models = {recognizer.lang: recognizer.aligner, recognizer.graph: recognizer.model}.items()
        graphs = {own: mkgraph(scratch, home / model, scratch / own) for own, model in models}
        copy_recognizer(recognizer, home, out, graphs)
    return out
