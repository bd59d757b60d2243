"""The whole job: from audio to a margin-trained recognizer and its error rate."""

import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, Unpack

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import remove, write_text
from kaldi_margin._util.options import (
    Count,
    Data,
    Range,
    Switch,
    TierNames,
    checked,
    choices_of,
    flag,
    options_of,
)
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.normalization import warning_once_of_unknown_words
from kaldi_margin.data.sources import open_data, with_tiers
from kaldi_margin.decoding.results import Results
from kaldi_margin.features.encoder import identify_encoder
from kaldi_margin.features.preparation import check_apart, read_lengths
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.keywords import TrainOptions
from kaldi_margin.lang.language import WORDS, Language
from kaldi_margin.models.directory import FINAL_MDL, find_other_kind
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.model import AcousticModel
from kaldi_margin.models.network import Network
from kaldi_margin.models.streaming import StreamingNetwork
from kaldi_margin.objectives.dense import needs_words
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.recipes.dry_run import foresee_options
from kaldi_margin.recipes.held_out import hold_out
from kaldi_margin.recipes.langs import Langs
from kaldi_margin.recipes.ml_systems import SYSTEMS, MlSystems
from kaldi_margin.recipes.steps import CALIBRATION, Arguments, Steps, layouts
from kaldi_margin.recognizer.directory import RECORD, RESULTS, keeping_recognizer
from kaldi_margin.training.method import Method, choose_method

log = logging.getLogger(__name__)

_LEAST_FRAMES = 3000  # With fewer, a flat start misplaces whole words, and they still fit well.


