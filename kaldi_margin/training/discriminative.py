"""Discriminative training of a Kaldi experiment."""

import logging
import math
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Unpack

from kaldi_margin._util.errors import InputError, report_skips
from kaldi_margin._util.files import mirror
from kaldi_margin._util.options import Count, Data, Origin, Switch, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.records import digest
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.keywords import TrainOptions
from kaldi_margin.models.directory import ADAPTATION_MODEL, ModelDirectory
from kaldi_margin.objectives.corpus import CorpusAddress
from kaldi_margin.objectives.spaces import choose_pruning
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import NO_START
from kaldi_margin.training.checkpoints import Checkpoints, derived_of, newest_run, run_to_resume
from kaldi_margin.training.dev import Dev, WordDevSet
from kaldi_margin.training.experiment import WordExperiment
from kaldi_margin.training.fit import Setup, Training, fit, foreseen
from kaldi_margin.training.method import (
    Method,
    choose_first_stage,
    choose_method,
    fitted_to_graph,
    log_defaults,
)
from kaldi_margin.training.trainer import CriterionTrainer

log = logging.getLogger(__name__)

_START = "start"  # The directory, in EXP, of the criterion that trains first.


@checked
def train(
    data: Data,
    lang: PathLike,
    ali: PathLike,
    denlats: PathLike,
    exp: PathLike,
    *,
    criterion: str | Criterion | None = None,
    optimizer: str | Optimizer | None = None,
    dev: Data = None,
    graph: PathLike | None = None,
    dev_transform_dir: PathLike | None = None,
    init: PathLike | None = None,
    stage: int | None = None,
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
    cache_dir: PathLike | None = None,
    device: str = "cpu",
    dry_run: Switch = False,
    **options: Unpack[TrainOptions],
) -> Training:
    """Train a GMM-HMM or a network discriminatively, by default for a large margin.

    It writes `exp/final.mdl`, or a network's `final.safetensors`, with the files that decoding
    needs beside it. It also writes a model for each iteration, `metrics.jsonl` and `report.html`.
    The same call goes on with a run that was cut short, from its last complete iteration.

    Parameters
    ----------
    data
        The training utterances, with transcripts. See `kaldi_margin`.
    lang
        The lang directory, as from `prepare_lang`.
    ali
        The alignments of `data`, as from `align`. Its `final.mdl` is the seed: the model that
        training starts from.
    denlats
        The competitors, as from `make_denlats`: `dengraph/HCLG.fst`, `lat.N.gz` or both.
    exp
        The directory to write. It must not be `ali`, `denlats` or the directory of `init`.
    criterion
        What to maximize: a name from `plugins`, or an instance. The default is "large-margin". All
        the fields of an instance count as given, but `options` override them.
    optimizer
        How to maximize it, given in the same way. The default is the criterion's choice, unless
        `options` fit just one other optimizer. A network always has "muon".
    dev
        Transcribed utterances, on which each iteration is scored. The best becomes the final model.
        By default the last one does, and it may be worse than the seed.
    graph
        The graph that decodes `dev`, as from `mkgraph`. Give both or neither.
    init
        Another model to be the seed: its file, or its directory, as from `train_nnet`. It must have
        the tree and features of `ali`'s.
    stage
        The iteration to go on from. The default is the last that is complete. 0 starts afresh, and
        replaces any run in `exp`.
    nj
        See `kaldi_margin`.
    device
        For a network, where torch trains, such as "cuda".
    dry_run
        If true, only work out the options, which the result lists with their sources.

    Other Parameters
    ----------------
    dev_transform_dir
        For a speaker-adapted model, the directory with dev's fMLLR transforms, `trans.N`. By
        default they come from a `decode*` directory beside `graph`, or are estimated.
    cmd, executor
        See `kaldi_margin`.
    cache_dir
        A directory in which the prepared utterances stay, for other runs to use. By default they
        are in `exp/cache`, which is removed when the run ends well.
    **options
        Settings such as `num_iters`, and the criterion's and optimizer's options. See
        `kaldi_margin`.

    Returns
    -------
    Training
        The final model's path, the history, and the dev errors.

    Raises
    ------
    InputError
        If an input is missing, damaged or does not fit the others; if an option is unknown or out
        of range; if too many utterances are skipped; or if `exp` holds a run with other inputs or
        options. `validate` lists all faults of the first four arguments at once.
    PluginError
        If the criterion or optimizer fails, or gives NaN or an invalid model.
    Error
        If a cluster job fails three times.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> training = km.train(*inputs, "work/bmmi", criterion="mmi", boost=0.1, num_iters=2)
    >>> print(training.model)
    work/bmmi/final.mdl
    >>> first, second = training.history
    >>> second["objective"] > first["objective"]
    True
    """
    exp, dev_set = Path(exp), Dev.of(dev, graph, dev_transform_dir)
    workers = Workers(nj, cmd, executor, exp, device)
    experiment = WordExperiment(data, lang, ali, denlats, init, device)
    experiment.check_directories()
    experiment.check_symbols()
    kind, facts, start_exp = experiment.seed.kind, experiment.facts, exp / _START
    kind.check_device(device)
    method = choose_method(criterion, optimizer, options, kind, facts, run_to_resume(exp, stage))
    is_idle = not method.settings.max_iters and method.choices["start_from"].origin is Origin.TASK
    cause = "--init" if init else "there being no iterations" if is_idle else None
    if cause and "start_from" not in options and method.settings.start_from != NO_START:
        method = method.with_setting("start_from", NO_START, cause)
    first = choose_first_stage(method, options, kind, facts, run_to_resume(start_exp, stage))
    arcs = experiment.graph.num_arcs if experiment.graph else None
    first = first and fitted_to_graph(first, kind, arcs, experiment.graph_file)
    method = fitted_to_graph(method, kind, arcs, experiment.graph_file)
    if cmd and registry().criteria.get(method.criterion.name) is not type(method.criterion):
        raise InputError(f"--cmd needs criterion {method.criterion.name} to be an installed plugin")
    inputs = [place.resolve() for place in (Path(ali), Path(denlats), experiment.seed.path)]
    for place in [exp, start_exp] if first else [exp]:
        if place.resolve() in inputs:
            raise InputError(f"{place} holds the inputs, which training would overwrite")
    if dry_run:
        name = f"final{kind.suffix}"
        start = foreseen(start_exp / name, first.choices) if first else None
        return foreseen(exp / name, method.choices, start)

    def prepare(cache: Path) -> Setup:
        seed, features, start = experiment.seed, experiment.features, None
        log_defaults(method.choices)
        features.check_fit(seed.model.find_misfit)
        parts = experiment.directory, features, seed.model, method.settings.max_skipped
        judge = dev_set and WordDevSet(dev_set, *parts, workers)
        if first:
            _refuse_another_run(exp, method, stage)
            log.info("Criterion %s trains first, in %s", first.criterion.name, start_exp)
            log_defaults(first.choices)
            there, own = (
                replace(workers, directory=start_exp),
                None if stage is None or stage > 0 else 0,
            )
            start = fit(
                kind,
                lambda _: _set_up(experiment, first, experiment.seed, judge, there, own, cache),
                there,
                own,
            )
            seed = ModelDirectory.of_model(start.model)
            log.info("The seed of %s is %s", method.criterion.name, start.model)
        setup = _set_up(experiment, method, seed, judge, workers, stage, cache)
        is_used = start_exp.resolve() == seed.path.resolve()
        return replace(setup, start=start, leftover=None if is_used else start_exp)

    return fit(kind, prepare, workers, stage, cache_dir)


