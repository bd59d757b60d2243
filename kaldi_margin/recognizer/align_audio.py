"""Aligning recordings with their transcripts, by the recognizer that `run` made."""

import contextlib
import logging
from collections import Counter
from collections.abc import Container
from functools import partial
from pathlib import Path
from typing import Literal

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import MAX_SKIPPED
from kaldi_margin._util.files import scratch_directory, write_lines
from kaldi_margin._util.options import Beam, Count, Data, Fraction, TierNames, checked
from kaldi_margin._util.parallel import num_threads
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.excerpts import spooled
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.alignment.forced import Alignment, alignment_of
from kaldi_margin.alignment.passages import PassageAligner
from kaldi_margin.alignment.review import write_passages
from kaldi_margin.alignment.timelines import check_tier_files
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.normalization import spelled_for
from kaldi_margin.data.sources import with_tiers
from kaldi_margin.formats.lang import SENTENCE_MARKS
from kaldi_margin.lang.chain_language import ChainLanguage
from kaldi_margin.lang.chain_words import ChainWords
from kaldi_margin.lang.grammar import one_word
from kaldi_margin.models.chain_directory import ChainDirectory, is_chain_model
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.recognizer.archive import opened_aligner
from kaldi_margin.recognizer.directory import BOUNDARIES, Recognizer
from kaldi_margin.recognizer.new_words import NewWords

log = logging.getLogger(__name__)

_UNKNOWN_WORDS = "unknown_words.txt"


@checked
def align_audio(
    exp: PathLike,
    data: Data,
    out: PathLike,
    *,
    lexicon: PathLike | None = None,
    words: PathLike | None = None,
    tiers: TierNames = None,
    format: Literal["textgrid", "eaf"] | None = None,
    trust_transcripts: bool = False,
    beam: Beam = 40.0,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
) -> Alignment:
    """Find when each word and phone of the transcripts is said, and write it for Praat or ELAN.

    `out` gets a file for each recording, in the folders that the recordings have, with any tiers
    of its transcript and then ours. The same times are in `words.ctm`, `phones.ctm` and
    `alignments.json`. The words that the recognizer lacked are listed in `unknown_words.txt`. They
    are spelled as its own were: by their letters, or by a guess, which goes to
    `guessed_lexicon.txt`. `fit.csv` says how well each passage fits its text, and `review.html`
    shows and plays the worst words.

    Parameters
    ----------
    exp
        A directory that `run` or `update` has finished, or a file from `export`. Or an acoustic
        model of the Montreal Forced Aligner (MFA), or a Vosk or chain model.
    data
        The recordings, with transcripts. See `kaldi_margin`.
    out
        The directory to write.
    lexicon
        The dictionary of an MFA model.
    words
        A lexicon, whose pronunciations take the place of the recognizer's.
    tiers
        See `kaldi_margin`.
    format
        That of the files. By default, an ELAN transcript gives an ELAN file, and any other a
        TextGrid.
    trust_transcripts
        Whether to align every word of an utterance of up to 40 seconds, whatever is heard.
        Otherwise speech that a transcript lacks, and words that were not said, are noted.
    beam
        The search beam, as for `align`.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_skipped
        See `kaldi_margin`.

    Returns
    -------
    Alignment
        The times of the words and phones, by utterance.

    Raises
    ------
    InputError
        If `exp` is not finished, an input cannot be used, or too many utterances cannot be aligned.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> results = km.run(
    ...     "work/run", train="corpus/train", test="corpus/test", totgauss=100, num_iters=1
    ... )
    >>> alignment = km.align_audio("work/run", "corpus/test", "work/aligned")
    >>> [word for word, start, duration in alignment.words["m2-2"]]
    ['FOUR', 'THREE', 'ZERO']
    """
    out, source = Path(out), with_tiers(data, tiers)
    with contextlib.ExitStack() as stack:
        directory: ModelDirectory
        if is_chain_model(exp) and not lexicon:
            directory = chain = ChainDirectory(exp)
            prepare, boundary_model = partial(_with_chain_model, chain), None
        else:
            recognizer, home = stack.enter_context(opened_aligner(exp, lexicon))
            directory, place = ModelDirectory(home / recognizer.aligner), home / BOUNDARIES
            prepare = partial(_with_recognizer, recognizer, home)
            boundary_model = ModelDirectory(place) if place.is_dir() else None
        stack.enter_context(exclusive(out, (*layout.PASSAGES, _UNKNOWN_WORDS)))
        scratch = stack.enter_context(scratch_directory(out))
        check_tier_files(out, dataset := directory.open_data(source), format)
        dataset = prepare(dataset, words, out, scratch / "lang")
        experiment = Experiment(spooled(dataset, scratch), scratch / "lang", directory, None)
        directory.encoder_cache = scratch
        experiment.lang.max_unknown = 1.0  # Each such word gets the stretch in which it is spoken.
        aligner = PassageAligner(
            experiment=experiment,
            boundary_model=boundary_model,
            beam=beam,
            trusts_transcripts=trust_transcripts,
            threads=num_threads(nj),
            max_skipped=max_skipped,
        )
        passages = aligner.align()
        write_passages(out, dataset, experiment.lang, passages, format)
    alignment = alignment_of(passages, data)
    log.info("%s: aligned %d of %d utterances", out, len(alignment.words), len(dataset.speakers))
    return alignment


def _with_recognizer(
    recognizer: Recognizer,
    home: Path,
    dataset: DataSet,
    words: PathLike | None,
    out: Path,
    lang: Path,
) -> DataSet:
    new = NewWords(home / recognizer.lang, recognizer.spelling, out)
    new.vocabulary.drop_pieces()
    if words:
        new.add_listed(Path(words))
    new.spell(
        _unknown_words(spelled_for(dataset, new.known, home / recognizer.lang), new.known, out)
    )
    said = spelled_for(dataset, new.known, home / recognizer.lang).references.values()
    new.vocabulary.keep({word for own in said for word in own})
    new.vocabulary.write(lang, lambda names: one_word([1]))  # Aligning needs no grammar.
    return dataset


def _with_chain_model(
    directory: ChainDirectory, dataset: DataSet, words: PathLike | None, out: Path, lang: Path
) -> DataSet:
    vocabulary = ChainWords(ChainLanguage(directory), out, words)
    _unknown_words(dataset := vocabulary.tokenized(dataset), vocabulary, out)
    vocabulary.write_lang(lang, [dataset])
    return dataset


def _unknown_words(data: DataSet, known: Container[str], out: Path) -> list[str]:
    """The commonest first. They are also listed for the user."""
    said = Counter(word for own in data.references.values() for word in own)
    unknown = [w for w, _ in said.most_common() if w not in known and w not in SENTENCE_MARKS]
    write_lines(out / _UNKNOWN_WORDS, (f"{word} {said[word]}" for word in unknown))
    if unknown:
        log.info("%d words are new to the recognizer: see %s", len(unknown), out / _UNKNOWN_WORDS)
    return unknown
