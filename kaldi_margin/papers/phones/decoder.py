"""Recognizing phones, a phone model's errors on held-out data, and the weights that lessen them."""

import functools
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.parallel import thread_map
from kaldi_margin._util.spool import Spool
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.decoding.edits import edit_distance
from kaldi_margin.decoding.scoring import DevResult, count_errors
from kaldi_margin.features.pipeline import (
    Features,
    Pipeline,
    own_transforms,
    warn_of_missing_transforms,
)
from kaldi_margin.formats.records import digest
from kaldi_margin.papers.phones.labels import Phone
from kaldi_margin.papers.phones.model import AS_IT_IS, PhoneModel, QuadraticScorer, Weights
from kaldi_margin.papers.phones.segmental import make_trellis
from kaldi_margin.training.fit import DevSet

log = logging.getLogger(__name__)

_TUNING_FRAMES = 150_000  # More would take longer than an epoch, and change little.


class PhoneDecoder:
    def __init__(self, model: PhoneModel, duration_step: int) -> None:
        self._model, self._scorer = model, QuadraticScorer(model)
        self._step = duration_step

    def emissions(self, features: Array) -> Array:
        return self._scorer.emissions(self._scorer.gaussians(self._scorer.expand(features)))

    def __call__(self, emissions: Array) -> list[Phone]:
        model = self._model
        best = make_trellis(model, emissions, step=self._step).search(soft=False)
        if best.value == -np.inf:
            raise Skip("fewer frames than a phone has states")
        _, lengths, indices = model.phone_segments(best.segments)
        phones: list[Phone] = []
        for length, index in zip(lengths.tolist(), indices.tolist(), strict=True):
            name = model.phones[index]
            # A long silence is decoded as several.
            joined = (
                phones.pop().length if phones and name == phones[-1].name in model.silence else 0
            )
            phones.append(Phone(name, joined + length))
        return phones


class PhoneScoring:
    """Phones become classes by the scoring map. Strings leave out the classes of silence."""

    def __init__(self, scoring_map: Mapping[str, str], silence: Sequence[str]) -> None:
        self._map = scoring_map
        self._silent = {"", *(scoring_map.get(name, name) for name in silence)}

    def _classes(self, phones: Sequence[Phone]) -> list[str]:
        return [self._map.get(phone.name, phone.name) for phone in phones]

    def string(self, phones: Sequence[Phone]) -> list[str]:
        return [name for name in self._classes(phones) if name not in self._silent]

    def frame_errors(self, reference: Sequence[Phone], found: Sequence[Phone]) -> Array:
        """(wrong frames, frames)."""
        right, ours = (
            np.repeat(self._classes(p), [q.length for q in p]) for p in (reference, found)
        )
        return np.array([(right != ours).sum(), len(right)])


class Effort(NamedTuple):
    decodes: int
    step: Weights  # the first that is tried: a factor, and a sum


# A likelihood's weights are far from the best. Training keeps them near it.
THOROUGH, BRIEF = Effort(40, Weights(3.0, 10.0)), Effort(8, Weights(1.35, 4.0))


def check_dev(dev: object, dev_ali: PathLike | None) -> None:
    if (dev is None) != (dev_ali is None):
        raise InputError("--dev and --dev-ali go together: dev is scored against those labels")


def open_dev(
    dev: object, dev_ali: Path, transform_dir: PathLike | None, system: Path, dim: int | None
) -> Features:
    """Dev's features, made as those of the directory `system` are."""
    transforms = transform_dir or own_transforms(dev_ali)
    if not transforms and own_transforms(system):
        raise InputError(f"{system} has fMLLR transforms, so dev needs --dev-transform-dir")
    warn_of_missing_transforms(system, transforms)
    return Features(dev, Pipeline.read(system, transforms), dim)


