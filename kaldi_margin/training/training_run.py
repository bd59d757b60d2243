"""Carrying out a plan of `train`: the dev set, any first stage, and the loop."""

import dataclasses
import logging
from functools import partial
from pathlib import Path
from typing import Any

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive, remove_output
from kaldi_margin._util.errors import InputError, report_skips
from kaldi_margin._util.files import mirror
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.cache import cache_directory
from kaldi_margin.formats.records import array_digest
from kaldi_margin.jobs.runners import Runner, Workers
from kaldi_margin.models.directory import ADAPTATION_MODEL, ModelDirectory, check_same_kind
from kaldi_margin.objectives.competitors import Competitors
from kaldi_margin.objectives.corpus import WordCorpus, WordCorpusAddress
from kaldi_margin.objectives.pruning import Pruning
from kaldi_margin.objectives.space_config import WordSpaceConfig
from kaldi_margin.plugin.registry import registry
from kaldi_margin.training.checkpoints import Checkpoints
from kaldi_margin.training.criterion_trainer import TrainingSetup
from kaldi_margin.training.dev import Dev, WordDevSet
from kaldi_margin.training.experiment import WordExperiment
from kaldi_margin.training.fit import Loop, Training, dry_run
from kaldi_margin.training.gmm_seed import GmmSeed
from kaldi_margin.training.method import Method, log_defaults
from kaldi_margin.training.network_checkpoints import NetworkCheckpoints
from kaldi_margin.training.network_seed import NetworkSeed
from kaldi_margin.training.plan import START, Plan
from kaldi_margin.training.replacement import newest_run
from kaldi_margin.training.seed import Seed
from kaldi_margin.training.trainer import Trainer

log = logging.getLogger(__name__)


