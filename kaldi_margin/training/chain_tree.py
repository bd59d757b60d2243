"""The tree of a chain model: phones of one state, after their left neighbour, at 30 ms a frame."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import MAX_SKIPPED, InputError, Skip
from kaldi_margin._util.files import mirror, remove, scratch_directory, write_lines
from kaldi_margin._util.options import Count, Data, Fraction, checked
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.alignment.experiment import Alignments, Experiment, write_alignments
from kaldi_margin.features.pipeline import own_transforms
from kaldi_margin.formats.lang import Lang, plain_phone_names
from kaldi_margin.formats.model import write_transitions
from kaldi_margin.formats.tree import write_tree
from kaldi_margin.models import chain
from kaldi_margin.models.directory import FINAL_MDL, SUBSAMPLING
from kaldi_margin.search.transitions import CHAIN_HMM, Topology, TransitionModel
from kaldi_margin.search.tree import FlatTree, Tree
from kaldi_margin.training.ml.tree_building import TreeBuilder, cluster_phones
from kaldi_margin.training.ml.tree_statistics import UNKNOWN

log = logging.getLogger(__name__)

_LEAVES = 900  # at five hours of speech


@checked
def make_chain_tree(
    data: Data,
    lang: PathLike,
    ali: PathLike,
    exp: PathLike,
    *,
    leaves: Count | None = None,
    word_places: bool = True,
    max_skipped: Fraction = MAX_SKIPPED,
    nj: Count | None = None,
) -> Path:
    """Build the tree for lattice-free training, as Kaldi's `chain/build_tree.sh` does.

    A frame lasts 30 ms. A phone has one pdf for its first frame and one for the rest, and both
    depend on the phone before it. `exp` gets the `tree`, its transitions as `final.mdl`, and the
    alignments in its terms. `mkgraph`, `train_chain` and `SequenceLoss` take it.

    Parameters
    ----------
    data
        The training utterances. See `kaldi_margin`.
    lang
        The lang directory of `ali`.
    ali
        A GMM's alignments of `data`, as from `align`.
    exp
        The directory to write. It must not be `ali`.
    leaves
        The pdfs to aim for. The default is 900 at five hours of speech, and grows as their root.
    word_places
        Whether the tree may ask for a phone's place in its word, if `lang` marks that. It gives
        fewer errors, but the competitors then take over twice as long to sum.
    nj
        See `kaldi_margin`.

    Other Parameters
    ----------------
    max_skipped
        See `kaldi_margin`.

    Returns
    -------
    pathlib.Path
        The directory `exp`.

    Raises
    ------
    InputError
        If an input cannot be used, or too many utterances are skipped.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> tree = km.make_chain_tree("data/train", "data/lang", "exp/mono_ali", "work/tree")
    >>> km.info(tree / "tree")["context_width"]
    2
    """
    exp, experiment = Path(exp), Experiment(data, lang, ali, own_transforms(Path(ali)))
    if exp.resolve() == experiment.path.resolve():
        raise InputError(f"{exp} holds the inputs, which the tree would overwrite")
    language, old = experiment.lang, experiment.directory.gmm_hmm.transitions
    language.check_model(old, experiment.path)
    with exclusive(exp, layout.CHAIN_TREE), scratch_directory(exp) as scratch:
        alignments, speakers = (
            Alignments(experiment.path, old, scratch),
            experiment.features.data.speakers,
        )

        def read(key: str, frames: Array) -> tuple[Array, Array]:
            events = _events(alignments.get(key, len(frames)), old)
            middles = chain.SUBSAMPLING * np.arange(len(events)) + chain.SUBSAMPLING // 2
            return events, frames[middles.clip(max=len(frames) - 1)]

        matrices, events = experiment.inputs.matrices(list(speakers)), dict[str, Array]()
        sums = _Sums(max(old.topology.entry_of) + 1, language.context_independent)
        for key, (events[key], frames) in matrices.map("Reading", read, nj, max_skipped):
            sums.add(events[key], frames)
        seconds = (
            sum(map(len, events.values())) * chain.SUBSAMPLING * experiment.features.frame_shift
        )
        topology = Topology((CHAIN_HMM,), dict.fromkeys(old.topology.entry_of, 0))
        tree = _grow(
            *sums.result(), language, topology, leaves or _leaves_for(seconds / 3600), word_places
        )
        transitions = _transitions(tree, topology)
        flat = FlatTree.of(tree, topology)
        converted = {  # In the topology, a phone's self-loop comes first.
            key: flat.first_tids(own[:, :2].copy(), transitions)[:, 0] + 1 - own[:, 2]
            for key, own in events.items()
        }
        remove(exp / FINAL_MDL)
        write_tree(exp / "tree", tree)
        write_lines(exp / SUBSAMPLING, [str(chain.SUBSAMPLING)])
        mirror(language.path, exp, ["phones.txt"])
        mirror(experiment.path, exp, ["mfcc.conf"])
        write_alignments(exp, speakers, converted, None, nj)
        write_transitions(exp / FINAL_MDL, transitions)
    log.info("%s: %d pdfs", exp, transitions.num_pdfs)
    return exp


def _leaves_for(hours: float) -> int:
    return round(min(_LEAVES * (hours / 5) ** 0.5, 5 * _LEAVES))


def _events(alignment: Array, transitions: TransitionModel) -> Array:
    """[slower frames, 3]: the phone before, the phone, and 0 at its first frame or else 1."""
    starts, rows = transitions.phone_starts(alignment), -(-len(alignment) // chain.SUBSAMPLING)
    phones, counts = transitions.phone[alignment[starts]], np.arange(len(starts))
    if not 0 < len(phones) <= rows:
        raise Skip("more phones than frames of 30 ms")
    # A phone that would get no frame takes one from its neighbours.
    slack = np.maximum.accumulate(np.rint(starts / chain.SUBSAMPLING).astype(int) - counts)
    firsts = slack.clip(max=rows - len(phones)) + counts
    pairs = np.column_stack([np.append(0, phones[:-1]), phones, np.ones_like(phones)])
    events = pairs.repeat(np.diff(firsts, append=rows), axis=0).astype(np.int32)
    events[firsts, 2] = 0
    return events


class _Sums:
    """Of 1, x and x squared, by event. Only the events that occur take room."""

    def __init__(self, size: int, independent: Sequence[int]) -> None:
        self._shape, self._independent = (size + 1, size + 1, 3), independent
        self._by_code: dict[int, Array] = {}

    def add(self, events: Array, frames: Array) -> None:
        left = np.where(np.isin(events[:, 1], self._independent), UNKNOWN, events[:, 0])
        every = np.ravel_multi_index((left + 1, *(events[:, 1:].T + 1)), self._shape)
        codes, places = np.unique(every, return_inverse=True)
        sums = np.zeros((len(codes), 2 * frames.shape[1] + 1))
        np.add.at(sums, places, np.column_stack([np.ones(len(frames)), frames, frames**2]))
        for code, own in zip(codes.tolist(), sums, strict=True):
            self._by_code[code] = self._by_code.get(code, 0) + own

    def result(self) -> tuple[Array, Array]:
        codes = sorted(self._by_code)
        events = np.column_stack(np.unravel_index(codes, self._shape)) - 1
        return events, np.array([self._by_code[code] for code in codes])


def _grow(
    events: Array, sums: Array, lang: Lang, topology: Topology, leaves: int, word_places: bool
) -> Tree:
    plain = plain_phone_names(lang.phones)

    def asks_for_place(question: Sequence[int]) -> bool:
        return bool({plain[p] for p in question} & {plain[p] for p in plain.keys() - question})

    questions = cluster_phones(events, sums, 1, lang.phone_sets)
    questions += (own for own in lang.extra_questions if word_places or not asks_for_place(own))
    # A phone's first frame must have a pdf of its own, or a repeated phone would be a long one.
    roots = [root._replace(shared=False) for root in lang.roots]
    return TreeBuilder(events, sums, 1, questions).build(roots, topology, leaves, 0.0)[0]


def _transitions(tree: Tree, topology: Topology) -> TransitionModel:
    """With only the pairs of pdfs that some context has."""
    phones = list(topology.entry_of)
    states = {
        (phone, 0, tree.pdf((left, phone), 0), tree.pdf((left, phone), 1))
        for phone in phones
        for left in (0, *phones)
    }
    return TransitionModel(topology, np.array(sorted(states), np.int32))
