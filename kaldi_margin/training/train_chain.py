"""Training our own chain model from random weights: by cross-entropy, and then lattice-free."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Unpack

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory
from kaldi_margin._util.errors import InputError, report_skips
from kaldi_margin._util.files import (
    mirror,
    scratch_directory,
    stamp,
    write_bytes,
    write_lines,
)
from kaldi_margin._util.options import Choice, Count, Data, Range, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.experiment import Alignments
from kaldi_margin.data.cache import Cache, Example
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.mfcc import mfcc_config_of, mfcc_option, write_mfcc_options
from kaldi_margin.data.normalization import encode_transcripts
from kaldi_margin.data.silence import cmvn_statistics
from kaldi_margin.data.sources import data_digest, open_data
from kaldi_margin.features.matrices import Matrices
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.records import RunRecord, digest
from kaldi_margin.formats.tables import job_files, matrix_bytes
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.keywords import StreamingOptions
from kaldi_margin.lang.denominator import ChainTree
from kaldi_margin.models.chain_directory import ChainDirectory
from kaldi_margin.models.directory import FINAL_MDL, SUBSAMPLING
from kaldi_margin.models.network_options import Schedule
from kaldi_margin.models.streaming import BINS, StreamingNetwork, sizes_for
from kaldi_margin.objectives.dense import DenseAddress, DenseConfig, check_lattice_free
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.training.checkpoints import AnotherRun, run_to_resume
from kaldi_margin.training.dev import Dev, WordDevSet
from kaldi_margin.training.fit import Setup, Training, fit
from kaldi_margin.training.lattice_free import LatticeFreeTrainer
from kaldi_margin.training.method import Method, choose_method, log_defaults

log = logging.getLogger(__name__)

_OF_FRAMES = ("sample_frequency", "frame_length", "frame_shift", "snip_edges")
_FBANK = {"num_mel_bins": str(BINS), "allow_downsample": "true", "allow_upsample": "true"}
_HIGHEST = 8000.0  # Hz
_FIRST_RATE = 0.01  # of the stage of cross-entropy
_SAMPLE = 500  # utterances, for the mean of the features


@checked
def train_chain(
    data: Data,
    lang: PathLike,
    tree: PathLike,
    exp: PathLike,
    *,
    dev: Data = None,
    graph: PathLike | None = None,
    criterion: str | Criterion | None = None,
    width: Annotated[int, Range(8, 1 << 14)] | None = None,
    layers: Annotated[int, Range(0, 100)] | None = None,
    members: Annotated[int, Range(1, 16)] | None = None,
    num_epochs: Count | None = None,
    start: PathLike | None = None,
    device: str = "cpu",
    stage: int | None = None,
    nj: Count | None = None,
    **options: Unpack[StreamingOptions],
) -> Training:
    """Train a chain model from random weights: a network that Vosk and Kaldi can run.

    It learns the alignments by cross-entropy, and then the criterion, without lattices. `exp`
    becomes Kaldi's directory of a chain model. The same call goes on with a run that was cut short.
    Under torchrun, the processes share the work. It needs the extra "nnet".

    Parameters
    ----------
    data
        The training utterances, with audio and transcripts. See `kaldi_margin`.
    lang
        The lang directory.
    tree
        The directory that `make_chain_tree` made of `data`.
    exp
        The directory to write.
    dev
        Transcribed utterances with audio, which are decoded after each of the two stages.
    graph
        The graph for that, as `mkgraph` makes it from `tree`.
    criterion
        What to maximize, as for `adapt`.
    width, layers
        The units in a layer, and the residual layers. Their defaults follow from the hours of
        speech.
    members
        The networks that are trained apart, and whose scores the model averages. Each adds as much
        time and size. The default is 2, or 1 from 30 hours.
    num_epochs
        The epochs of cross-entropy. `num_iters` has those of the criterion.
    device
        Where torch trains, such as "cuda".
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    start
        The directory of the stage of cross-entropy, which runs may share. The default is
        `exp/start`.
    stage
        The epoch of the criterion to go on from, of the last two. The default is the last. 0 starts
        afresh, and replaces any run in `exp`.
    **options
        Settings such as `num_iters`, and the criterion's options. See `kaldi_margin`.

    Returns
    -------
    Training
        The final network's path, the history, and the dev errors. Its `start` is the first stage.

    Raises
    ------
    InputError
        If an input or option cannot be used, too many utterances are skipped, or `exp` holds a run
        with other inputs or options.
    PluginError
        If the criterion fails.
    Error
        If torch is not installed, or the loss becomes NaN.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> tree = km.make_chain_tree("data/train", "data/lang", "exp/mono_ali", "work/tree")
    >>> inputs = "corpus/train", "data/lang", tree
    >>> training = km.train_chain(*inputs, "work/chain", width=32, num_epochs=1, num_iters=1)
    >>> km.info(training.model)["kind"]
    'chain model'
    """
    exp, chain_tree = Path(exp), ChainTree(Path(tree), Lang(Path(lang)))
    first, dev_set = Path(start) if start else exp / "start", Dev.of(dev, graph, None)
    choose = partial(choose_method, criterion, None, options, StreamingNetwork)
    check_lattice_free(choose().criterion)
    StreamingNetwork.check_device(device)
    if len({place.resolve() for place in (chain_tree.path, exp, first)}) < 3:
        raise InputError(f"{tree}, {exp} and {first} must be three directories")
    check_directory(exp, layout.CHAIN)
    workers = Workers(nj, None, None, exp, device)

    def work() -> Training:
        with scratch_directory() as scratch:
            task = _Task(data, chain_tree, dev_set, choose().settings.max_skipped, scratch, nj)
            facts = replace(StreamingNetwork.usual_facts, hours=task.hours)
            method = choose(facts, run_to_resume(exp, stage))
            sizes = {"width": width, "layers": layers, "members": members, "num_epochs": num_epochs}
            own = replace(workers, directory=first)
            prepare = partial(_by_cross_entropy, task, sizes, method, own)
            try:
                begun = fit(StreamingNetwork, prepare, own, names=layout.CHAIN)
            except AnotherRun:
                if stage != 0:
                    raise
                begun = fit(StreamingNetwork, prepare, own, stage, names=layout.CHAIN)
            prepare = partial(_by_criterion, task, begun, method, workers)
            return fit(StreamingNetwork, prepare, workers, stage, names=layout.CHAIN)

    return StreamingNetwork.lead(work, workers)


class _Task:
    """What both stages share. `scratch` gets all that lies beside a model."""

    def __init__(
        self,
        source: object,
        tree: ChainTree,
        dev: Dev | None,
        max_skipped: float,
        scratch: Path,
        nj: int | None,
    ) -> None:
        self.tree, self.max_skipped, self._scratch, self._nj = tree, max_skipped, scratch, nj
        self._alignments = Alignments(tree.path, tree.transitions, scratch)
        data = _with_audio(source, tree)
        write_mfcc_options(scratch / "conf/fbank.conf", _filterbank(data))
        mirror(tree.path, scratch, ["tree", "phones.txt", SUBSAMPLING])
        write_lines(scratch / "online_cmvn", [])
        self.network(8, 0, 1, 0).write(scratch / FINAL_MDL)  # Any tells how features are made.
        self._directory = ChainDirectory(scratch)
        self._data = self._directory.open_data(data)
        self._dev = dev and dev._replace(
            data=self._directory.open_data(_with_audio(dev.data, tree))
        )
        keys = list(self._data.speakers)
        sample = Matrices.raw(self._data, keys[:: -(-len(keys) // _SAMPLE)])
        sums = sample.map("Reading", lambda _, frames: cmvn_statistics(frames), nj, 1.0)
        statistics = matrix_bytes(np.sum([own for _, own in sums], axis=0))
        write_bytes(scratch / "global_cmvn.stats", statistics)
        self.features = self._directory.features(self._data)
        rows = sum(len(self._alignments.by_key[k]) for k in keys if k in self._alignments.by_key)
        if not rows:
            raise InputError(f"{tree.path} has no alignment of an utterance of {data.name}")
        self.hours = rows * self.features.frame_shift / 3600

    def network(self, width: int, layers: int, members: int, seed: int) -> StreamingNetwork:
        return StreamingNetwork.initial(
            self.tree.transitions, self.tree.priors, width, layers, members, seed
        )

    def furnish(self, place: Path) -> None:
        mirror(self._scratch, place, layout.BESIDE_CHAIN)

    def judge(self, seed: StreamingNetwork, workers: Workers) -> WordDevSet | None:
        parts = self._directory, self.features, seed, self.max_skipped, workers
        return self._dev and WordDevSet(self._dev, *parts)

    def cache(self, directory: Path) -> Cache:
        tree, data = self.tree, self._data
        files = [tree.path / FINAL_MDL, tree.lang.path / "words.txt"]
        fingerprint = digest(data_digest(data), stamp(files + job_files(tree.path, "ali.{}.gz")))
        transcripts, trigram = encode_transcripts(data, tree.lang), tree.trigram

        def example(key: str, _: object) -> Example:
            rows, stored = self.features(key), self._alignments.by_key
            # A part of a long recording lacks the audio that its last frames' windows reached.
            if key in stored and len(stored[key]) == len(rows) + 1:
                rows = np.pad(rows, ((0, 1), (0, 0)), "edge")
            alignment = self._alignments.get(key, len(rows))
            cost = trigram.cost(tree.phones(alignment))
            return Example(key, rows, transcripts[key], alignment, cost, None)

        cache = Cache.reuse(directory, fingerprint) or Cache.make(
            directory, fingerprint, data, example, self._nj
        )
        report_skips(cache.skipped, len(data.speakers), data.name, self.max_skipped)
        return cache


def _filterbank(data: DataSet) -> dict[str, str]:
    """On the alignments' frames. It hears no more than a phone's stream of 16 kHz will have."""
    options = {n: value for n, value in (data.mfcc_options or {}).items() if n in _OF_FRAMES}
    top = min(mfcc_option(options, "sample_frequency") / 2, _HIGHEST)
    return options | _FBANK | {"high_freq": f"{top:g}"}


def _with_audio(source: object, tree: ChainTree) -> DataSet:
    data = open_data(source, mfcc_config_of(tree.path), prefer_audio=True)
    if data.audio is None:
        raise InputError(f"{data.name} has only features, and a chain model is made from the audio")
    return data


def _by_cross_entropy(
    task: _Task, given: dict[str, int | None], method: Method, workers: Workers, place: Path
) -> Setup:
    from kaldi_margin.training.cross_entropy import CrossEntropyTrainer

    usual = sizes_for(task.hours)
    choices = {n: Choice.given(v) if v is not None else Choice(usual[n]) for n, v in given.items()}
    choices |= {n: method.choices[n] for n in ("seed", "batch_seconds", "shards", "augment")}
    choices["learning_rate"] = Choice(_FIRST_RATE)
    values = {name: choice.value for name, choice in choices.items()}
    width, layers, members = (values.pop(name) for name in ("width", "layers", "members"))
    seed = task.network(width, layers, members, values["seed"])
    log.info("Training %d weights on %.2f hours", seed.describe()["parameters"], task.hours)
    cache, transitions = task.cache(place), task.tree.transitions
    inputs = {"training data": cache.digest(), "tree": digest(transitions.states)}
    record, schedule = RunRecord.of(seed.name, choices, inputs=inputs), Schedule(**values)
    trainer = CrossEntropyTrainer(
        seed, record, schedule, cache, transitions.pdf, task.features.frame_shift, workers
    )
    trainer.keeps_iterations, trainer.measured = False, 0.0
    return Setup(trainer, task.furnish, task.judge(seed, workers))


def _by_criterion(
    task: _Task, start: Training, method: Method, workers: Workers, place: Path
) -> Setup:
    log_defaults(method.choices)
    seed, cache, tree = StreamingNetwork.read(start.model), task.cache(place), task.tree
    graph = tree.trigram.graph(tree.tree)
    config = DenseConfig(tree.transitions, tree.lang.silence, graph, method.settings.acwt)
    corpus = DenseAddress(cache.address, config, method.settings, task.features.frame_shift)()
    corpus.words = tree.lang.words
    trainer = LatticeFreeTrainer(seed, method, corpus, workers, cache)
    trainer.keeps_iterations = False
    return Setup(trainer, task.furnish, task.judge(seed, workers), start)
