"""Discriminative training of a Kaldi experiment."""

import dataclasses
import logging
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import exclusive, mirror
from kaldi_margin.base.skips import report_skips
from kaldi_margin.base.types import PathLike
from kaldi_margin.kaldi.model import read_model, write_model
from kaldi_margin.models.gmm import AcousticModel
from kaldi_margin.models.gmm_parameters import GmmParametrization
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.method import choose_method
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.cache import Cache, cache_directory
from kaldi_margin.training.checkpoints import model_arrays
from kaldi_margin.training.corpus import System
from kaldi_margin.training.loop import Loop, Training
from kaldi_margin.training.runners import choose_runner
from kaldi_margin.training.selection import array_digest
from kaldi_margin.words.corpus import GmmAddress, GmmCorpus
from kaldi_margin.words.dev import WordDevSet
from kaldi_margin.words.experiment import WordExperiment
from kaldi_margin.words.spaces import Rules

log = logging.getLogger(__name__)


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
    **options: object,
) -> Training:
    """Train the model of ALI on DATA, and write EXP/final.mdl.

    `options` are the other flags of `kaldi-margin train`, the plugins' included, written with
    underscores. A run that was cut short goes on from its last complete iteration.
    """
    exp, method = Path(exp), choose_method(criterion, optimizer, options)
    if (dev is None) != (graph is None):
        raise InputError("--dev and --graph go together: dev is decoded with that graph")
    make_runner = choose_runner(nj, cmd, executor, exp)
    if cmd and registry().criteria.get(method.criterion.name) is not type(method.criterion):
        raise InputError(f"--cmd needs criterion {method.criterion.name} to be an installed plugin")
    experiment = WordExperiment(data, lang, ali, denlats)
    experiment.check_directories()
    for directory in (experiment.path, experiment.denlats, *([Path(init).parent] if init else [])):
        if exp.resolve() == directory.resolve():
            raise InputError(f"{exp} holds the inputs, which training would overwrite")
    experiment.check_symbols()
    seed = _seed(experiment, init)
    method = choose_method(criterion, optimizer, options, facts=experiment.facts)
    competitors = experiment.choose_competitors(method.settings.competitors)
    settings = dataclasses.replace(method.settings, competitors=competitors)
    method = method._replace(settings=settings)
    search_graph = experiment.graph if competitors == "graph" else None
    rules = Rules(seed.transitions, experiment.lang.silence, search_graph, settings)
    if search_graph:
        log.info("The graph is searched with a beam of %g", rules.beams.beam)
    dev_set = None
    if graph is not None:
        limit = settings.max_skipped
        dev_set = WordDevSet(dev, graph, dev_transform_dir, experiment.path, seed, limit, nj)
    source = experiment.features.data

    with exclusive(exp), cache_directory(exp, cache_dir) as directory:
        needs_graph_score = method.criterion.needs_graph_score
        cache = experiment.prepare(directory, competitors == "lattice", needs_graph_score, nj)
        report_skips(cache.skipped, len(source.speakers), source.name, settings.max_skipped)
        corpus = GmmCorpus(rules, cache.keys, cache.lengths, cache.load)
        model_file, silence = experiment.model_file.absolute(), tuple(rules.silence)
        graph_file = experiment.graph_file.absolute() if search_graph else None
        corpus.address = GmmAddress(cache.address, model_file, graph_file, silence, settings)
        system = _system(experiment, seed, cache, settings)
        return Loop(system, method, make_runner(corpus), dev_set, exp).run(stage)


def _system(
    experiment: WordExperiment, seed: AcousticModel, cache: Cache, settings: Settings
) -> System:
    def begin(exp: Path) -> None:
        experiment.features.describe_in(exp)
        mirror(experiment.path, exp, ["tree", "final.alimdl"])
        mirror(experiment.lang.path, exp, ["phones.txt"])

    silence = experiment.lang.silence
    return System(
        parametrization=GmmParametrization(seed.gmms, settings.update, settings.unnormalized),
        inputs={
            "training data": cache.digest(),
            "seed model": array_digest(*model_arrays(seed.gmms).values()),
            "graph or silence phones": array_digest(silence, *(experiment.graph or ())),
        },
        num_skipped=len(cache.skipped),
        suffix=".mdl",
        write=lambda path, gmms: write_model(path, seed._replace(gmms=gmms)),
        begin=begin,
        spell=experiment.lang.words.spell,
    )


def _seed(experiment: WordExperiment, init: PathLike | None) -> AcousticModel:
    if init is None:
        return experiment.model
    seed, aligner, name = read_model(init), experiment.model, experiment.model_file
    if not np.array_equal(seed.transitions.states, aligner.transitions.states):
        raise InputError(f"{init} comes from another tree than {name}")
    if seed.gmms.dim != aligner.gmms.dim:
        raise InputError(f"{init} has dimension {seed.gmms.dim}, but {name} has {aligner.gmms.dim}")
    return seed
