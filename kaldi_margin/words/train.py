"""Discriminative training of a Kaldi experiment."""

import contextlib
import dataclasses
import logging
import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import exclusive, mirror
from kaldi_margin.base.skips import report_skips
from kaldi_margin.base.types import PathLike
from kaldi_margin.kaldi.model import read_model, write_model
from kaldi_margin.models.gmm import AcousticModel, Gmms, find_defect
from kaldi_margin.models.parameters import GmmParametrization
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.plugin.method import choose_method
from kaldi_margin.plugin.optimizer import Optimizer
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Settings
from kaldi_margin.training.cache import Cache
from kaldi_margin.training.checkpoints import model_arrays
from kaldi_margin.training.loop import Loop, Trainee, Training
from kaldi_margin.training.runners import (
    CommandRunner,
    ExecutorRunner,
    LocalRunner,
    Runner,
    split_cmd,
)
from kaldi_margin.training.selection import array_digest
from kaldi_margin.words.corpus import GmmCorpus, corpus_address
from kaldi_margin.words.dev import WordDevSet
from kaldi_margin.words.inputs import Inputs
from kaldi_margin.words.preparation import prepare
from kaldi_margin.words.spaces import System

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
    if cmd:
        _check_cmd(cmd, executor, method.criterion, exp)
    inputs = Inputs(data, lang, ali, denlats)
    inputs.check_directories()
    for directory in (inputs.ali, inputs.denlats, *([Path(init).parent] if init else [])):
        if exp.resolve() == directory.resolve():
            raise InputError(f"{exp} holds the inputs, which training would overwrite")
    inputs.check_symbols()
    seed = _seed(inputs, init)
    method = choose_method(criterion, optimizer, options, facts=inputs.facts)
    competitors = inputs.choose_competitors(method.settings.competitors)
    settings = dataclasses.replace(method.settings, competitors=competitors)
    method = method._replace(settings=settings)
    search_graph = inputs.graph if competitors == "graph" else None
    system = System(seed.transitions, inputs.lang.silence, search_graph, settings)
    if search_graph:
        log.info("The graph is searched with a beam of %g", system.beams.beam)
    dev_set = None
    if graph is not None:
        limit = settings.max_skipped
        dev_set = WordDevSet(dev, graph, dev_transform_dir, inputs.ali, seed, limit, nj)
    source = inputs.features.data

    with exclusive(exp), _cache_directory(exp, cache_dir) as directory:
        needs_graph_score = method.criterion.needs_graph_score
        cache = prepare(inputs, directory, competitors == "lattice", needs_graph_score, nj)
        report_skips(cache.skipped, len(source.speakers), source.name, settings.max_skipped)
        corpus = GmmCorpus(system, cache.keys, cache.lengths, cache.load)
        address = corpus_address(system, cache, inputs.model_file, inputs.graph_file)
        runner: Runner = LocalRunner(corpus, nj)
        if cmd:
            runner = CommandRunner(corpus, nj, address, cmd, exp)
        elif executor:
            runner = ExecutorRunner(corpus, nj, address, executor)
        trainee = GmmTrainee(inputs, seed, cache, settings)
        return Loop(trainee, method, runner, dev_set, exp).run(stage)


def _check_cmd(cmd: str, executor: Executor | None, criterion: Criterion, exp: Path) -> None:
    split_cmd(cmd, exp)
    if executor:
        raise InputError("give either --cmd or a Dask scheduler or executor, not both")
    if registry().criteria.get(criterion.name) is not type(criterion):
        raise InputError(f"--cmd needs criterion {criterion.name} to be an installed plugin")


def _seed(inputs: Inputs, init: PathLike | None) -> AcousticModel:
    if init is None:
        return inputs.model
    seed, aligner = read_model(init), inputs.model
    if not np.array_equal(seed.transitions.states, aligner.transitions.states):
        raise InputError(f"{init} comes from another tree than {inputs.model_file}")
    if seed.gmms.dim != aligner.gmms.dim:
        raise InputError(
            f"{init} has dimension {seed.gmms.dim}, but {inputs.model_file} has {aligner.gmms.dim}"
        )
    return seed


@contextlib.contextmanager
def _cache_directory(exp: Path, cache_dir: PathLike | None) -> Iterator[Path]:
    """The user's directory, which stays; or one in EXP, which stays only for a restart."""
    directory = Path(cache_dir) if cache_dir else exp / "cache"
    if directory.resolve() == exp.resolve():
        raise InputError("--cache-dir must be a directory of its own, not EXP")
    with exclusive(directory):
        yield directory
    if not cache_dir:
        shutil.rmtree(directory, ignore_errors=True)


class GmmTrainee(Trainee):
    suffix = ".mdl"
    seed: Gmms

    def __init__(
        self, inputs: Inputs, seed: AcousticModel, cache: Cache, settings: Settings
    ) -> None:
        self._sources, self._transitions, self.seed = inputs, seed.transitions, seed.gmms
        self.parametrization = GmmParametrization(seed.gmms, settings.update, settings.unnormalized)
        self.num_skipped = len(cache.skipped)
        self.inputs = {
            "training data": cache.digest(),
            "seed model": array_digest(*model_arrays(seed.gmms).values()),
            "graph or silence phones": array_digest(inputs.lang.silence, *(inputs.graph or ())),
        }

    def begin(self, exp: Path) -> None:
        self._sources.features.describe_in(exp)
        mirror(self._sources.ali, exp, ["tree", "final.alimdl"])
        mirror(self._sources.lang.path, exp, ["phones.txt"])

    def find_defect(self, model: Any) -> str | None:
        if not isinstance(model, Gmms):
            return f"a {type(model).__name__}, not a model"
        if (model.num_pdfs, model.dim) != (self.seed.num_pdfs, self.seed.dim):
            return "a model of another size"
        defect = find_defect(model)
        return defect and f"a model with {defect}"

    def write(self, path: Path, model: Gmms) -> None:
        write_model(path, AcousticModel(self._transitions, model))

    def spell(self, words: Sequence[int]) -> list[str]:
        return self._sources.lang.words.spell(words)

    def movement(self, model: Gmms) -> dict[str, Any]:
        seed = self.seed
        means = (model.means - seed.means) ** 2 / seed.variances
        variances = np.log(model.variances / seed.variances) ** 2
        weights = np.log(np.maximum(model.weights, 1e-30) / np.maximum(seed.weights, 1e-30))
        return {
            "means, in standard deviations": np.sqrt(means.mean(axis=1)),
            "log variances": np.sqrt(variances.mean(axis=1)),
            "log weights": np.abs(weights),
        }
