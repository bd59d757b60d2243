"""Recognizing an utterance's phones, and comparing them with its labels."""

from collections.abc import Mapping, Sequence

import numpy as np

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.options import Option
from kaldi_margin._util.types import Array
from kaldi_margin.papers.phones.labels import Phone
from kaldi_margin.papers.phones.model import PhoneModel, QuadraticScorer
from kaldi_margin.papers.phones.segmental import make_trellis


class PhoneDecoder:
    def __init__(self, model: PhoneModel, duration_step: int) -> None:
        self._model, self._scorer = model, QuadraticScorer(model)
        self._step = Option("duration_step", int, low=1).parse(duration_step)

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
