"""Training a network on a GMM's alignments."""

import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Unpack

import numpy as np

from kaldi_margin._util.errors import InputError, report_skips
from kaldi_margin._util.files import mirror, stamp
from kaldi_margin._util.options import Choice, Count, Data, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.experiment import Alignments
from kaldi_margin.data.cache import Cache, Example
from kaldi_margin.data.mfcc import mfcc_config_of
from kaldi_margin.data.sources import data_digest, open_data
from kaldi_margin.features.encoder import Encoder, identify_encoder
from kaldi_margin.features.matrices import encode_all
from kaldi_margin.features.pipeline import Features, Pipeline, own_transforms
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.records import RunRecord, digest
from kaldi_margin.formats.tables import job_files
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.keywords import NetworkOptions
from kaldi_margin.models.directory import ENCODED, ModelDirectory
from kaldi_margin.models.network import Network, NetworkConfig
from kaldi_margin.plugin.architecture import Architecture
from kaldi_margin.plugin.registry import registry
from kaldi_margin.training.checkpoints import run_to_resume
from kaldi_margin.training.dev import Dev, WordDevSet
from kaldi_margin.training.fit import Setup, Training, fit
from kaldi_margin.training.method import choose_schedule, log_defaults

log = logging.getLogger(__name__)


@checked
def train_nnet(
    data: Data,
    lang: PathLike,
    ali: PathLike,
    exp: PathLike,
    *,
    dev: Data = None,
    graph: PathLike | None = None,
    dev_transform_dir: PathLike | None = None,
    architecture: str | Architecture | None = None,
    encoder: Annotated[PathLike | None, "NAME"] = None,
    device: str = "cpu",
    stage: int | None = None,
    nj: Count | None = None,
    **options: Unpack[NetworkOptions],
) -> Training:
    """Train a neural network by cross-entropy, to tell the pdfs of a GMM's alignments.

    It writes `exp/final.safetensors`, with the files that decoding needs beside it. The GMM's graph
    serves the network too. The same call goes on with a run that was cut short. Under torchrun, the
    processes share the work. It needs the extra "nnet".

    Parameters
    ----------
    data
        The training utterances. See `kaldi_margin`.
    lang
        The lang directory of `ali`.
    ali
        The alignments of `data`, as from `align`. The network takes the same features as their
        model, with any fMLLR transforms.
    exp
        The directory to write. It must not be `ali`.
    dev, graph
        See `train`.
    architecture
        The layers: a name from `plugins`, or an instance. The default is "tdnn".
    encoder
        A pretrained speech encoder, by its name on the Hugging Face hub or its folder: Whisper, or
        one of the wav2vec 2.0 family. The network is then a head on that frozen encoder, and all
        data needs audio. The outputs are kept in `exp/encoded`. It needs the extra "encoders".
    device
        Where torch trains and encodes, such as "cuda". Searches always score on the CPU.
    stage
        The epoch to go on from. The default is the last that is complete. 0 starts afresh, and
        replaces any run in `exp`.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    dev_transform_dir
        See `train`.
    **options
        The schedule, such as `num_epochs`, and the architecture's options, such as `width`. Each is
        a flag of `kaldi-margin train-nnet --help-all`. Some defaults follow from the hours of
        speech.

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
    exp, language, aligned = Path(exp), Lang(Path(lang)), ModelDirectory(ali)
    dev_set, workers = Dev.of(dev, graph, dev_transform_dir), Workers(nj, None, None, exp, device)
    Network.check_device(device)
    from kaldi_margin.training.cross_entropy import CrossEntropyTrainer, initial_network

    if isinstance(architecture, Architecture):
        registry().admit(type(architecture))
    # The amount of speech settles the defaults later, but a slip must show now.
    max_skipped = choose_schedule(architecture, options, Network.usual_facts)[1].max_skipped
    if exp.resolve() == aligned.path.resolve():
        raise InputError(f"{exp} holds the inputs, which training would overwrite")
    language.check_model(transitions := aligned.transitions, aligned.path)
    features = _features(data, aligned, encoder, workers)
    name = features.pipeline.encoder.name if features.pipeline.encoder else None
    if dev_set:  # It is read once there is a network, but a wrong name must show now.
        dev_set = dev_set._replace(data=open_data(dev, mfcc_config_of(aligned.path)))

    def prepare(directory: Path) -> Setup:
        if name:
            (exp / ENCODED).mkdir(exist_ok=True)
        cache, source = _prepare(features, aligned, directory, workers), features.data
        report_skips(cache.skipped, len(source.speakers), source.name, max_skipped)
        hours = float(cache.lengths.sum()) * features.frame_shift / 3600
        facts = replace(Network.usual_facts, encoder=bool(name), hours=hours)
        plugin, schedule, choices = choose_schedule(
            architecture, options, facts, run_to_resume(exp, stage)
        )
        log_defaults(choices)
        dim = cache.load(0).features.shape[1]
        config = NetworkConfig(plugin.name, asdict(plugin), dim, transitions.num_pdfs, name)
        seed = initial_network(config, cache, transitions.pdf, schedule.seed)
        judge = dev_set and WordDevSet(dev_set, aligned, features, seed, max_skipped, workers)
        log.info("Training %d weights on %.2f hours", seed.describe()["parameters"], hours)
        choices["encoder"] = Choice.of_argument(name and name.name)
        inputs = {"training data": cache.digest(), "tree": digest(transitions.states)}
        record = RunRecord.of(Network.name, choices, inputs=inputs)
        parts = seed, record, schedule, cache, transitions.pdf, features.frame_shift
        return Setup(CrossEntropyTrainer(*parts, workers), furnish, judge)

    def furnish(place: Path) -> None:
        aligned.furnish(place, Network, features, aligned)
        mirror(language.path, place, ["phones.txt"])

    return fit(Network, prepare, workers, stage)


def _features(
    data: object, ali: ModelDirectory, encoder: PathLike | None, workers: Workers
) -> Features:
    """Those of the coming network: an encoder's output, or else what made the alignments."""
    if encoder:
        name, dim = identify_encoder(str(encoder))
        own = Encoder(name, workers.directory / ENCODED, workers.device)
        return Features(data, replace(Pipeline.read(ali.path), encoder=own), dim)
    features = Features(data, Pipeline.read(ali.path, own_transforms(ali.path)))
    if not ali.encoder:
        features.dim = ali.model.dim
        features.check_fit(ali.model.find_misfit)
    return features


def _prepare(features: Features, ali: ModelDirectory, directory: Path, workers: Workers) -> Cache:
    """The features and alignments of the utterances, on disk."""
    data, encoder = features.data, features.pipeline.encoder
    files = [ali.model_file, *features.pipeline.files(), *job_files(ali.path, "ali.{}.gz")]
    fingerprint = digest(data_digest(data), stamp(files), encoder and encoder.name)
    if cache := Cache.reuse(directory, fingerprint):
        return cache
    alignments, no_words = Alignments(ali.path, ali.transitions, directory), np.zeros(0, np.int32)
    if encoder:
        encode_all(features, workers)

    def example(key: str, _: object) -> Example:
        frames = features(key)
        return Example(key, frames, no_words, alignments.get(key, len(frames)), 0.0, None)

    return Cache.make(directory, fingerprint, data, example, workers.threads, is_half=bool(encoder))
