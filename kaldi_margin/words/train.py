"""Discriminative training of a Kaldi experiment."""

import dataclasses
import logging
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import exclusive, mirror
from kaldi_margin.base.skips import report_skips
from kaldi_margin.base.types import PathLike
from kaldi_margin.jobs.runners import Runner, Workers
from kaldi_margin.kaldi.model import read_model, write_model
from kaldi_margin.keywords import TrainOptions
from kaldi_margin.model_directory import ModelDirectory
from kaldi_margin.models.gmm import GmmHmm, Gmms, divergence
from kaldi_margin.models.gmm_parameters import GmmParametrization
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.method import Method, choose_method, start_options
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.registry import blaming, registry
from kaldi_margin.plugin.settings import NO_START, Settings
from kaldi_margin.training.cache import Cache, cache_directory
from kaldi_margin.training.checkpoints import FREE_TO_CHANGE, Checkpoints, model_arrays
from kaldi_margin.training.corpus import TrainingSetup
from kaldi_margin.training.loop import Loop, Training, discard_iterations
from kaldi_margin.training.selection import array_digest
from kaldi_margin.words.competitors import Competitors
from kaldi_margin.words.dev import WordDevSet
from kaldi_margin.words.experiment import WordExperiment
from kaldi_margin.words.gmm_corpus import GmmCorpus, GmmCorpusAddress
from kaldi_margin.words.spaces import WordSpaceConfig

log = logging.getLogger(__name__)

_SUFFIX = ".mdl"
# A path that ends within a margin of the best may have been further behind on its way: by
# as much again, or by this.
_LEAST_SLACK = 12.0
# What it did, in the words of later options.
_FIRST_RELEASE = {
    "max_drift": 0.0,
    "jitter_frames": 1,
    "dropout": 0.0,
    "sparse_steps": False,
    "start_from": NO_START,
}


