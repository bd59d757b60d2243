"""A model that is one number, so that all that training reports can be worked out by hand.

An utterance's margin is its offset plus that number. Jitter and dropout take NOISE from it.
"""

from dataclasses import dataclass, field

import numpy as np

import kaldi_margin as km
from kaldi_margin._util.errors import Skip
from kaldi_margin._util.files import write_text
from kaldi_margin.models.model import Model, Parametrization
from kaldi_margin.objectives.passes import HostSpace, SpaceCorpus

NOISE = 100


@dataclass(frozen=True, eq=False)
class Number(Model):
    name, suffix = "number", ".txt"

    place: np.ndarray

    def write(self, path):
        write_text(path, f"{self.place.item():g}")

    def parametrization(self, settings):
        return Line()


def at(place):
    return Number(np.array([float(place)]))


class Line(Parametrization):
    seed, blocks = at(0), np.array([1])

    def encode(self, model):
        return model.place.copy()

    def decode(self, point):
        return Number(point.copy())

    def project(self, point):
        return point

    def find_defect(self, model):
        return None if np.isfinite(model.place).all() else "no place"

    def movement(self, model):
        return {"place": np.abs(model.place)}

    def gradient(self, model, sums):
        return sums.copy()

    def pull(self, model, strength, sums):
        sums -= strength * model.place
        return -strength * model.place.item() ** 2 / 2


@dataclass
class Space:
    """The reference scores 10 plus the margin, and its one rival 10. Only the first has a slope."""

    key: str
    lead: float
    acwt: float
    initial_model: Number
    fixed: dict | None
    summary: dict = field(default_factory=dict)

    def reference(self):
        return km.Path(km.Score(10 + self.lead, ((1.0, None),)), (1,), None)

    reference_sum, rivalry = reference, HostSpace.rivalry

    def best_wrong(self):
        return km.Path(km.Score(10), (2,), None)

    def margin(self):
        return self.reference() - self.best_wrong()

    def observed_margin(self):
        return self.lead

    def fix(self, competitors):
        return {"of": self.key, "words": [path.words for path in competitors]}

    def accumulate(self, score, sums):
        sums += sum(weight for weight, _ in score._terms) / self.acwt


class Utterances(SpaceCorpus):
    """Utterance i has 10 (i + 1) frames. One whose offset is None is skipped."""

    def __init__(self, offsets, settings):
        self.offsets, self._settings = offsets, settings
        self.keys = [f"u{index}" for index in range(len(offsets))]
        self.lengths, self.draws = 10 * np.arange(1, len(offsets) + 1), set()

    def open(self, index, model, initial_model, fixed=None, draw=0):
        if self.offsets[index] is None:
            raise Skip("no offset")
        self.draws.add(draw)
        is_noisy = bool(draw and (self._settings.jitter or self._settings.dropout))
        lead = self.offsets[index] + model.place.item() - NOISE * is_noisy
        return Space(self.keys[index], lead, self._settings.acwt, initial_model, fixed)

    def spell(self, words):
        return [f"w{word}" for word in words]


@dataclass(frozen=True)
class Hinge(km.Criterion):
    name = "hinge"

    def objective(self, space):
        return space.margin().clip(high=0)


@dataclass(frozen=True)
class Narrow(km.Criterion):
    """Fixes the paths of the utterances with margins from 0 to 5."""

    name = "narrow"

    def support(self, space):
        return [space.best_wrong()] if 0 <= space.margin().value <= 5 else []

    def objective(self, space):
        assert space.fixed == {"of": space.key, "words": [(2,)]}
        return space.margin()
