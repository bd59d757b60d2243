"""Training a network on a GMM's alignments."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import InputError, report_skips, require_extra
from kaldi_margin._util.files import mirror, stamp
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.directory import Alignments
from kaldi_margin.data.cache import Cache, Example, cache_directory
from kaldi_margin.data.sources import data_digest
from kaldi_margin.features.encoder import Encoder, identify_encoder
from kaldi_margin.features.matrices import encode_all
from kaldi_margin.features.pipeline import Features, own_transforms
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.records import GIVEN, RunRecord, array_digest
from kaldi_margin.formats.tables import job_files
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.keywords import NetworkOptions
from kaldi_margin.models.directory import ENCODED, ModelDirectory, Scoring, check_same_kind
from kaldi_margin.models.network import NetworkConfig
from kaldi_margin.plugin.architecture import Architecture
from kaldi_margin.plugin.registry import registry
from kaldi_margin.plugin.settings import Facts
from kaldi_margin.training.dev import Dev, WordDevSet
from kaldi_margin.training.fit import Loop, Training
from kaldi_margin.training.method import DEFAULT, Choice, log_defaults
from kaldi_margin.training.model_kinds import NETWORK
from kaldi_margin.training.replacement import newest_run
from kaldi_margin.training.schedule import choose_schedule

log = logging.getLogger(__name__)


def train_nnet(
    data: object,
    lang: PathLike,
    ali: PathLike,
    exp: PathLike,
    *,
    dev: object = None,
    graph: PathLike | None = None,
    dev_transform_dir: PathLike | None = None,
    architecture: str | Architecture | None = None,
    encoder: PathLike | None = None,
    device: str = "cpu",
    stage: int | None = None,
    nj: int | None = None,
    **options: Unpack[NetworkOptions],
) -> Training:
    """Train a neural network by cross-entropy, to tell the pdfs of a GMM's alignments.

    It writes `exp/final.safetensors`, with the files that decoding needs beside it. The GMM's graph
    serves the network too. The same call goes on with a run that was cut short. Under torchrun, the
    processes share the work. It needs the extra "nnet".

    Parameters
    ----------
    data : data source
        The training utterances. See `kaldi_margin`.
    lang : path
        The lang directory of `ali`.
    ali : path
        The alignments of `data`, as from `align`. The network takes the same features as their
        model, with any fMLLR transforms.
    exp : path
        The directory to write. It must not be `ali`.
    dev, graph, dev_transform_dir
        Utterances on which the best of the last epochs is chosen, their graph, and their
        transforms, as for `train`. Without them, the last epoch is the final model.
    architecture : str, Architecture or None, default=None
        The layers: a name from `plugins`, or an instance. None is "tdnn".
    encoder : path or None, default=None
        A pretrained speech encoder, by its name on the Hugging Face hub or its folder: Whisper, or
        one of the wav2vec 2.0 family. The network is then a head on that frozen encoder, and all
        data needs audio. The outputs are kept in `exp/encoded`. It needs the extra "encoders".
    device : str, default="cpu"
        Where torch trains and encodes, such as "cuda". Searches always score on the CPU.
    stage : int or None, default=None
        The epoch to go on from. None is the last that is complete. 0 starts afresh, and replaces
        any run in `exp`.
    nj : int or None, default=None
        Threads. None is all cores.
    **options
        The schedule, such as `num_epochs`, and the architecture's options, such as `width`. Each is
        a flag of `kaldi-margin train-nnet --help`. Some defaults follow from the hours of speech.

    Returns
    -------
    Training
        The final network's path, the history, and the dev errors.

    Raises
    ------
    InputError
        If an input or option cannot be used, the encoder cannot be loaded, too many utterances are
        skipped, or `exp` holds a run with other inputs or options.
    PluginError
        If the architecture fails.
    Error
        If an extra is not installed, or the loss becomes NaN.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali"
    >>> training = km.train_nnet(*inputs, "work/nnet", num_epochs=2)
    >>> print(training.model)
    work/nnet/final.safetensors
    >>> km.decode("exp/mono/graph", "data/test", "work/nnet/decode").errors.words
    28
    """
    directories, workers = (Lang(Path(lang)), ModelDirectory(ali)), Workers(nj, directory=Path(exp))
    run = NetworkRun(data, *directories, workers, architecture, encoder, device, options)
    return run.carry_out(Dev.of(dev, graph, dev_transform_dir), stage)


def check_network_setup(encoder: PathLike | None, device: str) -> None:
    """Raise an error unless the extras are installed, the device works and any encoder loads."""
    require_extra("nnet", "training a network")
    from kaldi_margin._util.devices import open_device

    open_device(device)
    if encoder:
        identify_encoder(str(encoder))


@dataclass
class NetworkRun:
    """The arguments of `train_nnet`. It writes in `workers.directory`."""

    data: object
    lang: Lang
    ali: ModelDirectory
    workers: Workers
    architecture: str | Architecture | None
    encoder: PathLike | None
    device: str
    options: Mapping[str, Any]

    def carry_out(
        self, dev: Dev | None, stage: int | None, *, may_replace: bool = False
    ) -> Training:
        """Train. Another run in the directory is refused, unless `may_replace`."""
        check_network_setup(self.encoder, self.device)
        from kaldi_margin.models.processes import lead_or_serve

        if isinstance(self.architecture, Architecture):
            registry().admit(type(self.architecture))
        # The amount of speech settles the defaults later, but a slip must show now.
        _, schedule, _ = choose_schedule(self.architecture, self.options, NETWORK.facts)
        work = partial(self._train, dev, stage, may_replace, schedule.max_skipped)
        return lead_or_serve(work, self.workers.directory, self.device)

    def _train(
        self, dev: Dev | None, stage: int | None, may_replace: bool, max_skipped: float
    ) -> Training:
        from kaldi_margin.training.cross_entropy import CrossEntropyTrainer, initial_network

        ali, exp, transitions = self.ali, self.workers.directory, self.ali.transitions
        if exp.resolve() == ali.path.resolve():
            raise InputError(f"{exp} holds the inputs, which training would overwrite")
        self.lang.check_model(transitions, ali.path)
        scoring = self._scoring()
        features = ali.features(self.data, own_transforms(ali.path), scoring)
        scoring.check_fit(features)
        with exclusive(exp, layout.TRAINING), cache_directory(exp, None) as directory:
            if not (may_replace or stage == 0 or newest_run(exp) != exp):
                check_same_kind(exp, is_network=True)
            if self.encoder:
                (exp / ENCODED).mkdir(exist_ok=True)
            dev_set = (
                WordDevSet(dev, ali, scoring, None, max_skipped, self.workers) if dev else None
            )
            cache = self._prepare(features, directory)
            report_skips(
                cache.skipped, len(features.data.speakers), features.data.name, max_skipped
            )
            hours = float(cache.lengths.sum()) * features.frame_shift / 3600
            facts = Facts(network=True, encoder=bool(self.encoder), hours=hours)
            plugin, schedule, choices = choose_schedule(self.architecture, self.options, facts)
            log_defaults(choices)
            name = scoring.encoder.name if scoring.encoder else None
            dim = cache.load(0).features.shape[1]
            config = NetworkConfig(plugin.name, asdict(plugin), dim, transitions.num_pdfs, name)
            seed = initial_network(config, cache, transitions.pdf, schedule.seed)
            log.info("Training %d weights on %.2f hours", seed.describe()["parameters"], hours)

            def begin(exp: Path) -> None:
                features.describe_in(exp)
                ali.begin_network(exp, scoring.encoder)
                mirror(self.lang.path, exp, ["phones.txt"])

            choices |= {"encoder": Choice(name and name.name, GIVEN if name else DEFAULT)}
            record = RunRecord(
                kind=NETWORK.name,
                options={name: choice.value for name, choice in choices.items()},
                sources={name: choice.source for name, choice in choices.items()},
                inputs={"training data": cache.digest(), "tree": array_digest(transitions.states)},
            )
            parts = seed, record, schedule, cache, transitions.pdf, begin
            trainer = CrossEntropyTrainer(*parts, self.device, self.workers.threads)
            return Loop(trainer, dev_set, exp).run(stage, may_replace=may_replace)

    def _scoring(self) -> Scoring:
        """How the features of the coming network are made, and checked."""
        if not self.encoder:
            own = self.ali.scoring
            return Scoring(None, None, None) if own.encoder else own
        name, dim = identify_encoder(str(self.encoder))
        return Scoring(None, dim, Encoder(name, self.workers.directory / ENCODED, self.device))

    def _prepare(self, features: Features, directory: Path) -> Cache:
        """The features and alignments of the utterances, on disk."""
        data, ali = features.data, self.ali
        files = [ali.model_file, *features.pipeline.files(), *job_files(ali.path, "ali.{}.gz")]
        fingerprint = array_digest(data_digest(data), stamp(files), features.pipeline.encoder)
        if cache := Cache.reuse(directory, fingerprint):
            return cache
        alignments, no_words = (
            Alignments(ali.path, ali.transitions, directory),
            np.zeros(0, np.int32),
        )
        encode_all(features, self.workers)

        def example(key: str, _: object) -> Example:
            frames = features(key)
            return Example(key, frames, no_words, alignments.get(key, len(frames)), 0.0, None)

        threads, is_half = self.workers.threads, bool(self.encoder)
        return Cache.make(directory, fingerprint, data, example, threads, is_half=is_half)
