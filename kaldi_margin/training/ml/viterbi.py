"""Viterbi re-estimation: align, sum statistics, estimate, split, and again.

Every stage, from monophones to SAT, is this loop. They differ in their first model, and in the
transform that some iterations estimate.
"""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.ledger import digested_as
from kaldi_margin._util.parallel import progress
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.aligner import Aligner
from kaldi_margin.features.pipeline import Pipeline
from kaldi_margin.features.transforms import completed, estimate_mllt
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.formats.upgrades import ML_CHECKPOINT
from kaldi_margin.jobs.passes import PassResult
from kaldi_margin.jobs.runners import Runner
from kaldi_margin.lang.transcripts import TranscriptCompiler
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.plugin.gmms import Gmms, unpack_moments
from kaldi_margin.search.transitions import TransitionModel
from kaldi_margin.training.checkpoints import iterations_in
from kaldi_margin.training.ml.estimation import estimate_gmms, estimate_transitions, split_gmms
from kaldi_margin.training.ml.passes import AlignedPass, FmllrPass, GmmPass, MlltPass, UnadaptedPass

log = logging.getLogger(__name__)

_VERSION = 1


class MlCheckpoint(NamedTuple):
    iteration: int
    gmms: Mapping[str, Array]  # the fields of Gmms
    log_probs: Array  # [transition-ids + 1]
    random: Mapping[str, Any]  # the state of the generator that splits Gaussians
    aligned: list[int]  # utterances
    alignments: Array  # theirs, end to end
    unaligned: dict[str, str]  # by utterance, the reason
    matrix: Array | None  # final.mat
    transforms: tuple[list[str], Array] | None  # the speakers, and [speakers, dim, dim + 1]


class MlCheckpoints:
    """Only the newest is kept. `run` is a digest of all that the result depends on."""

    def __init__(self, directory: Path, run: str) -> None:
        self._directory, self._run = directory, run

    def _file(self, iteration: int) -> Path:
        return self._directory / f"{iteration}.npz"

    def write(self, checkpoint: MlCheckpoint) -> None:
        content = checkpoint._asdict() | {"run": self._run}
        file = self._file(checkpoint.iteration)
        write_record(file, ML_CHECKPOINT, _VERSION, content, is_cache=True)
        self._keep_only(checkpoint.iteration)

    def _keep_only(self, iteration: int | None) -> None:
        for other in set(iterations_in(self._directory)) - {iteration}:
            self._file(other).unlink()

    def resume(self) -> MlCheckpoint | None:
        """The one to go on from. One of another run, or a damaged one, is discarded."""
        for iteration in iterations_in(self._directory)[-1:]:
            with contextlib.suppress(InputError):
                content = read_record(self._file(iteration), ML_CHECKPOINT, _VERSION)
                if content.pop("run") == self._run:
                    return MlCheckpoint(**content)
        self._keep_only(None)
        return None


@digested_as("Schedule")
@dataclass(frozen=True)
class MlSchedule:
    """The arguments of `train_deltas` that have these names."""

    totgauss: int
    num_iters: int
    max_iter_inc: int
    realign_iters: str
    transform_iters: str = ""  # those that estimate the stage's transform
    beam: float = 10.0
    boost_silence: float = 1.0
    power: float = 0.25
    silence_weight: float = 0.0  # in a transform's statistics

    def __post_init__(self) -> None:
        for text in (self.realign_iters, self.transform_iters):
            if not all(word.isdecimal() for word in text.split()):
                raise InputError(f"expected iterations with spaces between them, found {text!r}")