class PhoneDevSet(DevSet):
    """Measures each model at its own best weights or, unless it `tunes`, as it is."""

    def __init__(
        self,
        features: Mapping[str, Array],
        labels: Mapping[str, Sequence[Phone]],
        scoring: PhoneScoring,
        tunes: bool,
        duration_step: int,
        scratch: Path | None,
        nj: int | None,
    ) -> None:
        self._features, self._labels, self._scoring = features, labels, scoring
        self._duration_step, self._scratch, self._nj = duration_step, scratch, nj
        self.references = {key: scoring.string(p) for key, p in labels.items()}
        self.digest = digest(self.references, *features.values())
        frames = sum(phone.length for phones in labels.values() for phone in phones)
        self._sample = list(labels)[:: math.ceil(frames / _TUNING_FRAMES)]
        self._tunes = tunes
        self._found: dict[str, Weights] = {}

    def _tune(self, model: PhoneModel, effort: Effort) -> Weights:
        """The weights with the fewest errors that a simplex search finds. No change wins a tie."""
        decoder, emissions = PhoneDecoder(model, self._duration_step), Spool(self._scratch)
        scores = thread_map(lambda k: decoder.emissions(self._features[k]), self._sample, self._nj)
        for key, matrix in zip(self._sample, scores, strict=True):
            emissions.add(key, matrix)

        def weights_at(point: Array) -> Weights:
            lm_weight = effort.step.lm_weight ** float(np.clip(point[0], -6, 6))
            penalty = centre + effort.step.penalty * float(point[1])
            return Weights(float(f"{lm_weight:.3g}"), round(penalty, 1))

        @functools.cache
        def errors(weights: Weights) -> int:
            decoder = PhoneDecoder(model.reweighted(*weights), self._duration_step)

            def count(key: str) -> int:
                found = self._scoring.string(_recognize(decoder, emissions[key]))
                return edit_distance(self.references[key], found)

            return sum(thread_map(count, self._sample, self._nj))

        tried = [AS_IT_IS, *(_refunds(model, emissions) if effort is THOROUGH else ())]
        centre = min(tried, key=errors).penalty

        def measure(point: Array) -> int:
            tried.append(weights_at(point))
            return errors(tried[-1])

        limits = {"maxfev": effort.decodes, "xatol": 0.1, "fatol": math.inf}
        simplex = {"initial_simplex": [[0, 0], [1, 0], [0, 1]]}
        minimize(measure, [0, 0], method="Nelder-Mead", options=limits | simplex)
        return min(tried, key=errors)

    def tune_fully(self, model: PhoneModel, name: object) -> Weights:
        weights = self._tune(model, THOROUGH)
        log.info("Best on %s: LM weight %g, insertion penalty %g", name, *weights)
        return weights

    def tuned(self, model: PhoneModel) -> PhoneModel:
        return model.reweighted(*self.weights_for(model))

    def weights_for(self, model: PhoneModel) -> Weights:
        if not self._tunes:
            return AS_IT_IS
        if (key := digest(model.matrices, model.transitions, model.durations)) not in self._found:
            self._found[key] = self._tune(model, BRIEF)
        return self._found[key]

    def __call__(self, model: PhoneModel, searcher: PhoneModel) -> DevResult:
        weights = self.weights_for(model)
        decoder = PhoneDecoder(model.reweighted(*weights), self._duration_step)

        def decode(key: str) -> list[Phone]:
            return _recognize(decoder, decoder.emissions(self._features[key]))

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
            **weights._asdict(),
        }
        return DevResult(metrics, hypotheses)


def _refunds(model: PhoneModel, emissions: Mapping[str, Array]) -> list[Weights]:
    """With mean pooling each phone costs a few frames' log-likelihood, which is far more than a
    search would make up. These give parts of it back."""
    if (model.kind, model.pooling) != ("smm", "mean"):
        return []
    by_bin = np.mean(
        [matrix.max(axis=(2, 3)).mean(axis=0) for matrix in emissions.values()], axis=0
    )
    penalties = np.linspace(0, 1.2, 13) * model.states * float(by_bin.sum())
    return [Weights(1.0, round(float(penalty), 1)) for penalty in penalties]


def _recognize(decoder: PhoneDecoder, emissions: Array) -> list[Phone]:
    try:
        return decoder(emissions)
    except Skip:
        return [Phone("", len(emissions))]
