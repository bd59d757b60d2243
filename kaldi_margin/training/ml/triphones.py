"""Triphones from another system's alignments: on deltas, on LDA and MLLT, and speaker-adapted."""

import logging
from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np

from kaldi_margin._util.errors import MAX_SKIPPED, InputError
from kaldi_margin._util.files import mirror
from kaldi_margin._util.ledger import digested_as
from kaldi_margin._util.options import (
    Beam,
    Count,
    Data,
    Factor,
    Fraction,
    Option,
    checked,
    parse_known_options,
)
from kaldi_margin._util.text import split_lines
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.features.pipeline import Features, Pipeline, new_features, own_transforms
from kaldi_margin.features.transforms import estimate_lda
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.model import read_topology
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.search.transitions import Topology, TransitionModel
from kaldi_margin.search.tree import FlatTree, Tree
from kaldi_margin.training.ml.experiment import MlExperiment
from kaldi_margin.training.ml.passes import LdaPass, TreePass
from kaldi_margin.training.ml.tree_building import TreeBuilder, cluster_phones
from kaldi_margin.training.ml.tree_statistics import VARIANCE_FLOOR, Context
from kaldi_margin.training.ml.viterbi import MlSchedule, ViterbiEm

log = logging.getLogger(__name__)

_CONTEXT = [
    Option("context_width", int, 3, low=1, high=5),
    Option("central_position", int, 1, low=0),
]


@digested_as("_Shape")
class _Shape(NamedTuple):
    leaves: int
    cluster_thresh: float
    width: int
    centre: int

    @staticmethod
    def parse(leaves: int, cluster_thresh: float, context_opts: str) -> "_Shape":
        width, centre = parse_known_options(
            split_lines(context_opts, "--context-opts"), _CONTEXT
        ).values()
        if centre >= width:
            raise InputError("--context-opts: --central-position must be less than --context-width")
        return _Shape(leaves, cluster_thresh, width, centre)


@checked
def train_deltas(
    leaves: Count,
    gaussians: Count,
    data: Data,
    lang: PathLike,
    ali: PathLike,
    exp: PathLike,
    *,
    cmvn_opts: str = "",
    delta_opts: str = "",
    num_iters: Count = 35,
    max_iter_inc: Count = 25,
    realign_iters: str = "10 20 30",
    beam: Beam = 10.0,
    boost_silence: Factor = 1.0,
    power: Fraction = 0.25,
    cluster_thresh: float = -1.0,
    context_opts: str = "",
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
) -> Path:
    """Train triphones on delta features, by maximum likelihood.

    It stands in for Kaldi's `train_deltas.sh`, and writes `exp/final.mdl`, `tree` and the
    alignments `ali.N.gz`. The same call goes on with a run that was cut short.

    Parameters
    ----------
    leaves
        The leaves of the decision tree to aim for. Each is a pdf: a mixture that HMM states share.
    gaussians
        The Gaussians to aim for, in all.
    data
        The training utterances, with transcripts. See `kaldi_margin`.
    lang
        The lang directory.
    ali
        An earlier system's alignments of `data`, with its `final.mdl`.
    exp
        The directory to write. It must not be `ali`.
    num_iters
        The iterations of re-estimation.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    cmvn_opts, delta_opts
        How features are normalized, and their deltas, as for `train_ml`.
    max_iter_inc
        The last iteration that adds Gaussians.
    realign_iters
        The iterations that align anew, with spaces between them.
    beam
        The beam of those alignments. It widens if need be.
    boost_silence
        A factor on the likelihoods of silence, in aligning.
    power
        A mixture's share of the Gaussians grows as this power of its frames.
    cluster_thresh
        Leaves are merged if that loses less log-likelihood than this. If it is negative, the limit
        is the least that a split gained.
    context_opts
        The phones that the tree sees: `--context-width` (3) and `--central-position` (1), written
        as in "--context-width=2".
    max_skipped, cmd, executor
        See `kaldi_margin`.

    Returns
    -------
    pathlib.Path
        The file `exp/final.mdl`.

    Raises
    ------
    InputError
        If an input or option cannot be used, `ali` has other phones or HMMs than `lang`, or too
        many utterances are skipped.
    Error
        If a cluster job fails three times.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali"
    >>> model = km.train_deltas(80, 100, *inputs, "work/deltas", num_iters=1)
    >>> km.info(model.with_name("tree"))["context_width"]
    3
    """
    shape = _Shape.parse(leaves, cluster_thresh, context_opts)
    schedule = MlSchedule(
        gaussians, num_iters, max_iter_inc, realign_iters, "", beam, boost_silence, power
    )
    features = new_features(data, Path(ali), cmvn_opts=cmvn_opts, delta_opts=delta_opts)
    workers = Workers(nj, cmd, executor, Path(exp))
    experiment, model = _open(features, lang, ali, workers, max_skipped)
    with experiment.opened():
        em = experiment.start(schedule, model)
        tree = _tie_states(em, experiment, shape)
        experiment.train(em, tree, (schedule, shape))
        return experiment.write(em, tree)


