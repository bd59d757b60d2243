"""Margin training of an aligner's monophones on corrected boundaries.

The reference is the corrected alignment. Its competitors are the other alignments of the same
phones, and each must lose by a margin that grows with its wrongly labelled frames: the loss of Sha
and Saul, Comparison of Large Margin Training to Other Discriminative Methods.
"""

import contextlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_margin._util.errors import Skip, report_skips
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.boundaries import StateString, place_boundaries, spectral_change
from kaldi_margin.alignment.corrections import Correction
from kaldi_margin.alignment.excerpts import excerpts_of
from kaldi_margin.alignment.gaps import FOR_BOUNDARIES
from kaldi_margin.alignment.listeners import Listener
from kaldi_margin.data.cache import Cache, Example
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.features.pipeline import Features
from kaldi_margin.formats.lang import Lang
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.objectives.corpus import WordCorpus
from kaldi_margin.objectives.spaces import WordSpaceConfig, choose_pruning
from kaldi_margin.search.dag import END, START, Dag
from kaldi_margin.search.lattice import Lattice, make_lattice
from kaldi_margin.search.loglikes import Loglikes, score_cells
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.training.fit import Setup, fit
from kaldi_margin.training.method import choose_method
from kaldi_margin.training.trainer import CriterionTrainer

_OPTIONS = {
    "competitors": "lattice",
    "boost": 1.5,
    "pull": 5.0,
    "num_iters": 6,
    "batch_size": 16,
}
_OUTLIER, _PRIOR = 4.0, 10.0  # frames of error; the boundaries with none that each phone is given
_NO_PATH_HAS_THESE = np.ones(1, np.int32)  # As the reference's words, they make every path wrong.
_OTHER_PHONE = -1e3  # the score of a state at a frame that is another phone's


def train_boundaries(
    model: ModelDirectory,
    features: Features,
    corrections: Mapping[str, Correction],
    lang: Lang,
    exp: Path,
    max_skipped: float,
    nj: int | None,
) -> Path:
    """Train in `exp`, and return the file of the new model."""
    seed, method = model.gmm_hmm, choose_method("large-margin", None, _OPTIONS)
    data, cepstra = _corrected_stretches(features, corrections)

    def example(name: str, _: object) -> Example:
        frames = data.features(name)
        loglikes = seed.loglikes(frames)
        states = reference_states(corrections[name], model.transitions, loglikes)
        reference = states.tids[states.path].astype(np.int32)
        change = spectral_change(cepstra.features(name))
        cost = -float(change[corrections[name].starts[1:]].sum())
        lattice = alignment_lattice(states, change)
        return Example(name, frames, _NO_PATH_HAS_THESE, reference, cost, lattice)

    def prepare(directory: Path) -> Setup:
        cache = Cache.make(directory, "", data, example, nj)
        report_skips(cache.skipped, len(corrections), data.name, max_skipped)
        pruning = choose_pruning(method.settings, math.inf, GmmHmm)
        config = WordSpaceConfig(model.transitions, lang.silence, None, method.settings, pruning)
        corpus = WordCorpus(config, cache.keys, cache.lengths, cache.load)
        return Setup(CriterionTrainer(seed, method, corpus, workers, inputs={}), lambda exp: None)

    workers = Workers(nj, directory=exp)
    return fit(GmmHmm, prepare, workers).model


def fit_offsets(
    model: ModelDirectory, features: Features, corrections: Mapping[str, Correction], lang: Lang
) -> Array:
    """The frames by which the corrected start and end of each phone lie later, [phones, 2].

    A convention need not lie where the sound changes, and then no Gaussian can learn it.
    """
    data, cepstra = _corrected_stretches(features, corrections)
    listen = Listener(model, model.transitions, lang.optional_silence)
    pairs, errors = list[tuple[int, int]](), list[float]()
    for name, correction in corrections.items():
        with contextlib.suppress(Skip):  # Training has reported it.
            loglikes = model.model.loglikes(data.features(name))
            states = reference_states(correction, model.transitions, loglikes)
            change = spectral_change(cepstra.features(name))
            found = place_boundaries(states, listen(loglikes, FOR_BOUNDARIES), change)
            if len(found) == len(starts := correction.starts) + 1:
                pairs += itertools.pairwise(correction.phones[starts].tolist())
                errors += (starts - found[:-1])[1:].clip(-_OUTLIER, _OUTLIER).tolist()
    names = [lang.phones.names.get(at, "") for at in range(max(lang.phones.names) + 1)]
    _, plain = np.unique([lang.plain_phones.get(name, "") for name in names], return_inverse=True)
    columns: Array = 2 * plain[np.array(pairs, np.int64).reshape(-1, 2)] + [1, 0]
    size = 2 * plain.max() + 2
    gram, sums = _PRIOR * np.eye(size), np.zeros(size)
    np.add.at(gram, (columns[:, :, None], columns[:, None]), 1)
    np.add.at(sums, columns, np.array(errors)[:, None])
    return np.linalg.solve(gram, sums).reshape(-1, 2)[plain]


