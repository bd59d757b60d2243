"""Maximum-likelihood training of context-independent models from a flat start."""

import logging
import zlib
from collections import ChainMap
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.files import exclusive, mirror
from kaldi_margin.base.forks import fork_map
from kaldi_margin.base.progress import progress
from kaldi_margin.base.skips import MAX_SKIPPED, report_skips
from kaldi_margin.base.spool import Spool
from kaldi_margin.base.threads import interruptible
from kaldi_margin.base.types import Array, PathLike
from kaldi_margin.data.features import Features
from kaldi_margin.data.pipeline import Pipeline
from kaldi_margin.data.utterances import map_utterances, split_by_speaker
from kaldi_margin.graphs.compiler import Compiler
from kaldi_margin.kaldi.lang import Lang, Strings
from kaldi_margin.kaldi.model import write_model
from kaldi_margin.kaldi.tables import alignment_bytes, job_archives
from kaldi_margin.kaldi.topology import read_topology
from kaldi_margin.kaldi.tree import write_tree
from kaldi_margin.ml.alignment import Aligner
from kaldi_margin.ml.estimation import estimate_gmms, estimate_transitions, split_gmms
from kaldi_margin.models.gmm import AcousticModel, Gmms, unpack_moments
from kaldi_margin.models.posterior import Posterior
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.models.transitions import NO_PDF, Topology, TransitionModel
from kaldi_margin.models.tree import PDF_CLASS, Node, Table, Tree
from kaldi_margin.plugin.options import Option

log = logging.getLogger(__name__)

_BEAM = 10.0
_VARIANCE_FLOOR = 0.01  # of the data's variance
_SHARES = 16  # Fixed, so that the model does not depend on the number of cores.


