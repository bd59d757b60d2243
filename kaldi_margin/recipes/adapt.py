"""Training a released chain model further on a user's speech."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Unpack

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory, exclusive
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import scratch_directory, write_text
from kaldi_margin._util.options import Count, Data, Fraction, TierNames, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.excerpts import spooled
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.sources import with_tiers
from kaldi_margin.decoding.results import Result, Results
from kaldi_margin.decoding.scoring import ErrorRate, score
from kaldi_margin.decoding.vosk import audio_for_vosk
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.keywords import ChainOptions
from kaldi_margin.lang.chain_graphs import NewGraph
from kaldi_margin.lang.chain_language import ChainLanguage
from kaldi_margin.lang.chain_words import ChainWords
from kaldi_margin.models.chain import ChainModel
from kaldi_margin.models.chain_directory import ChainDirectory
from kaldi_margin.objectives.dense import check_lattice_free
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.recipes.held_out import hold_out
from kaldi_margin.recognizer.chain_copy import check_apart, files_of_copy, linked_copy, write_copy
from kaldi_margin.recognizer.directory import RESULTS
from kaldi_margin.training.chain_dev import Judge
from kaldi_margin.training.chain_examples import ChainExamples
from kaldi_margin.training.checkpoints import run_to_resume
from kaldi_margin.training.lattice_free import train_lattice_free
from kaldi_margin.training.method import Method, choose_method

_LEAST_DEV = 20  # utterances, if that is no more than a fifth of all


@checked
def adapt(
    model: PathLike,
    exp: PathLike,
    *,
    train: Data,
    dev: Data = None,
    test: Data = None,
    criterion: str | Criterion | None = None,
    words: PathLike | None = None,
    lm_text: Data = None,
    tiers: TierNames = None,
    lm_text_weight: Fraction | None = None,
    lang: PathLike | None = None,
    graph: PathLike | None = None,
    stage: int | None = None,
    device: str = "cpu",
    nj: Count | None = None,
    **options: Unpack[ChainOptions],
) -> Results:
    """Train a Vosk or Kaldi chain model further on your own speech.

    `exp/final` is laid out as `model` is, and takes its place. It has the trained network only if
    that makes fewer errors on dev. The table goes to `exp/RESULTS`, and the charts to
    `exp/report.html`. The same call goes on with a run that was cut short.

    Parameters
    ----------
    model
        A Vosk model's folder or its zip, or Kaldi's directory of a chain model. It is only read.
    exp
        The directory to write.
    train
        The training utterances, with transcripts. See `data` in `kaldi_margin`.
    dev
        Transcribed utterances, on which the scores are calibrated and the model is judged. By
        default, some of the training utterances are held out.
    test
        Transcribed utterances for the final error rate.
    criterion
        What to maximize, as for `train`. The default is "large-margin". It must not need word
        strings.
    words
        A list of words to add. After each may come its phones, or words that it sounds like.
    lm_text
        Text with a sentence on each line, whose trigram is mixed into the model's own n-grams.
    device
        Where torch trains, such as "cuda".
    tiers, nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    lm_text_weight
        The share of that trigram in the mixture. The default is 0.3.
    lang
        The model's lang directory. By default its lexicon is read from the graph.
    graph
        The directory of its graph, if Kaldi's directory has none or several.
    stage
        The iteration to go on from. The default is the last that is complete. 0 starts afresh, and
        replaces any run in `exp`.
    **options
        Settings such as `num_iters`, and the criterion's options. See `kaldi_margin`.

    Returns
    -------
    Results
        The rows "before" and "after". They count characters if the model writes pieces of words,
        or the script has no spaces.

    Raises
    ------
    InputError
        If an input or option cannot be used, too many utterances are skipped, or the new words or
        text leave dev with more errors than `model` has.
    PluginError
        If the criterion fails.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> results = km.adapt("exp/vosk", "work/adapted", train="corpus/train", dev="corpus/test")
    >>> before, after = results.rows
    >>> after.dev.errors <= before.dev.errors
    True
    """
    exp, directory = Path(exp), ChainDirectory(model, graph)
    earlier = run_to_resume(exp, stage)
    choose = partial(choose_method, criterion, None, options, ChainModel, earlier=earlier)
    method = choose()  # Some defaults follow from the data, but a wrong option is refused now.
    directory.check()
    check_lattice_free(method.criterion)
    ChainModel.check_device(device)
    workers, final = Workers(nj, directory=exp, device=device), exp / "final"

    def work() -> Results:
        check_apart(directory, exp, final)
        check_directory(exp, (*layout.RUN, RESULTS))
        given = {"train": train, "dev": dev, "test": test}
        given = {part: with_tiers(source, tiers) for part, source in given.items()}
        sets = {part: _open(directory, own, part) for part, own in given.items() if own is not None}
        with exclusive(final, ()), scratch_directory(exp) as scratch:
            (language := ChainLanguage(directory, lang)).check_topology()
            vocabulary = ChainWords(language, exp, words)
            has_news = words or lm_text is not None
            news = NewGraph(vocabulary, lm_text, lm_text_weight) if has_news else None
            sets = {part: vocabulary.tokenized(spooled(own, scratch)) for part, own in sets.items()}
            results = _adapt(vocabulary, sets, news, choose, workers, stage, scratch)
            write_text(exp / RESULTS, f"{results}\n")
        return results

    return ChainModel.lead(work, workers)


def _adapt(
    vocabulary: ChainWords,
    sets: dict[str, DataSet],
    news: NewGraph | None,
    choose: Callable[..., Method],
    workers: Workers,
    stage: int | None,
    scratch: Path,
) -> Results:
    directory, final = vocabulary.language.directory, workers.directory / "final"
    aligned = [own for part, own in sets.items() if part != "test"]
    examples = ChainExamples(vocabulary, aligned, scratch / "lang", workers.nj)
    train, held_out = examples.divided(sets["train"]), None
    if "dev" not in sets:
        train, held_out = hold_out(train, _LEAST_DEV)
        if not held_out:
            raise InputError(
                f"{train.name} has too few utterances to spare some for judging; add speech, or "
                "give --dev"
            )
    counts_words = vocabulary.counts_words(sets["train"].references.values())
    unit = counts_words, choose().settings.max_skipped, workers.nj
    judge = Judge(held_out or sets["dev"], *unit)
    graph, trial = _write_graphs(news, held_out, scratch) if news else (None, None)
    decodable = partial(_try_out, directory, trial, scratch)
    training = train_lattice_free(examples, train, judge, choose, decodable, workers, stage)
    before, after = training.seed_errors, training.final_errors
    if news:  # Training judged the old network with the new graph.
        before, after = judge.errors(directory), after and replace(after, chance_better=None)
    if before and after and after.errors > before.errors:
        raise InputError(
            f"{judge.data.name}: with the new words or text, dev has {after.errors} errors, and "
            f"{directory.source} has {before.errors}. So no model is written. Leave them out, or "
            "add them by `update`"
        )
    write_copy(directory, files_of_copy(directory, training.model, graph), final)
    tests: Sequence[ErrorRate | None] = None, None
    if "test" in sets:
        on_test = Judge(sets["test"], *unit)
        tests = score(on_test.references, *map(on_test, (directory, ChainDirectory(final))))
    rows = zip(("before", "after"), (before, after), tests, strict=True)
    return Results(
        rows=[Result(name=name, dev=dev, test=test) for name, dev, test in rows],
        note=_note(judge, training.iteration, final),
    )


def _open(directory: ChainDirectory, source: object, part: str) -> DataSet:
    data = directory.open_data(source)
    if not any(data.references.values()):
        raise InputError(f"{data.name}: there are no transcripts, and --{part} needs them")
    if directory.is_for_vosk:
        audio_for_vosk(data)
    return data


def _write_graphs(news: NewGraph, held_out: DataSet | None, scratch: Path) -> tuple[Path, Path]:
    """The new graph, and the one that dev is judged by, which must not know its sentences."""
    unseen = {tuple(own) for own in held_out.references.values()} if held_out else set()
    others = [own for own in news.sentences if tuple(own) not in unseen]
    news.write(new := scratch / "graph", news.sentences)
    if len(others) == len(news.sentences):
        return new, new
    news.write(trial := scratch / "trial", others)
    return new, trial


def _try_out(
    directory: ChainDirectory, graph: Path | None, scratch: Path, model: ChainModel
) -> ChainDirectory:
    home = Path(tempfile.mkdtemp(dir=scratch))
    model.write(home / "model")
    return linked_copy(files_of_copy(directory, home / "model", graph), home / "copy")


def _note(judge: Judge, iteration: int, final: Path) -> str:
    unit = "words" if judge.counts_words else "characters, since the ends of words are arbitrary"
    network = "trained network" if iteration else "old network, since training did not help on dev"
    return f"Errors are in {unit}.\n{final} has the {network}."