def _corrected_stretches(
    features: Features, corrections: Mapping[str, Correction]
) -> tuple[DataSet, DataSet]:
    """With the model's features, and with the raw ones."""
    excerpts = {name: correction.excerpt for name, correction in corrections.items()}
    finished, shift = replace(features.data, features=features), features.frame_shift
    return excerpts_of(finished, excerpts, shift), excerpts_of(features.data, excerpts, shift)


def reference_states(
    correction: Correction, transitions: TransitionModel, loglikes: Loglikes
) -> StateString:
    """The corrected phones, each divided among its states as the monophones see fit."""
    lengths = np.diff(np.r_[correction.starts, len(correction.phones)])
    own = [
        transitions.first_tid[transitions.states[:, 0] == phone]
        for phone in correction.phones[correction.starts]
    ]
    # A phone that is shorter than its states gets as many as it has frames.
    own = [
        tids[np.linspace(0, len(tids), min(len(tids), n) + 1)[:-1].astype(int)]
        for tids, n in zip(own, lengths, strict=True)
    ]
    sizes = np.array([*map(len, own)])
    owner_of_frame = np.arange(len(own)).repeat(lengths)
    within = np.arange(lengths.sum()) - correction.starts[owner_of_frame]
    even = (sizes.cumsum() - sizes)[owner_of_frame] + within * (sizes / lengths)[owner_of_frame]
    states = StateString(np.concatenate(own), np.arange(len(own)).repeat(sizes), even.astype(int))
    trellis = states.trellis()
    scores = score_cells(loglikes, transitions.pdf[states.tids][trellis.states])
    is_own = states.owners[trellis.states] == owner_of_frame[:, None]
    if (
        posteriors := trellis.posteriors(
            np.where(is_own, GmmHmm.scales.acoustic * scores, _OTHER_PHONE)
        )
    ) is None:
        raise Skip("corrected phones that do not fit its frames")
    ends = np.bincount(trellis.states.ravel(), posteriors.ravel()).cumsum()
    return states._replace(path=ends.searchsorted(np.arange(len(even)) + 0.5))


def alignment_lattice(states: StateString, change: Array) -> Lattice:
    """All alignments of the states near their path. A boundary gains its frame's `change`."""
    trellis = states.trellis()
    cells, (frames, width) = trellis.states, trellis.states.shape
    nodes = 2 + np.arange(cells.size).reshape(cells.shape)  # after the cell's frame
    nodes[-1, -1] = END
    sources, targets, tids = [np.array([START])], [nodes[0, :1]], [states.tids[:1]]
    costs = [np.zeros(1)]
    for step in (0, 1):
        columns = cells[1:] - step - trellis.firsts[:-1, None]
        rows, own = np.nonzero((columns >= 0) & (columns < width))
        sources.append(nodes[rows, columns[rows, own]])
        targets.append(nodes[rows + 1, own])
        tids.append(states.tids[entered := cells[rows + 1, own]])
        costs.append(-change[rows + 1] * (states.owners[entered] != states.owners[entered - step]))
    first, second, labels = (np.concatenate(x).astype(np.int32) for x in (sources, targets, tids))
    offsets, zeros = np.arange(len(labels) + 1, dtype=np.int32), np.zeros(len(labels), np.float32)
    dag = Dag(first, second, 2 + frames * width)
    return make_lattice(
        dag, zeros.astype(np.int32), np.concatenate(costs, dtype=np.float32), zeros, offsets, labels
    )