def train(
    data: object,
    lang: PathLike,
    ali: PathLike,
    denlats: PathLike,
    exp: PathLike,
    *,
    criterion: str | Criterion | None = None,
    optimizer: str | Optimizer | None = None,
    dev: object = None,
    graph: PathLike | None = None,
    dev_transform_dir: PathLike | None = None,
    init: PathLike | None = None,
    stage: int | None = None,
    nj: int | None = None,
    cmd: str | None = None,
    executor: Executor | None = None,
    cache_dir: PathLike | None = None,
    **options: Unpack[TrainOptions],
) -> Training:
    """Train a GMM-HMM discriminatively, by default for a large margin.

    It writes `exp/final.mdl` with the files that decoding needs beside it, a model for each
    iteration, `metrics.jsonl` and `report.html`. The same call goes on with a run that was cut
    short, from its last complete iteration.

    Parameters
    ----------
    data : data source
        The training utterances, with transcripts. See `kaldi_margin`.
    lang : path
        The lang directory, as from `prepare_lang`.
    ali : path
        The alignments of `data`, as from `align`. Its `final.mdl` is the seed: the model that
        training starts from.
    denlats : path
        The competitors, as from `make_denlats`: `dengraph/HCLG.fst`, `lat.N.gz` or both.
    exp : path
        The directory to write. It must not be `ali`, `denlats` or the directory of `init`.
    criterion : str, Criterion or None, default=None
        What to maximize: a name from `plugins`, or an instance. None is "large-margin". All the
        fields of an instance count as given, but `options` override them.
    optimizer : str, Optimizer or None, default=None
        How to maximize it, given in the same way. None is the criterion's choice, unless `options`
        fit just one other optimizer.
    dev : data source or None, default=None
        Transcribed utterances, on which each iteration is scored. The best becomes the final model.
        With None the last one does, and it may be worse than the seed.
    graph : path or None, default=None
        The graph that decodes `dev`, as from `mkgraph`. Give both or neither.
    dev_transform_dir : path or None, default=None
        For a speaker-adapted model, the directory with dev's fMLLR transforms, `trans.N`. With None
        they come from a `decode*` directory beside `graph`, or are estimated.
    init : path or None, default=None
        A model file to be the seed instead. It must have the tree and dimension of `ali`'s.
    stage : int or None, default=None
        The iteration to go on from. None is the last that is complete. 0 starts afresh, and
        replaces any run in `exp`.
    nj, cmd, executor
        Where the work runs, and in how many parts. See `kaldi_margin`.
    cache_dir : path or None, default=None
        A directory in which the prepared utterances stay, for other runs to use. With None they are
        in `exp/cache`, which is removed when the run ends well.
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
    if init is not None:
        options.setdefault("start_from", NO_START)
    exp, method = Path(exp), choose_method(criterion, optimizer, options)
    if (dev is None) != (graph is None):
        raise InputError("--dev and --graph go together: dev is decoded with that graph")
    places = [exp] if method.settings.start_from == NO_START else [exp, exp / "start"]
    workers = Workers(nj, cmd, executor, exp)
    if cmd and registry().criteria.get(method.criterion.name) is not type(method.criterion):
        raise InputError(f"--cmd needs criterion {method.criterion.name} to be an installed plugin")
    experiment = WordExperiment(data, lang, ali, denlats)
    experiment.check_directories()
    inputs = (experiment.path, experiment.denlats, *([Path(init).parent] if init else []))
    for place in places:
        if place.resolve() in map(Path.resolve, inputs):
            raise InputError(f"{place} holds the inputs, which training would overwrite")
    experiment.check_symbols()
    seed = _seed(experiment, init)
    given = _options_of_first_release(exp, method, stage) | options
    method = _method(experiment, criterion, optimizer, given)
    dev_set = None
    if graph is not None:
        limit = method.settings.max_skipped
        models = (
            experiment.directory,
            ModelDirectory.of_model(init or experiment.directory.model_file),
        )
        dev_set = WordDevSet(dev, graph, dev_transform_dir, *models, Scorer, limit, workers)
    experiment.features.check_fit(Scorer(seed.gmms))

    with exclusive(exp), cache_directory(exp, cache_dir) as directory:

        def loop(method: Method, seed: GmmHmm, place: Path) -> Loop:
            setup, runner = _prepare(experiment, method, seed, directory, workers)
            return Loop(setup, method, runner, dev_set, place)

        start = None
        if (name := method.settings.start_from) != NO_START:
            _clear_for_start(exp, method, stage)
            log.info("Criterion %s trains first, in %s", name, place := exp / "start")
            first = _method(experiment, name, None, start_options(given))
            with exclusive(place):
                start = loop(first, seed, place).run(None if stage is None or stage > 0 else 0)
            seed = read_model(start.model)
            log.info("The seed of %s is %s", method.criterion.name, start.model)
        return loop(method, seed, exp).run(stage, start=start)


def _method(
    experiment: WordExperiment,
    criterion: str | Criterion | None,
    optimizer: str | Optimizer | None,
    options: Mapping[str, object],
) -> Method:
    method = choose_method(criterion, optimizer, options, facts=experiment.facts)
    competitors = experiment.choose_competitors(method.settings.competitors)
    settings = dataclasses.replace(method.settings, competitors=competitors)
    with blaming(f"criterion {method.criterion.name}"):
        margin = float(method.criterion.widest_margin())
    wish = f"Criterion {method.criterion.name} counts competitors up to {margin:g} behind"
    beam = WordSpaceConfig(
        experiment.directory.transitions, (), experiment.graph, settings
    ).pruning.beams.beam
    needed = margin + max(margin, _LEAST_SLACK) if margin else 0.0
    if margin and competitors == "lattice":
        log.warning("%s, but those that the lattices lack are missing", wish)
    elif beam < needed and settings.beam:
        log.warning("%s, but --beam %g loses some; it needs %g", wish, beam, needed)
    elif beam < needed:
        settings = dataclasses.replace(settings, beam=needed)
    return method._replace(settings=settings)


def _clear_for_start(exp: Path, method: Method, stage: int | None) -> None:
    """Before the first stage takes its time, refuse or remove another run that EXP holds."""
    checkpoints = Checkpoints(exp)
    inputs = checkpoints.read(0).inputs if checkpoints.options() else {}
    if checkpoints.resume(method.describe(), inputs, stage, 0) is None:
        discard_iterations(exp, _SUFFIX, 0)


def _prepare(
    experiment: WordExperiment,
    method: Method,
    seed: GmmHmm,
    directory: Path,
    workers: Workers,
) -> tuple[TrainingSetup, Runner]:
    """The utterances and their competitors are kept in `directory`."""
    settings, source = method.settings, experiment.features.data
    competitors = settings.competitors
    search_graph = experiment.graph if competitors != "lattice" else None
    config = WordSpaceConfig(seed.transitions, experiment.lang.silence, search_graph, settings)
    if search_graph:
        log.info("The graph is searched with a beam of %g", config.pruning.beams.beam)
    needs_graph_score = method.criterion.needs_graph_score
    cache = experiment.prepare(
        directory, competitors == "lattice", needs_graph_score, workers.threads
    )
    report_skips(cache.skipped, len(source.speakers), source.name, settings.max_skipped)
    corpus = GmmCorpus(config, cache.keys, cache.lengths, cache.load)
    model_file, silence = experiment.directory.model_file.absolute(), tuple(config.silence)
    graph_file = experiment.graph_file.absolute() if search_graph else None
    corpus.address = address = GmmCorpusAddress(
        cache.address, model_file, graph_file, silence, settings
    )
    runner, setup = workers.runner(corpus), _setup(experiment, seed, cache, settings)

    def search(model: Gmms) -> list[float]:
        inputs = setup.inputs, method.criterion, settings.acwt, config.pruning.beams
        fingerprint, place = (
            array_digest(inputs, *model_arrays(model).values()),
            directory / "competitors",
        )
        corpus.competitors, corpus.address = None, address
        corpus.competitors = Competitors.find(place, fingerprint, runner, method.criterion, model)
        corpus.address = dataclasses.replace(address, competitors=(place.absolute(), fingerprint))
        return corpus.competitors.margins

    if competitors == "kept":
        setup = dataclasses.replace(setup, search=search)
    return setup, runner


def _setup(
    experiment: WordExperiment, seed: GmmHmm, cache: Cache, settings: Settings
) -> TrainingSetup:
    def begin(exp: Path) -> None:
        experiment.features.describe_in(exp)
        mirror(experiment.path, exp, ["tree", "final.alimdl", "final.occs", "full.mat"])
        mirror(experiment.lang.path, exp, ["phones.txt"])

    silence = experiment.lang.silence
    return TrainingSetup(
        parametrization=GmmParametrization(seed.gmms, settings.update, settings.unnormalized),
        inputs={
            "training data": cache.digest(),
            "seed model": array_digest(*model_arrays(seed.gmms).values()),
            "graph or silence phones": array_digest(silence, *(experiment.graph or ())),
        },
        num_skipped=len(cache.skipped),
        suffix=_SUFFIX,
        write=lambda path, gmms: write_model(path, seed._replace(gmms=gmms)),
        begin=begin,
        spell=experiment.lang.words.spell,
        drift=divergence,
    )


def _options_of_first_release(exp: Path, method: Method, stage: int | None) -> dict[str, Any]:
    """A run that release 0.1 began goes on with the defaults that it had then."""
    stored, now = Checkpoints(exp).options(), method.describe()
    is_same = all(stored.get(name) == now.pop(name) for name in ("criterion", "optimizer"))
    if stage == 0 or not is_same or "max_drift" in stored:
        return {}
    return {
        n: v for n, v in (_FIRST_RELEASE | stored).items() if n in now and n not in FREE_TO_CHANGE
    }


def _seed(experiment: WordExperiment, init: PathLike | None) -> GmmHmm:
    if init is None:
        return experiment.directory.gmm_hmm
    seed, aligner, name = (
        read_model(init),
        experiment.directory.gmm_hmm,
        experiment.directory.model_file,
    )
    if not np.array_equal(seed.transitions.states, aligner.transitions.states):
        raise InputError(f"{init} comes from another tree than {name}")
    if seed.gmms.dim != aligner.gmms.dim:
        raise InputError(f"{init} has dimension {seed.gmms.dim}, but {name} has {aligner.gmms.dim}")
    return seed