def _refuse_another_run(exp: Path, method: Method, stage: int | None) -> None:
    """Do now what the second stage would do only after the first has taken its time."""
    if stored := run_to_resume(exp, stage):
        # Its inputs cannot be compared yet: the seed is the first stage's model.
        Checkpoints(newest_run(exp)).resume(replace(stored, options=method.describe()), stage, 0)


def _set_up(
    experiment: WordExperiment,
    method: Method,
    seed: ModelDirectory,
    dev: WordDevSet | None,
    workers: Workers,
    stage: int | None,
    directory: Path,
) -> Setup:
    """Prepare the utterances. They and their competitors are kept in `directory`."""
    ali, features, settings = experiment.directory, experiment.features, method.settings
    uses_lattices, silence = settings.competitors == "lattice", experiment.lang.silence
    cache = experiment.prepare(
        directory,
        uses_lattices,
        method.criterion.needs_graph_score,
        workers.threads,
        settings.stretch,
    )
    data = features.data
    report_skips(cache.skipped, len(data.speakers), data.name, settings.max_skipped)
    inputs = {
        "training data": cache.digest(),
        "seed model": digest(*seed.model.arrays().values()),
        "graph or silence phones": digest(silence, *(experiment.graph or ())),
    }
    graph = None if uses_lattices else experiment.graph
    pruning = choose_pruning(settings, graph.num_arcs if graph else math.inf, seed.kind)
    if "beams" in (kept := derived_of(workers.directory, stage, method.describe(), inputs)):
        pruning = pruning.as_described(kept)
    if graph:
        log.info("The graph is searched with a beam of %g", pruning.beams.beam)
    files = ali.transitions_file.absolute(), experiment.graph_file.absolute() if graph else None
    address = CorpusAddress(
        cache.address, *files, tuple(silence), settings, pruning, features.frame_shift
    )
    corpus = address.of(cache, seed.transitions, graph)
    corpus.words = experiment.lang.words
    corpus.store = (directory / "competitors", inputs) if settings.competitors == "kept" else None
    trainer = CriterionTrainer(
        seed.model,
        method,
        corpus,
        workers,
        inputs=inputs,
        derived=pruning.describe(),
        adaptation_model=ADAPTATION_MODEL if ali.is_speaker_adapted and not seed.encoder else None,
    )

    def furnish(exp: Path) -> None:
        ali.furnish(exp, seed.kind, features, seed)
        mirror(experiment.lang.path, exp, ["phones.txt"])

    return Setup(trainer, furnish, dev)
