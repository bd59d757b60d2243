"""Giving a trained recognizer new words or another language model."""

import logging
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import exclusive, mirror
from kaldi_margin.base.types import PathLike
from kaldi_margin.data.normalization import Respeller, normalize, read_normalization
from kaldi_margin.graphs.compiler import mkgraph
from kaldi_margin.graphs.fst import Fst
from kaldi_margin.graphs.grammar import arpa_grammar, one_word, read_arpa, word_loop
from kaldi_margin.graphs.lexicon import Pronunciation, read_lexicon
from kaldi_margin.graphs.vocabulary import Vocabulary, grammar_with
from kaldi_margin.language import letters
from kaldi_margin.language.kneser_ney import estimate
from kaldi_margin.language.train_lm import read_sentences
from kaldi_margin.recipes import guesses
from kaldi_margin.recipes.archive import opened_recognizer
from kaldi_margin.recipes.langs import GRAPH_NGRAMS
from kaldi_margin.recipes.language import LETTERS, ORDER, Language
from kaldi_margin.recipes.recognizer import GRAPH

log = logging.getLogger(__name__)


def update(
    exp: PathLike,
    out: PathLike,
    *,
    words: PathLike | None = None,
    grammar: PathLike | None = None,
    lm_text: object = None,
) -> Path:
    """Copy a recognizer with new words or another language model, without training again.

    A word that comes without a pronunciation is spelled as the recognizer's own were: by its
    letters, or by a guess, which goes to `out/guessed_lexicon.txt`.

    Parameters
    ----------
    exp : path
        A directory that `run` or `update` has finished, or a file from `export`.
    out : path
        The directory to write. `transcribe` and `export` take it in place of `exp`.
    words : path or None, default=None
        A list of words, or a lexicon, whose pronunciations replace any earlier ones. They are added
        to the grammar, unless that is an ARPA file.
    grammar : path, {"loop", "isolated"} or None, default=None
        The new language model, as for `prepare_lang`. None keeps the old one.
    lm_text : path, data source or None, default=None
        Sentences from which a trigram is made, in place of `grammar`.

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
    if out.resolve() == Path(exp).resolve() or (out / "stages.json").exists():
        raise InputError(f"{out} holds a recognizer that would be lost; name a new directory")
    with (
        opened_recognizer(exp) as (recognizer, home),
        exclusive(out),
        tempfile.TemporaryDirectory(prefix=".update-", dir=out) as scratch,
    ):
        change = _Change(home / GRAPH, recognizer.spelling, out)
        if grammar or lm_text is not None:
            change.vocabulary.drop_pieces()
        listed = change.add_listed(Path(words)) if words else []
        if lm_text is not None:
            grammar = change.trigram(lm_text, listed, Path(scratch, "lm.arpa"))
        elif grammar and grammar not in ("loop", "isolated"):
            unigrams = read_arpa(grammar, set())[0]
            change.spell([word for (word,) in sorted(unigrams, key=unigrams.__getitem__)[::-1]])
        change.vocabulary.write(Path(scratch), partial(change.acceptor, grammar, listed))
        mkgraph(scratch, home / recognizer.model, Path(scratch, "graph"))
        # Nothing of an earlier recognizer in `out` is touched until all else has worked.
        for stale in ("final", "nnet_final", GRAPH):
            shutil.rmtree(out / stale, ignore_errors=True)
        (out / GRAPH).parent.mkdir(exist_ok=True)
        Path(scratch, "graph").rename(out / GRAPH)
        names = (
            path.name for path in recognizer.files(home) if path.parent.name == recognizer.model
        )
        mirror(home / recognizer.model, out / recognizer.model, names)
        recognizer.write(out)
    return out


class _Change:
    """The vocabulary of a graph's directory, on its way to the new recognizer in `out`."""

    def __init__(self, graph: Path, spelling: str, out: Path) -> None:
        self.vocabulary, self._graph = Vocabulary(graph), graph
        self._spelling, self._guesses = spelling, out / guesses.GUESSES
        self._is_normalized, self._guessed = bool(read_normalization(graph)), list[str]()
        self._respell, self._examples = Respeller(self._known), self.vocabulary.spoken()

    @property
    def _known(self) -> set[str]:
        return {entry.word for entry in self.vocabulary.entries}

    def add_listed(self, path: Path) -> list[str]:
        lexicon = read_lexicon(path)
        listed = list(dict.fromkeys(entry.word for entry in lexicon.entries))
        if lexicon.lines:
            guesses.check_phones(lexicon, self.vocabulary.phones, path)
            self.vocabulary.set_words(lexicon.entries)
            return listed
        listed = self._respell(normalize(" ".join(listed))) if self._is_normalized else listed
        self.spell(listed)
        if lost := [word for word in listed if word not in self._known]:
            raise InputError(
                f"{path}: the recognizer cannot spell {lost[0]} ({len(lost)} words are like this); "
                "give each word its phones"
            )
        return listed

    def spell(self, words: Sequence[str]) -> None:
        """Add those of the words that are new and can be spelled."""
        missing, phones = guesses.missing_words(words, known := self._known), self.vocabulary.phones
        if self._spelling == LETTERS:
            ways = (Pronunciation(w, way) for w in missing for way in letters.spellings(w, phones))
            self.vocabulary.set_words(list(ways))
        elif missing and any(len(own) > 1 for _, own in self._examples):
            self._guessed += missing
            guesses.write_guesses(self._guesses, self._guessed, self._examples)
            self.vocabulary.set_words(guesses.read_guesses(self._guesses, known, phones))

    def trigram(self, text: object, listed: Sequence[str], arpa: Path) -> Path:
        def sentences() -> Iterator[Sequence[str]]:
            found = read_sentences(text, self._is_normalized)
            return map(self._respell, found) if self._is_normalized else found

        self.spell([w for w, _ in Counter(w for words in sentences() for w in words).most_common()])
        model = estimate(Language.within(sentences(), self._known), ORDER, listed)
        model.pruned(GRAPH_NGRAMS).write_arpa(arpa)
        return arpa

    def acceptor(
        self, grammar: PathLike | None, listed: Sequence[str], names: Sequence[str]
    ) -> Fst:
        ids = {name: number for number, name in enumerate(names)}
        if not grammar:
            return grammar_with(self._graph / "G.fst", [ids[word] for word in listed])
        if grammar not in ("loop", "isolated"):
            return arpa_grammar(grammar, names, self._known)
        spoken = sorted({ids[word] for word, _ in self.vocabulary.spoken()})
        return word_loop(spoken) if grammar == "loop" else one_word(spoken)
