"""Viterbi re-estimation: align, sum statistics, estimate, split, and again."""

import contextlib
import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.types import Array
from kaldi_margin.ml.alignment import Aligner
from kaldi_margin.ml.estimation import estimate_gmms, estimate_transitions, split_gmms
from kaldi_margin.models.gmm import AcousticModel, Gmms, unpack_moments
from kaldi_margin.models.posterior import Posterior
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.models.transitions import TransitionModel
from kaldi_margin.training.cache import Cache
from kaldi_margin.training.checkpoints import Checkpoint, Checkpoints, model_arrays
from kaldi_margin.training.passes import Pass
from kaldi_margin.training.runners import Runner

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ViterbiPass(Pass):
    """Sums statistics under the given alignments or, with an aligner, under new ones."""

    model: AcousticModel
    aligner: Aligner | None

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self.model.gmms)

    def zero_sums(self, corpus: Cache) -> Array:
        return self._scorer.zero_sums()[:1]  # The empty denominator need not cross a pipe.

    def visit(self, corpus: Cache, index: int, sums: Array) -> Array | None:
        utterance = corpus.load(index)
        expanded = self._scorer.expand(utterance.features)
        found = self.aligner(utterance.features, utterance.words) if self.aligner else None
        pdfs = self.model.transitions.pdf[self.given.get(index, found)]
        self._scorer.accumulate(expanded, Posterior.of_alignment(pdfs), sums)
        return found


class ViterbiEm:
    """A model and its alignments, which survive a restart from the end of any iteration."""

    def __init__(self, runner: Runner, model: AcousticModel, variance_floor: Array) -> None:
        self._runner, self.model, self._variance_floor = runner, model, variance_floor
        self._random = np.random.default_rng(0)
        self.alignments: dict[int, Array] = {}
        self.unaligned: dict[str, str] = {}
        self.iteration = 0

    def iterate(self, aligner: Aligner | None, gaussians: int) -> None:
        """Re-estimate, from new alignments if there is an aligner, and split to this size."""
        work = _ViterbiPass(
            model=self.model, aligner=aligner, given={} if aligner else self.alignments
        )
        tally = self._runner.run(work, np.array([*work.given], np.int64) if work.given else None)
        if aligner:
            self.alignments, self.unaligned = tally.findings, tally.skipped
        transitions, gmms = self.model
        gmms = estimate_gmms(gmms, unpack_moments(tally.sums[0], gmms.dim), self._variance_floor)
        counts = self.counts()
        if gaussians:
            frames = np.bincount(transitions.pdf, counts, gmms.num_pdfs)
            gmms = split_gmms(gmms, frames, gaussians, self._random)
        self.model = AcousticModel(estimate_transitions(transitions, counts), gmms)
        self.iteration += 1

    def counts(self) -> Array:
        """By transition-id."""
        counts = np.zeros(self.model.transitions.num_tids + 1)
        for alignment in self.alignments.values():
            counts += np.bincount(alignment, minlength=len(counts))
        return counts

    def save(self, checkpoints: Checkpoints, options: dict[str, Any]) -> None:
        state = {
            "log_probs": self.model.transitions.log_probs,
            "random": self._random.bit_generator.state,
            "aligned": list(self.alignments),
            "alignments": np.concatenate(list(self.alignments.values())),
            "unaligned": self.unaligned,
        }
        history: list[dict[str, Any]] = [{}] * (self.iteration + 1)
        checkpoints.write(
            Checkpoint(options, {}, model_arrays(self.model.gmms), state, history, None)
        )
        checkpoints.discard(range(self.iteration))

    def resume(self, checkpoints: Checkpoints, options: dict[str, Any], last: int) -> None:
        """Go on from a checkpoint of the same run. That of another is discarded."""
        with contextlib.suppress(InputError):
            if checkpoint := checkpoints.resume(options, {}, None, last):
                state, old = checkpoint.optimizer_state, self.model.transitions
                transitions = TransitionModel(old.topology, old.states, state["log_probs"])
                self.model = AcousticModel(transitions, Gmms(**checkpoint.model))
                ends = self._runner.corpus.lengths[state["aligned"]].cumsum()
                alignments = np.split(state["alignments"], ends[:-1])
                self.alignments = dict(zip(state["aligned"], alignments, strict=True))
                self._random.bit_generator.state, self.unaligned = (
                    state["random"],
                    state["unaligned"],
                )
                self.iteration = checkpoint.iteration
                log.info("Going on from iteration %d", self.iteration)
        checkpoints.discard(range(self.iteration + 1, 2**31))
