"""Maximum-likelihood training of context-independent models from a flat start."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.errors import MAX_SKIPPED, InputError, Skip
from kaldi_margin._util.files import mirror, remove
from kaldi_margin._util.options import Count, Data, Factor, Fraction, checked
from kaldi_margin._util.parallel import single_threaded_blas
from kaldi_margin._util.types import PathLike
from kaldi_margin.alignment.gaps import IN_LEARNING
from kaldi_margin.data.normalization import encode_transcripts
from kaldi_margin.features.pipeline import Features, Pipeline
from kaldi_margin.features.preparation import read_lengths
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.model import read_topology
from kaldi_margin.formats.tree import write_tree
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.directory import FINAL_MDL, ModelDirectory
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.search.transitions import Topology, TransitionModel
from kaldi_margin.search.tree import PDF_CLASS, Node, Table, Tree
from kaldi_margin.training.ml.experiment import MlExperiment
from kaldi_margin.training.ml.flat_start import SAMPLE, FlatStart, Utterance
from kaldi_margin.training.ml.viterbi import MlSchedule


@checked
def train_ml(
    data: Data,
    lang: PathLike,
    exp: PathLike,
    *,
    totgauss: Count = 1000,
    num_iters: Count = 40,
    boost_silence: Factor = 1.0,
    cmvn_opts: str = "",
    delta_opts: str = "",
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
    cmd: Annotated[str | None, "CMD"] = None,
    executor: Executor | None = None,
) -> Path:
    """Train monophones or whole words from a flat start, by maximum likelihood.

    It stands in for Kaldi's `train_mono.sh`, and writes `exp/final.mdl`, `tree` and the alignments
    `ali.N.gz`. The same call goes on with a run that was cut short.

    Parameters
    ----------
    data
        The training utterances, with transcripts. See `kaldi_margin`.
    lang
        The lang directory, as from `prepare_lang`.
    exp
        The directory to write.
    totgauss
        The Gaussians to aim for, in all. Little data gives fewer.
    num_iters
        The iterations of Viterbi re-estimation. Gaussians are added in the first three quarters.
    boost_silence
        A factor on the likelihoods of silence, in aligning.
    cmvn_opts
        Options of Kaldi's `apply-cmvn`: `--norm-means` (true) and `--norm-vars` (false), written as
        in "--norm-vars=true".
    delta_opts
        Options of Kaldi's `add-deltas`: `--delta-order` (2) and `--delta-window` (2).
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_skipped, cmd, executor
        See `kaldi_margin`.

    Returns
    -------
    pathlib.Path
        The file `exp/final.mdl`.

    Raises
    ------
    InputError
        If an input or option cannot be used, or too many utterances are skipped.
    Error
        If a cluster job fails three times.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> model = km.train_ml("data/train", "data/lang", "work/mono", totgauss=100, num_iters=2)
    >>> facts = km.info(model)
    >>> facts["pdfs"], facts["dimension"]
    (62, 39)
    """
    # Alignments settle as training goes on, so they are renewed less and less often.
    realign = " ".join(str(i) for i in range(1, num_iters + 1) if i % min(1 + i // 10, 3) == 0)
    schedule = MlSchedule(
        totgauss, num_iters, max(3 * num_iters // 4, 1), realign, boost_silence=boost_silence
    )
    language = Lang(Path(lang))
    tree, transitions = _monophones_of(language)
    features = Features(data, Pipeline.of(None, cmvn_opts=cmvn_opts, delta_opts=delta_opts))
    experiment = MlExperiment(
        features, language, None, Workers(nj, cmd, executor, Path(exp)), max_skipped
    )
    with experiment.opened() as cache:
        start = FlatStart(language, tree, transitions.topology)

        def utterance(index: int) -> Utterance:
            key, cepstra, words, *_ = cache.load(index)
            return start.utterance(key, words, cepstra, features.finish(key, cepstra))

        every, spacing = range(len(cache)), max(int(cache.lengths.sum()) // SAMPLE, 1)
        rest = (utterance(index) for index in every if index % spacing)
        gap_takes = IN_LEARNING
        if all(len(cache.load(index).words) == 1 for index in every):
            # Isolated words may be cut so closely that silence would learn their outer sounds.
            gap_takes = gap_takes._replace(lasting=0.0)
        gmms = start.train([*map(utterance, every[::spacing])], rest, gap_takes)
        em = experiment.start(schedule, GmmHmm(transitions, gmms))
        experiment.train(em, tree, schedule)
        return experiment.write(em, tree)


def train_boundary_model(data: Path, lang: Path, exp: Path) -> None:
    """Write the monophones that place an aligner's boundaries.

    Viterbi training, mixtures and wide deltas all recognize better, and all blur boundaries. So
    this is only a flat start.
    """
    language, lengths = Lang(lang), read_lengths(data)
    tree, transitions = _monophones_of(language)
    features = Features(data, Pipeline.of(None, delta_opts="--delta-window=1"))
    start, strings = (
        FlatStart(language, tree, transitions.topology),
        encode_transcripts(features.data, language),
    )
    sample = []
    for key in [*strings.strings][:: max(sum(lengths.values()) // (2 * SAMPLE), 1)]:
        with contextlib.suppress(Skip):  # Other training has reported it.
            cepstra = features.normalized(key)
            sample.append(
                start.utterance(key, strings[key], cepstra, features.finish(key, cepstra))
            )
    with single_threaded_blas():
        gmms = start.train(sample)
    remove(exp / FINAL_MDL)
    features.describe_in(exp)
    _write(exp, language, tree, GmmHmm(transitions, gmms))


def pool_monophones(directory: ModelDirectory, lang: Lang, exp: Path) -> None:
    """Write monophones whose Gaussians each stand for all of a state's, in any context."""
    model = directory.gmm_hmm
    if directory.is_speaker_adapted:
        model = directory.adaptation_models.unadapted
    old, gmms, sets = model.transitions, model.gmms, defaultdict[str, list[int]](list)
    for phone in old.topology.entry_of:
        sets[lang.plain_phones[lang.phones.names[phone]]].append(phone)
    tree, transitions = _monophones(old.topology, sets.values())
    rows = np.unique(np.column_stack([old.phone, old.pdf_class, old.pdf])[1:], axis=0).tolist()
    shares = np.zeros((transitions.num_pdfs, gmms.num_pdfs))
    for phone, pdf_class, pdf in rows:
        shares[tree.pdf([phone], pdf_class), pdf] = 1
    means, squares = (
        shares
        @ np.add.reduceat(gmms.weights[:, None] * x, gmms.offsets[:-1])
        / shares.sum(1)[:, None]
        for x in (gmms.means, gmms.means**2 + gmms.variances)
    )
    pooled = Gmms(np.arange(len(means) + 1), np.ones(len(means)), means, squares - means**2)
    mirror(directory.path, exp, layout.PIPELINE)
    _write(exp, lang, tree, GmmHmm(transitions, pooled))


def _write(exp: Path, lang: Lang, tree: Tree, model: GmmHmm) -> None:
    mirror(lang.path, exp, ["phones.txt"])
    write_tree(exp / "tree", tree)
    model.write(exp / FINAL_MDL)


def _monophones_of(lang: Lang) -> tuple[Tree, TransitionModel]:
    topology = read_topology(lang.path / "topo")
    for phones in lang.phone_sets:
        if not topology.entry_of.keys() >= set(phones):
            raise InputError(f"{lang.path / 'topo'} lacks one of the phones {phones}")
    return _monophones(topology, lang.phone_sets)


def _monophones(topology: Topology, sets: Iterable[Sequence[int]]) -> tuple[Tree, TransitionModel]:
    """The phones of a set, such as a phone's forms at each place in a word, share their pdfs."""
    leaves: list[Node] = [None] * (max(topology.entry_of) + 1)
    num_pdfs = 0
    for phones in sets:
        size = 1 + max(max(state[:2]) for phone in phones for state in topology[phone])
        for phone in phones:
            leaves[phone] = Table(PDF_CLASS, list(range(num_pdfs, num_pdfs + size)))
        num_pdfs += size
    tree = Tree(1, 0, Table(0, leaves))
    return tree, tree.transition_model(topology)
