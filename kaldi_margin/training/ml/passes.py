"""The passes of ML training. The cache has features after CMVN, and each pass applies the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.alignment.aligner import Aligner
from kaldi_margin.data.cache import Cache
from kaldi_margin.features.pipeline import Pipeline
from kaldi_margin.features.transforms import (
    LdaStatistics,
    MlltStatistics,
    RowStatistics,
    estimate_fmllr,
)
from kaldi_margin.jobs.passes import Pass
from kaldi_margin.models.gmm import GmmHmm, Scorer
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.training.ml.tree_statistics import Context


@dataclass(frozen=True, eq=False, kw_only=True)
class AlignedPass(Pass):
    """`given` has the alignments."""

    model: GmmHmm
    pipeline: Pipeline
    speakers: Sequence[str]  # by utterance
    weights: Array  # by transition-id, for a transform's statistics: silence counts for less

    @property
    def scorer(self) -> Scorer:
        return self.model.scorer

    def features(self, corpus: Cache, index: int, pipeline: Pipeline | None = None) -> Array:
        normalized = corpus.load(index).features
        return (pipeline or self.pipeline)(normalized, self.speakers[index], corpus.keys[index])

    def speech(self, alignment: Array) -> Posterior:
        """Over pdfs."""
        frames, tids, weights = Posterior.of_alignment(alignment).weighted(self.weights)
        return Posterior(frames, self.model.transitions.pdf[tids], weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class GmmPass(AlignedPass):
    """With an aligner, it makes the alignments instead, and they are its findings."""

    aligner: Aligner | None = None

    def zero_sums(self, corpus: Cache) -> Array:
        return self.scorer.zero_sums()[:1]  # The empty denominator need not cross a pipe.

    def visit(self, corpus: Cache, index: int, sums: Array) -> Array | None:
        features = self.features(corpus, index)
        found = self.aligner(features, corpus.load(index).words) if self.aligner else None
        pdfs = self.model.transitions.pdf[self.given.get(index, found)]
        self.scorer.accumulate(
            self.scorer.expand(features), Posterior.of_alignment(pdfs), sums, 1e-5
        )
        return found


class UnadaptedPass(GmmPass):
    """The statistics of features without their transforms, shared out as with them."""

    def visit(self, corpus: Cache, index: int, sums: Array) -> None:
        posterior = Posterior.of_alignment(self.model.transitions.pdf[self.given[index]])
        posterior = self.scorer.by_gaussian(self.features(corpus, index), posterior)
        plain = self.features(corpus, index, self._unadapted)
        posterior.add_to(self.scorer.expand(plain), sums[0])

    @cached_property
    def _unadapted(self) -> Pipeline:
        return self.pipeline.adapted(None)


@dataclass(frozen=True, eq=False, kw_only=True)
class TreePass(AlignedPass):
    context: Context
    codes: Array  # of all events, rising

    def zero_sums(self, corpus: Cache) -> Array:
        return np.zeros((len(self.codes), 2 * self.features(corpus, min(self.given)).shape[1] + 1))

    def visit(self, corpus: Cache, index: int, sums: Array) -> None:
        x = self.features(corpus, index).astype(np.float64)
        events = self.codes.searchsorted(self.context.codes(self.given[index]))
        Posterior.of_alignment(events).add_to(np.column_stack([np.ones(len(x)), x, x * x]), sums)


class LdaPass(AlignedPass):
    def zero_sums(self, corpus: Cache) -> LdaStatistics:
        dim = self.pipeline.spliced(corpus.load(0).features).shape[1]
        return LdaStatistics.zero(self.model.gmms.num_pdfs, dim)

    def visit(self, corpus: Cache, index: int, sums: LdaStatistics) -> None:
        spliced = self.pipeline.spliced(corpus.load(index).features)
        sums.accumulate(spliced, self.speech(self.given[index]))


class MlltPass(AlignedPass):
    def zero_sums(self, corpus: Cache) -> MlltStatistics:
        return MlltStatistics.zero(self.model.gmms)

    def visit(self, corpus: Cache, index: int, sums: MlltStatistics) -> None:
        features = self.features(corpus, index)
        posterior = self.scorer.by_gaussian(features, self.speech(self.given[index]))
        sums.accumulate(features, posterior, self.model.gmms)


class FmllrPass(UnadaptedPass):
    """It visits one utterance of each speaker, and is given the alignments of them all.

    So only one speaker's statistics exist at a time. Its findings are the new transforms.
    """

    def zero_sums(self, corpus: Cache) -> None:  # type: ignore[override]
        return None

    def visit(self, corpus: Cache, index: int, sums: None) -> Array | None:  # type: ignore[override]
        statistics = RowStatistics.zero(self.model.gmms.dim)
        for own, alignment in self.given[index].items():
            posterior = self.scorer.by_gaussian(self.features(corpus, own), self.speech(alignment))
            statistics.accumulate(
                self.features(corpus, own, self._unadapted), posterior, self.model.gmms
            )
        return estimate_fmllr(statistics)