def train_ml(
    data: object,
    lang: PathLike,
    exp: PathLike,
    *,
    totgauss: int = 1000,
    num_iters: int = 40,
    boost_silence: float = 1.0,
    cmvn_opts: str = "",
    delta_opts: str = "",
    max_skipped: float = MAX_SKIPPED,
    nj: int | None = None,
) -> Path:
    """Train monophones or whole words by Viterbi re-estimation, and return EXP/final.mdl."""
    exp, language = Path(exp), Lang(lang)
    Option("totgauss", int, low=1).parse(totgauss)
    Option("num_iters", int, low=1).parse(num_iters)
    tree, transitions = _monophones(read_topology(language.path / "topo"), language)
    with exclusive(exp):
        options = {"cmvn_opts": f"{cmvn_opts}\n"}
        options |= {"delta_opts": f"{delta_opts}\n"} if delta_opts else {}
        features = Features(data, Pipeline(options))
        trainer = _Trainer(features, language, Spool(exp), max_skipped, nj)
        graph = Compiler(language, tree, transitions).transcript_graph(trainer.strings.vocabulary)
        model = AcousticModel(transitions, trainer.flat_start(tree, transitions.topology))
        random, growing = np.random.default_rng(0), max(3 * num_iters // 4, 1)
        with progress("Training", num_iters) as advance:
            for iteration in range(1, num_iters + 1):
                aligner = None
                # Alignments settle as training goes on, so they are renewed less and less often.
                if iteration % min(1 + iteration // 10, 3) == 0:
                    aligner = Aligner(graph, model, language, _BEAM, boost_silence)
                model, frames = trainer.reestimate(model, aligner)
                if iteration <= growing and iteration < num_iters:
                    size = len(frames) + (totgauss - len(frames)) * iteration // growing
                    model = model._replace(gmms=split_gmms(model.gmms, frames, size, random))
                advance(1)
        trainer.report(frames, transitions)

        (exp / "final.mdl").unlink(missing_ok=True)
        features.describe_in(exp)
        mirror(language.path, exp, ["phones.txt"])
        write_tree(exp / "tree", tree)
        jobs = split_by_speaker(features.data.speakers, nj)
        with job_archives(exp, "ali.{}.gz", jobs) as add:
            for key in (key for job in jobs for key in job if key in trainer.alignments):
                add(key, alignment_bytes(trainer.alignments[key]))
        write_model(exp / "final.mdl", model)
    log.info("%s: %d pdfs, %d Gaussians", exp, model.gmms.num_pdfs, len(model.gmms.weights))
    return exp / "final.mdl"


def _monophones(topology: Topology, lang: Lang) -> tuple[Tree, TransitionModel]:
    """The phones of a set, such as a phone's forms at each place in a word, share their pdfs."""
    leaves: list[Node] = [None] * (max(topology.entry_of) + 1)
    states, num_pdfs = [], 0
    for phones in lang.phone_sets:
        if not topology.entry_of.keys() >= set(phones):
            raise InputError(f"{lang.path / 'topo'} lacks one of the phones {phones}")
        size = 1 + max(max(state[:2]) for phone in phones for state in topology[phone])
        for phone in phones:
            leaves[phone] = Table(PDF_CLASS, list(range(num_pdfs, num_pdfs + size)))
            states += [
                (phone, index, num_pdfs + forward, num_pdfs + loop)
                for index, (forward, loop, _) in enumerate(topology[phone])
                if forward != NO_PDF
            ]
        num_pdfs += size
    return Tree(1, 0, Table(0, leaves)), TransitionModel(
        topology, np.array(sorted(states), np.int32)
    )


class _Trainer:
    def __init__(
        self, features: Features, lang: Lang, spool: Spool, max_skipped: float, nj: int | None
    ) -> None:
        self._lang, self._features, self._nj = lang, spool, nj
        self._name, self._max_skipped = features.data.name, max_skipped
        self.strings: Strings = lang.encode(features.data)
        self.alignments: dict[str, Array] = {}
        self._unaligned: dict[str, str] = {}

        def read(key: str) -> Array:
            _ = self.strings[key]
            return features(key)

        keys, sums, count = list(features.data.speakers), np.zeros(()), 0
        for key, matrix in map_utterances("Reading", read, keys, self._name, max_skipped, nj):
            spool.add(key, matrix)
            sums = sums + np.array([matrix, matrix**2]).sum(axis=1, dtype=np.float64)
            count += len(matrix)
        self._mean = sums[0] / count
        self._variance = np.maximum(sums[1] / count - self._mean**2, 1e-10)

    def flat_start(self, tree: Tree, topology: Topology) -> Gmms:
        """One Gaussian a pdf, from dividing each utterance evenly among its HMM states."""
        pdfs_of = {
            phone: [tree.pdf([phone], s.forward_class) for s in topology[phone] if s[0] != NO_PDF]
            for phones in self._lang.phone_sets
            for phone in phones
        }
        size = 1 + max(
            tree.pdf([phone], max(s[:2])) or 0 for phone in pdfs_of for s in topology[phone]
        )
        means, variances = np.tile(self._mean, (size, 1)), np.tile(self._variance, (size, 1))
        flat = Gmms(np.arange(size + 1), np.ones(size), means, variances)
        scorer, spellings = Scorer(flat), self._lang.pronunciations
        sums = scorer.zero_sums()
        for key, features in self._features.items():
            choice = zlib.crc32(key.encode())  # Spreads the utterances over the pronunciations.
            phones = [
                phone
                for word in (0, *self.strings[key].tolist(), 0)
                if (variants := spellings.get(word))
                for phone in variants[choice % len(variants)]
            ]
            pdfs = np.array([pdf for phone in phones for pdf in pdfs_of[phone]], np.int32)
            if len(pdfs):
                even = pdfs[np.arange(len(features)) * len(pdfs) // len(features)]
                scorer.accumulate(scorer.expand(features), Posterior.of_alignment(even), sums)
        return self._estimate(flat, sums)

    def _estimate(self, old: Gmms, sums: Array) -> Gmms:
        return estimate_gmms(
            old, unpack_moments(sums[0], old.dim), _VARIANCE_FLOOR * self._variance
        )

    def reestimate(
        self, model: AcousticModel, aligner: Aligner | None
    ) -> tuple[AcousticModel, Array]:
        """The next model and each pdf's frames, from new alignments if there is an aligner."""
        scorer, transitions = Scorer(model.gmms), model.transitions

        def accumulate(keys: Sequence[str]) -> tuple[Array, dict[str, Array], dict[str, str]]:
            aligned: dict[str, Array] = {}
            sums, unaligned = scorer.zero_sums(), {}
            alignments = aligned if aligner else self.alignments
            for key in interruptible(keys):
                expanded = scorer.expand(self._features[key])
                try:
                    if aligner:
                        aligned[key] = aligner(expanded, self.strings[key])
                except Skip as skip:
                    unaligned[key] = str(skip)
                if key in alignments:
                    scorer.accumulate(
                        expanded, Posterior.of_alignment(transitions.pdf[alignments[key]]), sums
                    )
            return sums[:1], aligned, unaligned  # The empty denominator need not cross a pipe.

        keys = list(self._features)
        shares = [keys[first::_SHARES] for first in range(_SHARES)]
        parts, aligned, unaligned = zip(*fork_map(accumulate, shares, self._nj), strict=True)
        if aligner:
            self.alignments, self._unaligned = dict(ChainMap(*aligned)), dict(ChainMap(*unaligned))
        if not self.alignments:
            report_skips(self._unaligned, len(keys), self._name, self._max_skipped)
        counts = np.zeros(transitions.num_tids + 1)
        for alignment in self.alignments.values():
            counts += np.bincount(alignment, minlength=len(counts))
        frames = np.bincount(transitions.pdf, counts, model.gmms.num_pdfs)
        gmms = self._estimate(model.gmms, sum(parts, np.zeros(())))
        return AcousticModel(estimate_transitions(transitions, counts), gmms), frames

    def report(self, frames: Array, transitions: TransitionModel) -> None:
        report_skips(self._unaligned, len(self._features), self._name, self._max_skipped)
        if unseen := self._lang.unseen_phones(transitions, frames):
            log.warning("%s: %s", self._name, unseen)