@checked
def train_lda_mllt(
    leaves: Count,
    gaussians: Count,
    data: Data,
    lang: PathLike,
    ali: PathLike,
    exp: PathLike,
    *,
    cmvn_opts: str = "",
    splice_opts: str = "",
    dim: Count = 40,
    mllt_iters: str = "2 4 6 12",
    num_iters: Count = 35,
    max_iter_inc: Count = 25,
    realign_iters: str = "10 20 30",
    beam: Beam = 10.0,
    boost_silence: Factor = 1.0,
    power: Fraction = 0.25,
    cluster_thresh: float = -1.0,
    context_opts: str = "",
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
) -> Path:
    """Train triphones on spliced frames, reduced by LDA and turned by MLLT.

    It stands in for Kaldi's `train_lda_mllt.sh`. It writes what `train_deltas` does, and the two
    transforms together as `exp/final.mat`.

    Parameters
    ----------
    leaves, gaussians, data, lang, ali, exp
        The model's size, the inputs, and the directory to write, as for `train_deltas`.
    splice_opts
        Options of Kaldi's `splice-feats`: `--left-context` (4) and `--right-context` (4), in
        frames.
    dim
        The dimensions that LDA keeps. Spliced frames that have fewer keep all, with a warning.
    mllt_iters
        The iterations that estimate MLLT, with spaces between them.
    num_iters
        See `train_deltas`.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    cmvn_opts
        How features are normalized, as for `train_ml`.
    max_iter_inc, realign_iters, beam, boost_silence, power
        See `train_deltas`.
    cluster_thresh, context_opts
        How the tree is built, as for `train_deltas`.
    max_skipped, cmd, executor
        See `kaldi_margin`.

    Returns
    -------
    pathlib.Path
        The file `exp/final.mdl`.

    Raises
    ------
    InputError, Error
        As for `train_deltas`.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/mono_ali"
    >>> model = km.train_lda_mllt(80, 100, *inputs, "work/lda", dim=20, num_iters=2)
    >>> km.info(model.with_name("final.mat"))  # From 9 frames of 13 MFCCs.
    {'kind': 'matrix', 'rows': 20, 'columns': 117}
    """
    shape = _Shape.parse(leaves, cluster_thresh, context_opts)
    schedule = MlSchedule(
        gaussians, num_iters, max_iter_inc, realign_iters, mllt_iters, beam, boost_silence, power
    )
    features = new_features(data, Path(ali), cmvn_opts=cmvn_opts, splice_opts=splice_opts)
    workers = Workers(nj, cmd, executor, Path(exp))
    experiment, model = _open(features, lang, ali, workers, max_skipped)
    with experiment.opened():
        em = experiment.start(schedule, model)
        full = estimate_lda(em.run_pass(LdaPass).sums, experiment.name)
        if dim > len(full):
            log.warning(
                "Spliced frames have only %d dimensions, so --dim %d is lowered to that number",
                *(len(full), dim),
            )
        em.pipeline = em.pipeline.projected(full[:dim])
        tree = _tie_states(em, experiment, shape)
        experiment.train(em, tree, (schedule, shape, dim), em.update_mllt)
        return experiment.write(em, tree, full)


