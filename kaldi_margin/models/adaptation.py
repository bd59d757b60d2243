"""Finding the fMLLR transforms of new speakers, for a speaker-adapted model."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from kaldi_margin._util.parallel import single_threaded_blas
from kaldi_margin._util.types import Array
from kaldi_margin.features.matrices import Matrices, MatrixPass
from kaldi_margin.features.pipeline import Features, transformed
from kaldi_margin.features.transforms import (
    RowStatistics,
    completed,
    estimate_fmllr,
    note_unadapted,
)
from kaldi_margin.formats.lang import Strings
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.model import AcousticModel
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.search.transitions import TransitionModel

log = logging.getLogger(__name__)


class AdaptationModels(NamedTuple):
    unadapted: GmmHmm  # for a first look at features that have no transform yet
    adapted: GmmHmm  # the density under which a transform makes the features most likely


class Recognizer(Protocol):
    """An aligner or a decoder."""

    def posterior(self, features: Array, words: Array | None) -> Posterior:
        """What was said and when, as weights on transition-ids. `words` is any transcript."""


def adapt(
    features: Features,
    models: AdaptationModels,
    recognizer: Callable[[TransitionModel, AcousticModel], Recognizer],
    workers: Workers,
    *,
    transcripts: Strings | None = None,
    silence: Sequence[int],
    silence_weight: float,
    rounds: int,
) -> None:
    """Give `features` a transform for each speaker.

    The first round recognizes with the unadapted model, and any later one with the adapted model,
    on the transforms so far.
    """
    log.info("Estimating fMLLR transforms for the speakers of %s", features.data.name)
    transitions, gmms = models.adapted.transitions, models.adapted.gmms
    speakers = features.data.speakers
    weights = np.where(np.isin(transitions.phone, silence), silence_weight, 1.0)
    features.pipeline, transforms = features.pipeline.adapted(None), dict[str, Array]()
    matrices = Matrices.of(features, sorted(speakers, key=speakers.__getitem__))
    for current in [models.unadapted, *[models.adapted] * (rounds - 1)]:
        # Kaldi's alignment model has the same Gaussians, so its shares of a frame carry over.
        is_twin = np.array_equal(current.gmms.offsets, gmms.offsets)
        work = _FmllrStatisticsPass(
            recognizer=recognizer(current.transitions, current),
            sharer=current if is_twin else models.adapted,
            gmms=gmms,
            pdf_of=transitions.pdf,
            weights=weights,
            speakers=dict(speakers),
            transforms=transforms,
        )
        found: dict[str, Array | None] = dict.fromkeys(sorted(set(speakers.values())))
        pending = _BySpeaker({})
        # Whatever comes next meets the same utterances, and reports those that it skips.
        with single_threaded_blas():  # Its rounding must not depend on where the pass runs.
            for result in matrices.results("Adapting", work, workers, transcripts):
                if result.sums:
                    pending += result.sums
                # Speakers come in order, so all but the last are complete.
                for speaker in list(pending.statistics)[:-1]:
                    found[speaker] = estimate_fmllr(pending.statistics.pop(speaker))
            found |= {name: estimate_fmllr(sums) for name, sums in pending.statistics.items()}
        transforms = completed(found, gmms.dim)
    features.pipeline = features.pipeline.adapted(transforms)
    note_unadapted(transforms, features.data.name)


@dataclass
class _BySpeaker:
    statistics: dict[str, RowStatistics]

    def __iadd__(self, other: Self) -> Self:
        for speaker, sums in other.statistics.items():
            if speaker in self.statistics:
                self.statistics[speaker] += sums
            else:
                self.statistics[speaker] = sums
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class _FmllrStatisticsPass(MatrixPass):
    """Its matrices are the features without any transform."""

    recognizer: Recognizer
    sharer: GmmHmm  # divides a pdf's weight among its Gaussians
    gmms: Gmms
    pdf_of: Array  # [transition-ids + 1]
    weights: Array  # [transition-ids + 1]: silence counts for less
    speakers: Mapping[str, str]
    transforms: Mapping[str, Array]  # from the round before; empty in the first

    def zero_sums(self, corpus: Matrices) -> _BySpeaker:
        return _BySpeaker({})

    def process(self, key: str, matrix: Array, words: Array | None, sums: _BySpeaker) -> None:
        speaker, adapted = self.speakers[key], matrix
        if self.transforms:
            adapted = transformed(matrix, self.transforms[speaker], "a transform")
        posterior = self.recognizer.posterior(adapted, words).weighted(self.weights)
        posterior = posterior.by_pdf(len(matrix), self.pdf_of, False, False)
        if speaker not in sums.statistics:
            sums.statistics[speaker] = RowStatistics.zero(self.gmms.dim)
        shares = self.sharer.scorer.by_gaussian(adapted, posterior)
        sums.statistics[speaker].accumulate(matrix, shares, self.gmms)