class ViterbiEm:
    """A model with its features and alignments, which survive a restart."""

    def __init__(
        self,
        runner: Runner,
        speakers: Sequence[str],
        lang: Lang,
        schedule: MlSchedule,
        model: GmmHmm,
        pipeline: Pipeline,
    ) -> None:
        self._runner, self._speakers, self._lang, self._schedule = runner, speakers, lang, schedule
        self.model, self.pipeline = model, pipeline
        self.alignments: dict[int, Array] = {}
        self.unaligned: dict[str, str] = {}
        self._iteration, self._random = 0, np.random.default_rng(0)

    def run_pass(self, kind: type[AlignedPass], **fields: Any) -> PassResult:
        """On the utterances that are `given`; by default, the aligned. With none given, on all."""
        is_silence = np.isin(self.model.transitions.phone, self._lang.silence)
        work = kind(
            model=self.model,
            pipeline=self.pipeline,
            speakers=self._speakers,
            weights=np.where(is_silence, self._schedule.silence_weight, 1.0),
            **{"given": self.alignments} | fields,
        )
        return self._runner.run(work, np.array(sorted(work.given)) if work.given else None)

    def train(
        self,
        compiler: TranscriptCompiler,
        checkpoints: MlCheckpoints,
        transform: Callable[[], None] | None = None,
    ) -> None:
        """Do the schedule's iterations, or those that a checkpoint leaves."""
        schedule, num_pdfs = self._schedule, self.model.gmms.num_pdfs
        if checkpoint := checkpoints.resume():
            self._restore(checkpoint)
        growing = min(schedule.max_iter_inc, schedule.num_iters - 1)
        with progress("Training", schedule.num_iters - self._iteration) as advance:
            for iteration in range(self._iteration + 1, schedule.num_iters + 1):
                if transform and _is_among(iteration, schedule.transform_iters.split()):
                    transform()
                realigns = _is_among(iteration, schedule.realign_iters.split())
                self._reestimate(compiler if realigns else None)
                if not self.alignments:
                    return
                if iteration <= growing:
                    size = num_pdfs + (schedule.totgauss - num_pdfs) * iteration // growing
                    gmms = split_gmms(
                        self.model.gmms, self.occupancies(), size, self._random, schedule.power
                    )
                    self.model = self.model.with_parameters(gmms)
                self._iteration = iteration
                checkpoints.write(self._checkpoint())
                advance(1)

    def _reestimate(self, compiler: TranscriptCompiler | None) -> None:
        """Estimate the model from the alignments. With a compiler, make those anew first."""
        transitions, gmms, schedule = self.model.transitions, self.model.gmms, self._schedule
        if compiler is None:
            result = self.run_pass(GmmPass)
        else:
            silence = self._lang.optional_silence
            aligner = Aligner(
                compiler, transitions, self.model, silence, schedule.beam, schedule.boost_silence
            )
            result = self.run_pass(GmmPass, aligner=aligner, given={})
            self.alignments, self.unaligned = result.findings, result.skipped
        if self.alignments:
            gmms = estimate_gmms(gmms, unpack_moments(result.sums[0], gmms.dim))
            self.model = GmmHmm(estimate_transitions(transitions, self._counts()), gmms)

    def _counts(self) -> Array:
        """How often the alignments take each transition, [transition-ids + 1]."""
        counts = np.zeros(self.model.transitions.num_tids + 1)
        for alignment in self.alignments.values():
            np.add.at(counts, alignment, 1.0)
        return counts

    def occupancies(self) -> Array:
        """Each pdf's frames."""
        return np.bincount(self.model.transitions.pdf, self._counts(), self.model.gmms.num_pdfs)

    def update_mllt(self) -> None:
        gmms = self.model.gmms
        if (matrix := estimate_mllt(self.run_pass(MlltPass).sums, gmms)) is None:
            log.warning("The speech is too little or too uniform for MLLT, which is left out")
            return
        self.pipeline = self.pipeline.projected(matrix)
        self.model = self.model.with_parameters(gmms.replace(means=gmms.means @ matrix.T))

    def update_fmllr(self) -> None:
        groups: dict[str, dict[int, Array]] = {}
        for index in sorted(self.alignments):
            groups.setdefault(self._speakers[index], {})[index] = self.alignments[index]
        found = self.run_pass(FmllrPass, given={min(g): g for g in groups.values()}).findings
        transforms = dict.fromkeys(self._speakers) | {
            self._speakers[i]: t for i, t in found.items()
        }
        self.pipeline = self.pipeline.adapted(completed(transforms, self.model.gmms.dim))

    def alignment_model(self) -> GmmHmm:
        """The same Gaussians for features that have no transform yet."""
        gmms = self.model.gmms
        moments = unpack_moments(self.run_pass(UnadaptedPass).sums[0], gmms.dim)
        return self.model.with_parameters(estimate_gmms(gmms, moments, keep_all=True))

    def _checkpoint(self) -> MlCheckpoint:
        transforms = self.pipeline.transforms
        return MlCheckpoint(
            iteration=self._iteration,
            gmms=dataclasses.asdict(self.model.gmms),
            log_probs=self.model.transitions.log_probs,
            random=self._random.bit_generator.state,
            aligned=list(self.alignments),
            alignments=np.concatenate(list(self.alignments.values())),
            unaligned=self.unaligned,
            matrix=self.pipeline.matrix,
            transforms=([*transforms], np.array([*transforms.values()])) if transforms else None,
        )

    def _restore(self, saved: MlCheckpoint) -> None:
        old = self.model.transitions
        transitions = TransitionModel(old.topology, old.states, saved.log_probs)
        self.model = GmmHmm(transitions, Gmms(**saved.gmms))
        transforms = dict(zip(*saved.transforms, strict=True)) if saved.transforms else None
        self.pipeline = dataclasses.replace(
            self.pipeline, matrix=saved.matrix, transforms=transforms
        )
        ends = self._runner.corpus.lengths[saved.aligned].cumsum()
        self.alignments = dict(
            zip(saved.aligned, np.split(saved.alignments, ends[:-1]), strict=True)
        )
        self._random.bit_generator.state, self.unaligned = saved.random, saved.unaligned
        self._iteration = saved.iteration
        log.info("Going on from iteration %d", self._iteration)


def _is_among(iteration: int, numbers: Collection[str]) -> bool:
    return iteration in map(int, numbers)
