"""A phone model's errors on held-out data."""

from collections.abc import Mapping, Sequence

from kaldi_margin.base.errors import Skip
from kaldi_margin.base.threads import thread_map
from kaldi_margin.base.types import Array
from kaldi_margin.evaluation.errors import Transcripts, count_errors
from kaldi_margin.phones.decoder import PhoneDecoder, PhoneScoring
from kaldi_margin.phones.labels import Phone
from kaldi_margin.phones.model import PhoneModel
from kaldi_margin.training.selection import DevResult, array_digest


class PhoneDevSet:
    def __init__(
        self,
        features: Mapping[str, Array],
        labels: Mapping[str, Sequence[Phone]],
        scoring: PhoneScoring,
        duration_step: int,
        nj: int | None,
    ) -> None:
        self._features, self._labels, self._scoring = features, labels, scoring
        self._duration_step, self._nj = duration_step, nj
        self.references: Transcripts = {key: scoring.string(p) for key, p in labels.items()}
        self.digest = array_digest(self.references, *features.values())

    def __call__(self, model: PhoneModel, searcher: PhoneModel) -> DevResult:
        decoder = PhoneDecoder(model, self._duration_step)

        def decode(key: str) -> list[Phone]:
            emissions = decoder.emissions(self._features[key])
            try:
                return decoder(emissions)
            except Skip:
                return [Phone("", len(emissions))]

        found = dict(zip(self._labels, thread_map(decode, self._labels, self._nj), strict=True))
        hypotheses = {key: self._scoring.string(phones) for key, phones in found.items()}
        wrong, frames = sum(
            self._scoring.frame_errors(self._labels[k], p) for k, p in found.items()
        )  # type: ignore[misc]
        rate = count_errors(self.references, hypotheses)
        metrics = {
            "errors": rate.errors,
            "smoothed_errors": float(rate.errors + rate.words * wrong / frames) / 2,
            "words": rate.words,
            "frame_error_rate": float(100 * wrong / frames),
        }
        return DevResult(metrics, hypotheses)