class TrainingRun:
    """Making one checks that its parts fit. It writes in `workers.directory`."""

    def __init__(self, experiment: WordExperiment, plan: Plan, workers: Workers) -> None:
        self._experiment, self._workers, self._exp = experiment, workers, workers.directory
        arcs = experiment.graph.num_arcs if experiment.graph else None
        self.plan = plan.fitted_to(arcs, experiment.graph_file)
        self._seed: Seed
        if experiment.seed.has_network:
            self._seed = NetworkSeed(experiment.seed, experiment.device, workers.threads)
        elif experiment.device == "cpu":
            self._seed = GmmSeed(experiment.seed)
        else:
            raise InputError(f"--device is for networks, and {experiment.seed.model_file} is a GMM")
        criterion = plan.method.criterion
        if workers.cmd and registry().criteria.get(criterion.name) is not type(criterion):
            raise InputError(f"--cmd needs criterion {criterion.name} to be an installed plugin")
        inputs = (experiment.path, experiment.denlats, experiment.seed.path)
        for place in [self._exp, self._exp / START] if plan.start else [self._exp]:
            if place.resolve() in map(Path.resolve, inputs):
                raise InputError(f"{place} holds the inputs, which training would overwrite")

    def describe(self) -> Training:
        """The result of a dry run."""
        (method, first), name = self.plan, f"final{self._seed.suffix}"
        start = dry_run(self._exp / START / name, first.choices()) if first else None
        return dry_run(self._exp / name, method.choices(), start)

    def carry_out(
        self,
        dev: Dev | None,
        stage: int | None = None,
        cache_dir: PathLike | None = None,
        *,
        may_replace: bool = False,
    ) -> Training:
        """Train. Another run in the directory is refused, unless `may_replace`."""
        return self._seed.lead(partial(self._train, dev, stage, cache_dir, may_replace), self._exp)

    def _train(
        self, dev: Dev | None, stage: int | None, cache_dir: PathLike | None, may_replace: bool
    ) -> Training:
        (method, first), seed, exp, start = self.plan, self._seed, self._exp, None
        log_defaults(method.choices())
        self._experiment.scoring.check_fit(self._experiment.features)
        with exclusive(exp, layout.TRAINING):
            is_network = self._experiment.seed.has_network
            if not (may_replace or stage == 0 or newest_run(exp) != exp):
                check_same_kind(exp, is_network=is_network)
            dev_set = self._open_dev(dev) if dev else None
            with cache_directory(exp, cache_dir) as cache:
                if first:
                    if not may_replace:
                        self._refuse_another_run(stage)
                    log.info("Criterion %s trains first, in %s", first.criterion.name, exp / START)
                    log_defaults(first.choices())
                    with exclusive(exp / START, layout.TRAINING):
                        own = None if stage is None or stage > 0 else 0
                        trainer = self._trainer(first, seed, cache, exp / START, own)
                        start = Loop(trainer, dev_set, exp / START).run(
                            own, may_replace=may_replace
                        )
                    seed = GmmSeed(ModelDirectory.of_model(start.model))
                    log.info("The seed of %s is %s", method.criterion.name, start.model)
                loop = Loop(self._trainer(method, seed, cache, exp, stage), dev_set, exp)
                training = loop.run(stage, start, may_replace=may_replace)
            is_stale = not first and (exp / START / "run.json").exists()
            if is_stale and (exp / START).resolve() != seed.directory.path.resolve():
                remove_output(exp / START, layout.TRAINING)
            return training

    def _open_dev(self, dev: Dev) -> WordDevSet:
        scoring = self._experiment.directory, self._experiment.scoring, self._seed.acoustic_model
        return WordDevSet(dev, *scoring, self.plan.method.settings.max_skipped, self._workers)

    def _refuse_another_run(self, stage: int | None) -> None:
        """Do now what the second stage would do only after the first has taken its time."""
        checkpoints = Checkpoints(newest_run(self._exp))
        if stored := checkpoints.run_to_resume(stage):
            # Its inputs cannot be compared yet: the seed is the first stage's model.
            wanted = dataclasses.replace(stored, options=self.plan.method.describe())
            checkpoints.resume(wanted, stage, 0)

    def _trainer(
        self, method: Method, seed: Seed, directory: Path, exp: Path, stage: int | None
    ) -> Trainer:
        """Prepare the utterances. They and their competitors are kept in `directory`.

        If the run in `exp` goes on, it keeps its beams.
        """
        experiment, settings = self._experiment, method.settings
        data, silence = experiment.features.data, experiment.lang.silence
        uses_lattices, needs_score = (
            settings.competitors == "lattice",
            method.criterion.needs_graph_score,
        )
        graph = None if uses_lattices else experiment.graph
        transitions = seed.directory.transitions
        threads, stretch = self._workers.threads, settings.stretch
        cache = experiment.prepare(directory, uses_lattices, needs_score, threads, stretch)
        report_skips(cache.skipped, len(data.speakers), data.name, settings.max_skipped)
        inputs = {
            "training data": cache.digest(),
            "seed model": array_digest(*seed.arrays(seed.model).values()),
            "graph or silence phones": array_digest(silence, *(experiment.graph or ())),
        }
        store = NetworkCheckpoints if method.is_for_network else Checkpoints
        earlier = store(newest_run(exp)).derived_of(method.describe(), inputs, stage)
        pruning = Pruning.of(earlier) if "beams" in earlier else None
        config = WordSpaceConfig(
            transitions, silence, graph, settings, method.is_for_network, pruning
        )
        if graph:
            log.info("The graph is searched with a beam of %g", config.pruning.beams.beam)
        address = seed.address_type(
            cache.address,
            experiment.directory.transitions_file.absolute(),
            experiment.graph_file.absolute() if graph else None,
            tuple(silence),
            settings,
            config.pruning,
        )
        corpus = address.make(config, cache.keys, cache.lengths, cache.load)
        corpus.address, runner = address, self._workers.runner(corpus)
        is_adapted = experiment.directory.is_speaker_adapted and not experiment.scoring.encoder

        def begin(exp: Path) -> None:
            experiment.features.describe_in(exp)
            seed.begin(experiment.directory, exp)
            mirror(experiment.lang.path, exp, ["phones.txt"])

        setup = TrainingSetup(
            kind=seed.kind.name,
            inputs=inputs,
            derived=config.pruning.describe(),
            adaptation_model=ADAPTATION_MODEL if is_adapted else None,
            num_skipped=len(cache.skipped),
            suffix=seed.suffix,
            write=seed.write,
            begin=begin,
            spell=experiment.lang.words.spell,
            drift=partial(seed.drift, cache),
        )
        if settings.competitors == "kept":
            search = _Search(
                corpus, address, runner, method, seed, inputs, directory / "competitors"
            )
            setup = dataclasses.replace(setup, search=search)
        return seed.trainer(setup, method, runner)


@dataclasses.dataclass
class _Search:
    """Makes a model's competitors those of the corpus, and returns that model's margins."""

    corpus: WordCorpus
    address: WordCorpusAddress  # without competitors
    runner: Runner
    method: Method
    seed: Seed
    inputs: dict[str, str]
    place: Path

    def __call__(self, model: Any) -> list[float]:
        corpus, criterion = self.corpus, self.method.criterion
        settings = self.method.settings
        search = self.inputs, criterion, settings.acwt, corpus.config.pruning.beams
        search += (settings.max_disk,) * bool(settings.max_disk)  # type: ignore[assignment]
        fingerprint = array_digest(search, *self.seed.arrays(model).values())
        corpus.competitors, corpus.address = None, self.address
        corpus.competitors = Competitors.find(
            self.place, fingerprint, self.runner, criterion, model
        )
        kept = self.place.absolute(), fingerprint
        corpus.address = dataclasses.replace(self.address, competitors=kept)
        return corpus.competitors.margins