@checked
def train_sat(
    leaves: Count,
    gaussians: Count,
    data: Data,
    lang: PathLike,
    ali: PathLike,
    exp: PathLike,
    *,
    fmllr_iters: str = "2 4 6 12",
    silence_weight: Fraction = 0.0,
    num_iters: Count = 35,
    max_iter_inc: Count = 25,
    realign_iters: str = "10 20 30",
    beam: Beam = 10.0,
    boost_silence: Factor = 1.0,
    power: Fraction = 0.2,
    cluster_thresh: float = -1.0,
    context_opts: str = "",
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
) -> Path:
    """Train speaker-adapted triphones: each speaker's features are transformed by fMLLR.

    It stands in for Kaldi's `train_sat.sh`. The features are made as for `ali`, whose transforms,
    if it has any, are the first. It writes what `train_deltas` does, the transforms `exp/trans.N`,
    and `exp/final.alimdl`: the model for a speaker who has no transform yet.

    Parameters
    ----------
    leaves, gaussians, data, lang, ali, exp
        The model's size, the inputs, and the directory to write, as for `train_deltas`.
    fmllr_iters
        The iterations that estimate the transforms, with spaces between them.
    silence_weight
        The weight of silence frames in that estimate, from 0 to 1.
    num_iters
        See `train_deltas`.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_iter_inc, realign_iters, beam, boost_silence, power
        See `train_deltas`.
    cluster_thresh, context_opts
        How the tree is built, as for `train_deltas`.
    max_skipped, cmd, executor
        See `kaldi_margin`.

    Returns
    -------
    pathlib.Path
        The file `exp/final.mdl`.

    Raises
    ------
    InputError, Error
        As for `train_deltas`.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> inputs = "data/train", "data/lang", "exp/tri3_ali"
    >>> model = km.train_sat(80, 100, *inputs, "work/sat", num_iters=1)
    >>> sorted(file.name for file in model.parent.glob("final.*mdl"))
    ['final.alimdl', 'final.mdl']
    """
    shape, ali = _Shape.parse(leaves, cluster_thresh, context_opts), Path(ali)
    schedule = MlSchedule(
        gaussians,
        num_iters,
        max_iter_inc,
        realign_iters,
        fmllr_iters,
        beam,
        boost_silence,
        power,
        silence_weight,
    )
    features = Features(data, Pipeline.read(ali, own_transforms(ali)))
    workers = Workers(nj, cmd, executor, Path(exp))
    experiment, model = _open(features, lang, ali, workers, max_skipped)
    features.dim = model.gmms.dim
    with experiment.opened():
        em = experiment.start(schedule, model)
        if em.pipeline.transforms is None:
            em.update_fmllr()
        tree = _tie_states(em, experiment, shape)
        experiment.train(em, tree, (schedule, shape), em.update_fmllr)
        final = experiment.write(em, tree)
        mirror(ali, experiment.exp, ["full.mat"])
        return final


def _open(
    features: Features, lang: PathLike, ali: PathLike, workers: Workers, max_skipped: float
) -> tuple[MlExperiment, GmmHmm]:
    """The experiment, and the model that made its alignments, once they are seen to fit."""
    language, model = Lang(Path(lang)), ModelDirectory(ali).gmm_hmm
    language.check_phones(Path(ali))
    topology = read_topology(language.path / "topo")
    if _moves(topology) != _moves(model.transitions.topology):
        raise InputError(
            f"{ali} was aligned with other phones or HMMs than {language.path / 'topo'} has; "
            "align with a model of this lang directory"
        )
    if sorted(phone for root in language.roots for phone in root.phones) != sorted(
        topology.entry_of
    ):
        raise InputError(f"{language.path / 'phones/roots.int'} must have each phone of topo once")
    return MlExperiment(features, language, Path(ali), workers, max_skipped), model


def _moves(topology: Topology) -> dict[int, list[list[int]]]:
    return {p: [[to for to, _ in s.transitions] for s in topology[p]] for p in topology.entry_of}


def _tie_states(em: ViterbiEm, experiment: MlExperiment, shape: _Shape) -> Tree:
    """Build a tree, and give the loop its first model and the alignments in its terms."""
    lang, old = experiment.lang, em.model.transitions
    context = Context(shape.width, shape.centre, lang.context_independent, old)
    codes = context.all_codes(em.alignments.values())
    events, sums = context.events(codes), em.run_pass(TreePass, context=context, codes=codes).sums
    questions = cluster_phones(events, sums, shape.centre, lang.phone_sets) + lang.extra_questions
    topology, builder = (
        read_topology(lang.path / "topo"),
        TreeBuilder(events, sums, shape.centre, questions),
    )
    tree, by_pdf = builder.build(lang.roots, topology, shape.leaves, shape.cluster_thresh)
    if len(by_pdf) < shape.leaves / 2:
        log.warning(
            "%s has enough speech for only %d of the %d leaves that were asked for",
            experiment.name,
            len(by_pdf),
            shape.leaves,
        )
    new, flat = tree.transition_model(topology), FlatTree.of(tree, topology)
    em.model = GmmHmm(new, _single_gaussians(by_pdf))
    em.alignments = {i: convert_alignment(a, context, flat, new) for i, a in em.alignments.items()}
    return tree


def _single_gaussians(sums: Array) -> Gmms:
    """A pdf that has no frames gets the Gaussian of them all."""
    sums = np.where(sums[:, :1] > 0, sums, sums.sum(axis=0))
    means, squares = np.hsplit(sums[:, 1:] / sums[:, :1], 2)
    variances = np.maximum(squares - means**2, VARIANCE_FLOOR)
    return Gmms(np.arange(len(sums) + 1), np.ones(len(sums)), means.copy(), variances)


def convert_alignment(
    alignment: Array, context: Context, tree: FlatTree, new: TransitionModel
) -> Array:
    """The same HMM transitions, by the new model's transition-ids."""
    old = context.transitions
    first_tids = tree.first_tids(context.windows(alignment), new)
    numbers = alignment - old.first_tid[old.state[alignment]]
    return (first_tids[np.arange(len(alignment)), old.hmm_state[alignment]] + numbers).astype(
        np.int32
    )