@checked
def run(
    exp: PathLike,
    *,
    train: Data,
    dev: Annotated[object, "DATA|auto|none"] = None,
    test: Data = None,
    lexicon: Annotated[PathLike | None, "FILE|letters|words"] = None,
    grammar: Annotated[PathLike | None, "ARPA|loop|isolated"] = None,
    lm_text: Data = None,
    tiers: TierNames = None,
    normalize_text: bool = True,
    letters: str | None = None,
    mfcc_config: PathLike | None = None,
    states: Annotated[int, Range(1, 1000)] | None = None,
    totgauss: Count = 1000,
    system: Literal["auto", "mono", "deltas", "lda-mllt", "sat"] = "auto",
    criterion: str | Criterion | None = None,
    optimizer: str | Optimizer | None = None,
    aligner_only: bool = False,
    nnet: bool = False,
    encoder: Annotated[PathLike | None, "NAME"] = None,
    device: str = "cpu",
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
    dry_run: Switch = False,
    **options: Unpack[TrainOptions],
) -> Results:
    """Go from audio to a margin-trained recognizer, and score it.

    It makes features, a lang directory and maximum-likelihood (ML) systems. The best of those
    becomes `exp/ml`, and `train` makes `exp/final` from it. The table goes to `exp/RESULTS`. Stages
    that are up to date are skipped.

    Parameters
    ----------
    exp
        The directory to write.
    train
        The training utterances, with transcripts. See `data` in `kaldi_margin`.
    dev
        Transcribed utterances, on which the ML system, the iteration and the LM weight are chosen.
        "auto" holds them out of `train`, and with "none" nothing is validated. The default is
        "auto" for a folder or a table, and otherwise "none".
    test
        Utterances for the final error rate. Their words go to `exp/final/decode_test/hyp.txt`.
    lexicon
        A lexicon or a Kaldi dict directory. The words that it lacks get guessed pronunciations, in
        `exp/guessed_lexicon.txt`. "letters" spells each word by its letters, and "words" gives each
        a model of its own. The default is "letters" if most words are said under five times.
    grammar
        As for `prepare_lang`. The default is "isolated" if every training transcript is one word,
        and otherwise a trigram of the transcripts, unless that predicts dev little better than
        "loop".
    lm_text
        Further text for that trigram, with a sentence on each line.
    criterion
        The criterion of margin training, as for `train`. The default is "large-margin".
    aligner_only
        Whether to train only what `align_audio` needs, on all of `train`. Nothing is decoded.
    nnet
        Whether to go on to a network: `exp/nnet` by cross-entropy, and `exp/nnet_final` by the
        criterion. That stage gets the criterion's options, and the settings that a network has.
        `exp/final` stays the GMM, and `transcribe` uses the network. It is that of `train_chain`,
        which `export` writes for Vosk. With `encoder`, data without audio, or a criterion that
        needs word strings, it is that of `train_nnet`.
    tiers, nj
        See `kaldi_margin`.
    dry_run
        If true, only work out the options, which the result lists with their sources.

    Other Parameters
    ----------------
    encoder, device
        The network's pretrained encoder, and where it trains, as for `train_nnet`.
    normalize_text
        Whether the transcripts of a folder or a table lose their capitals and punctuation, where
        the lexicon does not have the word with them.
    letters
        Further letters and digraphs, with spaces between them, as in `"' : ng ch"`. They are never
        punctuation, and each is one phone of a word that is spelled by its letters.
    mfcc_config
        A file of MFCC options, as for `prepare_data`. Dev and test get the options of `train`.
    states
        The HMM states of a phone. The default is 3, or 8 for whole words.
    totgauss
        The Gaussians to aim for in the first ML system. Later ones are sized by the data.
    system
        The ML system to train by margin. Those before it in this list lead up to it. "auto" goes as
        far as the data allows, and takes the best on dev, or without dev the last.
    optimizer
        Its optimizer, as for `train`.
    cmd, executor
        See `kaldi_margin`.
    **options
        Settings and plugins' options, for margin training. `max_skipped` applies to every stage.
        See `kaldi_margin`.

    Returns
    -------
    Results
        The rows "ml" and "final": the errors before and after margin training. With `nnet`, the
        rows "nnet" and "nnet_final" follow. With `aligner_only`, there are none.

    Raises
    ------
    InputError
        If an input or option cannot be used, or too many utterances are skipped.
    PluginError
        If the criterion or optimizer fails.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> results = km.run(
    ...     "work/run", train="corpus/train", test="corpus/test", totgauss=100, num_iters=1
    ... )
    >>> [(row.name, row.test.words) for row in results.rows]
    [('ml', 28), ('final', 28)]
    """
    # The method is settled once there is an ML model, but a slip in it must show now.
    exp, method = Path(exp), choose_method(criterion, optimizer, options)
    if not nnet and (encoder or device != "cpu"):
        raise InputError("--encoder and --device are for a network, so they need --nnet true")
    if aligner_only:
        unused = {"dev": None if dev == "none" else dev, "test": test, "nnet": nnet or None}
        unused |= {"grammar": grammar, "lm_text": lm_text, "criterion": criterion}
        unused |= {"optimizer": optimizer, **options, "max_skipped": None}
        for name in (name for name, value in unused.items() if value is not None):
            raise InputError(f"{flag(name)} is for a recognizer, and not for --aligner-only")
        dev, grammar = "none", "loop"
    of_networks = _for_networks(criterion, options, method, Network) if nnet else {}
    workers = Workers(nj, cmd, executor, exp)
    train, dev, test = (with_tiers(source, tiers) for source in (train, dev, test))

    def language_of(data: DataSet) -> Language:
        return Language(data, lexicon, grammar, lm_text, normalize_text, letters)

    if dry_run:
        own: dict[str, object] = {"lexicon": lexicon, "grammar": grammar, "lm_text": lm_text}
        own |= {"normalize_text": normalize_text, "letters": letters, "mfcc_config": mfcc_config}
        own |= {"states": states, "totgauss": totgauss, "system": system}
        own |= {"aligner_only": aligner_only, "nnet": nnet, "encoder": encoder, "device": device}
        language = language_of(open_data(train, mfcc_config, prefer_audio=True))
        choose = partial(choose_method, criterion, optimizer, options, GmmHmm)
        return Results(rows=[], options=foresee_options(choose, language, choices_of(run, own)))
    if nnet:  # What can fail without the GMM must not wait for it.
        Network.check_device(device)
        if encoder:
            identify_encoder(str(encoder))
    data, sets = open_data(train, mfcc_config, prefer_audio=True), {"dev": dev, "test": test}
    chooses_dev = dev is None and bool(data.typed)
    if isinstance(dev, str) and dev in ("auto", "none") and not Path(dev).exists():
        chooses_dev, sets["dev"] = dev == "auto", None
    sets = {part: source for part, source in sets.items() if source is not None}
    systems = SYSTEMS if system == "auto" else SYSTEMS[: SYSTEMS.index(system) + 1]
    places = layouts(list(sets), systems, nnet)
    for source in (train, *sets.values()):
        for place in (name for name in places if name.startswith("data/")):
            check_apart(source, exp / place)
    with (
        exclusive(exp, (layout.STAGES, RECORD, RESULTS, CALIBRATION)),
        keeping_recognizer(exp),
        warning_once_of_unknown_words(),
    ):
        steps = Steps(workers, method.settings.max_skipped, places)
        language = _prepare_training(exp, steps, data, chooses_dev, language_of, states)
        if aligner_only:
            _train_aligner(exp, steps, language, system, totgauss, states)
            return Results(rows=[], note=f"{exp} holds an aligner, for `align-audio`.")
        recorded = steps.data["train"] / "conf" / "mfcc.conf"
        for part, source in sets.items():
            config = recorded if recorded.exists() else mfcc_config
            steps.prepare_data(part, language.spell(open_data(source, config, prefer_audio=True)))
        streams = nnet and not encoder and _may_stream(exp, steps, method.criterion)
        _train_ml(exp, steps, language, list(sets), system, totgauss, states, streams)
        arguments = {"criterion": criterion, "optimizer": optimizer, **options}
        steps.discriminate(arguments, language.grammar == "isolated")
        if streams:
            steps.train_streaming(
                _for_networks(criterion, options, method, StreamingNetwork), device
            )
        elif nnet:
            steps.train_networks(of_networks, encoder, device)
        note = "" if "dev" in steps.data else "There is no dev set, so nothing was validated."
        results = Results(rows=steps.final_rows(language.spelling), note=note, stages=steps.rows)
        write_text(exp / RESULTS, f"{results}\n")
    return results


