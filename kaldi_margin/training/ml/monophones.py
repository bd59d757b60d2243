"""Maximum-likelihood training of context-independent models from a flat start."""

from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated

from kaldi_margin._util.errors import MAX_SKIPPED, InputError
from kaldi_margin._util.options import Count, Data, Factor, Fraction, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.features.pipeline import Features, Pipeline
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.model import read_topology
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.search.transitions import Topology, TransitionModel
from kaldi_margin.search.tree import PDF_CLASS, Node, Table, Tree
from kaldi_margin.training.ml.experiment import MlExperiment
from kaldi_margin.training.ml.flat_start import flat_start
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
    tree, transitions = _monophones(read_topology(language.path / "topo"), language)
    features = Features(data, Pipeline.of(None, cmvn_opts=cmvn_opts, delta_opts=delta_opts))
    experiment = MlExperiment(
        features, language, None, Workers(nj, cmd, executor, Path(exp)), max_skipped
    )
    with experiment.opened() as cache:
        gmms = flat_start(cache, features.finish, language, tree, transitions.topology)
        em = experiment.start(schedule, GmmHmm(transitions, gmms))
        experiment.train(em, tree, schedule)
        return experiment.write(em, tree)


def _monophones(topology: Topology, lang: Lang) -> tuple[Tree, TransitionModel]:
    """The phones of a set, such as a phone's forms at each place in a word, share their pdfs."""
    leaves: list[Node] = [None] * (max(topology.entry_of) + 1)
    num_pdfs = 0
    for phones in lang.phone_sets:
        if not topology.entry_of.keys() >= set(phones):
            raise InputError(f"{lang.path / 'topo'} lacks one of the phones {phones}")
        size = 1 + max(max(state[:2]) for phone in phones for state in topology[phone])
        for phone in phones:
            leaves[phone] = Table(PDF_CLASS, list(range(num_pdfs, num_pdfs + size)))
        num_pdfs += size
    tree = Tree(1, 0, Table(0, leaves))
    return tree, tree.transition_model(topology)