def _prepare_training(
    exp: Path,
    steps: Steps,
    data: DataSet,
    chooses_dev: bool,
    language_of: Callable[[DataSet], Language],
    states: int | None,
) -> Language:
    """Make the features of training and of a dev set of our own. Long utterances are divided."""

    def split(whole: DataSet) -> tuple[Language, DataSet, DataSet | None]:
        rest, dev = hold_out(whole) if chooses_dev else (whole, None)
        language = language_of(rest)
        return language, language.spell(rest), dev and language.spell(dev)

    language, train, dev = split(data)
    if steps.has_long_utterances(whole := language.respelled(data), train):
        langs = Langs(exp, steps.stages, language_of(data), [])
        parts = steps.divide(whole, partial(langs.of_words, states=states, grammar="loop"))
        typed = {key: " ".join(words) for key, words in parts.transcripts.items() if data.typed}
        language, train, dev = split(replace(parts, typed=typed))
        steps.prepare_data("train", train)
    if dev:
        language.provide_for(dev)
        steps.prepare_data("dev", dev)
    frames = sum(n for own in steps.data.values() for n in read_lengths(own).values())
    has_begun = (exp / "mono" / FINAL_MDL).exists()
    if frames < _LEAST_FRAMES and language.spelling != WORDS and not has_begun:
        raise InputError(
            f"{data.name}: {frames // 100} s is too little speech to learn phones from, which "
            f"takes at least {_LEAST_FRAMES // 100} s. To align these recordings, give "
            "`align-audio` a pretrained model, such as one of the Montreal Forced Aligner with "
            "its dictionary as --lexicon"
        )
    return language


def _train_aligner(
    exp: Path, steps: Steps, language: Language, system: str, totgauss: int, states: int | None
) -> None:
    """The monophones place boundaries, and the last system finds the words and judges their fit."""
    inputs = steps.data["train"], steps.lang, steps.stages, totgauss, steps.running
    systems = MlSystems(exp, *inputs, only_aligns=True)
    plan = systems.plan(system, language.spelling == WORDS, has_dev=False)
    plan = tuple(dict.fromkeys([plan[0], plan[-1]]))
    Langs(exp, steps.stages, language, []).of_words(steps.lang, steps.data["train"], states)
    last = systems.climb(plan, None)
    systems.train_boundary_model()
    remove(exp / RESULTS)  # It would pass for this model's.
    steps.adopt_aligner(last, language.spelling)


def _train_ml(
    exp: Path,
    steps: Steps,
    language: Language,
    given: Sequence[str],
    system: str,
    totgauss: int,
    states: int | None,
    streams: bool,
) -> None:
    """Make the lang directories and the ML systems, and adopt the best of both.

    `given` has the names of the user's held-out sets. If a network `streams`, Vosk will need
    the phones' places in their words for the words' times.
    """
    dev = list((steps.transcripts("dev") or {}).values())
    systems = MlSystems(exp, steps.data["train"], steps.lang, steps.stages, totgauss, steps.running)
    plan = systems.plan(system, language.spelling == WORDS, bool(dev))
    has_contexts = language.spelling != WORDS and len(plan) > 1
    langs = Langs(exp, steps.stages, language, dev)
    lang = langs.of_words(steps.lang, steps.data["train"], states, has_contexts or streams)
    steps.check_vocabulary(given)
    chooses = dev and "dev" in steps.data and len(plan) > 1
    if is_sure := chooses and system == "auto" and systems.has_ample_speech:
        log.info("With so much speech, %s is taken without a trial on dev", plan[-1])
    tries_each = chooses and system == "auto" and not is_sure
    best = systems.climb(plan, steps.try_system if tries_each else None)
    for name in plan if chooses and system != "auto" else ():
        steps.try_system(exp / name)
    systems.train_boundary_model()
    steps.align(best)
    if chooses and has_contexts:
        estimated = steps.with_probabilities()
        lang = estimated if is_sure else steps.better_lang(best, lang, estimated)
    steps.adopt(best, lang)


def _may_stream(exp: Path, steps: Steps, criterion: Criterion) -> bool:
    """Whether the network can be a chain model. If not, it takes the GMM's features and graph."""
    causes = {
        "the data has no audio": not steps.has_audio,
        f"criterion {criterion.name} needs word strings": needs_words(criterion),
        f"{exp / 'nnet'} has begun with that kind": find_other_kind(exp / "nnet", StreamingNetwork),
    }
    for cause in filter(causes.get, causes):
        log.info("The network will be one that Vosk cannot run, since %s", cause)
    return not any(causes.values())


def _for_networks(
    criterion: str | Criterion | None,
    options: Mapping[str, object],
    method: Method,
    kind: type[AcousticModel],
) -> Arguments:
    """The same criterion, without the options that concern the GMM and its optimizer."""
    names = options_of(Settings).keys() - {*kind.lacks, "competitors"}
    names -= {"acwt"} if kind.scales != GmmHmm.scales else set()
    names |= options_of(type(method.criterion)).keys()
    own = {name: value for name, value in options.items() if name in names}
    choose_method(criterion, None, own, kind)
    return {"criterion": criterion, **own}
