"""Phone recognizers with full quadratic scores: an HMM and a semi-Markov model (SMM).

label    a phone, or one of its `states` parts: phone * states + part
segment  a run of frames with one label; in the HMM, always a single frame
bin      one of the equal parts of a segment, each with its own mixture

A Gaussian scores a frame x as `offset` - z' M z, with z = (x, 1) and M positive semidefinite
(Sha and Saul, eq. 12). That is linear in the products of z, as are the statistics that train it.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.jit import vector_kernel
from kaldi_margin._util.types import Array
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.models.model import Model
from kaldi_margin.plugin.settings import Facts

POOLINGS = ("sum", "mean", "normalized-mean")
_FINE_DURATIONS = 8  # A coarser search still tries each duration up to this.

_KIND, _VERSION = "kaldi-margin phone model", 1
MAX_DURATION = 10_000
_ARRAYS = {
    "matrices": np.float64,
    "transitions": np.float64,
    "allowed": np.bool_,
    "durations": np.float64,
    "limits": np.int32,
}


class Weights(NamedTuple):
    """The arguments of `PhoneModel.reweighted`."""

    lm_weight: float = 1.0
    penalty: float = 0.0


AS_IT_IS = Weights()


class Segments(NamedTuple):
    ends: Array  # [segments] int32; one past the last frame
    lengths: Array  # [segments] int32
    labels: Array  # [segments] int32

    @staticmethod
    def tiling(lengths: Array, labels: Array) -> "Segments":
        return Segments(*(np.asarray(a, np.int32) for a in (np.cumsum(lengths), lengths, labels)))

    def by_frame(self) -> Array:
        return self.labels.repeat(self.lengths)

    def limited(self, limits: Array) -> "Segments":
        """With each segment that is over its label's limit cut into equal pieces."""
        pieces = -(-self.lengths // limits[self.labels])
        piece = np.arange(pieces.sum()) - (pieces.cumsum() - pieces).repeat(pieces)
        whole, count = self.lengths.repeat(pieces), pieces.repeat(pieces)
        lengths = (piece + 1) * whole // count - piece * whole // count
        return Segments.tiling(lengths, self.labels.repeat(pieces))


@functools.cache
def bin_layout(longest: int, bins: int, pooling: str) -> tuple[Array, Array]:
    """By duration and bin: the bin's frames as (first, one past the last), and each one's weight.

    Bins differ by at most a frame. In a segment shorter than `bins`, some share their frame.
    """
    durations = np.arange(longest + 1)[:, None]
    first = np.arange(bins) * durations // bins
    last = np.maximum((np.arange(bins) + 1) * durations // bins, first + 1)
    weights = np.minimum(durations / bins, first + 1.0) if pooling == "sum" else 1 / (last - first)
    return np.stack([first, last], axis=2).astype(np.int32), np.minimum(weights, 1.0)


def duration_features(longest: int) -> Array:
    """[durations from 0, 3]: the statistics of a gamma distribution (Kim et al., eq. 8)."""
    durations = np.maximum(np.arange(longest + 1.0), 1)
    return np.column_stack([np.log(durations), durations, np.ones_like(durations)])


@functools.cache
def product_layout(dim: int) -> tuple[Array, Array, Array]:
    """For each product z[i] z[j] with j <= i: i, j, and how often it occurs in z z'."""
    rows, columns = np.tril_indices(dim + 1)
    return rows, columns, np.where(rows == columns, 1.0, 2.0)


def symmetric(vectors: Array, dim: int) -> Array:
    """[..., products] to [..., dim + 1, dim + 1]."""
    rows, columns, _ = product_layout(dim)
    index = np.empty((dim + 1, dim + 1), np.int64)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return vectors.take(index, axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class PhoneModel(Model):
    name, suffix, usual_facts = "phone model", ".npz", Facts(phone_model=True)
    defaults: ClassVar[Mapping[str, object]] = {
        "unnormalized": True,
        "ml_weight": 0.0,
        "jitter": 0.0,
        "jitter_frames": 1,
        "dropout": 0.0,
        "sparse_steps": False,
        "pull": 1.0,
        "acwt": 0.2,
        "patience": 4,
    }
    lacks = (
        *("competitors", "max_drift", "beam", "jitter", "jitter_frames", "dropout"),
        *("sparse_steps", "cancel", "drop_frames", "start_from", "max_disk", "stretch"),
    )

    kind: str  # "hmm" or "smm"
    phones: tuple[str, ...]
    silence: tuple[str, ...]
    states: int
    pooling: str  # how a bin's frames make its score: see POOLINGS
    features: str  # those of t(ransition), d(uration) and c(ontent) that are in use
    offset: float
    matrices: Array  # [bins, Gaussians, labels, dim + 1, dim + 1]
    transitions: Array  # [labels + 1, labels + 1] from, to; the last is the utterance's edge
    allowed: Array  # like transitions, bool
    durations: Array  # [labels, 3] weights of duration_features
    limits: Array  # [labels] the longest segment

    @classmethod
    def read(cls, path: Path) -> Self:
        stored = read_record(path, _KIND, _VERSION)
        try:
            model = cls(
                **{name: str(stored[name]) for name in ("kind", "pooling", "features")},  # type: ignore[arg-type]
                **{name: tuple(map(str, stored[name])) for name in ("phones", "silence")},  # type: ignore[arg-type]
                **{name: stored[name].astype(dtype, order="C") for name, dtype in _ARRAYS.items()},
                states=int(stored["states"]),
                offset=float(stored["offset"]),
            )
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InputError(f"{path}: the phone model is damaged ({error!r})") from error
        defect = model.find_defect()
        if model.kind not in ("hmm", "smm") or model.pooling not in POOLINGS:
            defect = "an unknown kind or pooling"
        if not defect and not ((model.limits >= 1) & (model.limits <= MAX_DURATION)).all():
            defect = f"a duration limit outside 1 to {MAX_DURATION}"
        if defect:
            raise InputError(f"{path}: the phone model has {defect}")
        return model

    def write(self, path: Path) -> None:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        write_record(path, _KIND, _VERSION, fields)

    def zero_sums(self) -> Array:
        return np.zeros((2, num_weights(self)))

    @property
    def num_labels(self) -> int:
        return len(self.phones) * self.states

    @property
    def dim(self) -> int:
        return self.matrices.shape[-1] - 1

    @cached_property
    def begins_phone(self) -> Array:
        """For each transition into a label, whether a new phone starts there."""
        phone, part = np.divmod(np.arange(self.num_labels + 1), self.states)
        # Repeating a label continues it, unless an SMM's label is a whole phone.
        repeats = self.kind == "smm" and self.states == 1
        return (phone[:, None] != phone) | (part[:, None] > part) | repeats

    def phone_segments(self, segments: Segments) -> Segments:
        """The phones, as indices into `phones`, that a labelling spells."""
        labels = segments.labels
        firsts = np.flatnonzero(self.begins_phone[np.append(-1, labels[:-1]), labels])
        return Segments.tiling(
            np.add.reduceat(segments.lengths, firsts), labels[firsts] // self.states
        )

    @property
    def charged(self) -> Array:
        """The transitions that an insertion penalty applies to."""
        return self.begins_phone & self.allowed & (np.arange(len(self.allowed)) < self.num_labels)

    def reweighted(self, lm_weight: float, penalty: float) -> "PhoneModel":
        """With transitions and durations times `lm_weight`, and each phone costing `penalty`."""
        transitions = lm_weight * self.transitions - penalty * self.charged
        return dataclasses.replace(
            self, transitions=transitions, durations=lm_weight * self.durations
        )

    def searched_durations(self, step: int) -> Array:
        durations = np.arange(1, self.limits.max() + 1, dtype=np.int32)
        return durations[(durations <= _FINE_DURATIONS) | (durations % step == 0)]

    def find_defect(self) -> str | None:
        size, shape = self.num_labels, self.matrices.shape
        fitting = (
            len(shape) == 5
            and shape[2:] == (size, shape[3], shape[3])
            and min(shape) > 0
            and self.transitions.shape == self.allowed.shape == (size + 1, size + 1)
            and (self.durations.shape, self.limits.shape) == ((size, 3), (size,))
        )
        if not fitting:
            return "arrays whose shapes disagree"
        weights = (self.offset, self.matrices, self.transitions, self.durations)
        if not all((np.abs(array) < 1e15).all() for array in weights):
            return "a weight that is NaN or infinite"
        return None

    def describe(self) -> dict[str, Any]:
        return {
            "kind": f"phone {self.kind.upper()}",
            "phones": len(self.phones),
            "states": self.states,
            "bins": self.matrices.shape[0],
            "gaussians": self.matrices.shape[1],
            "dimension": self.dim,
            "longest_segment": int(self.limits.max()),
        }


def num_weights(model: PhoneModel) -> int:
    products = len(product_layout(model.dim)[0])
    return (
        math.prod(model.matrices.shape[:3]) * products
        + model.transitions.size
        + model.durations.size
    )


class QuadraticScorer:
    def __init__(self, model: PhoneModel, dtype: DTypeLike = np.float32) -> None:
        self.model = model
        rows, columns, multiplicity = product_layout(model.dim)
        weights = -model.matrices[..., rows, columns] * multiplicity
        weights[..., -1] += model.offset
        self._weights = weights.reshape(-1, len(rows)).astype(dtype)

    def expand(self, features: Array) -> Array:
        """[frames, dim] to [frames, products]."""
        return _products(features.astype(self._weights.dtype, copy=False))

    def gaussians(self, expanded: Array) -> Array:
        """[frames, bins, Gaussians, labels]."""
        return (expanded @ self._weights.T).reshape(-1, *self.model.matrices.shape[:3])

    def emissions(self, gaussians: Array) -> Array:
        """What the search adds up. The HMM sums a mixture; the SMM picks one Gaussian a bin."""
        if self.model.kind == "hmm":
            return gaussians if gaussians.shape[2] == 1 else _log_sum(gaussians, (2,))
        if self.model.pooling == "normalized-mean":
            # Or a path could hide its unlikely frames, whatever their label, in long segments.
            return gaussians - _log_sum(gaussians, (1, 2, 3))
        return gaussians


def _log_sum(scores: Array, axes: tuple[int, ...]) -> Array:
    peaks = scores.max(axis=axes, keepdims=True)
    return peaks + np.log(np.exp(scores - peaks).sum(axis=axes, keepdims=True))


@vector_kernel
def _products(features: Array) -> Array:
    # features [frames, dim]; result [frames, products], in the order of product_layout
    frames, dim = features.shape
    products = np.empty((frames, (dim + 1) * (dim + 2) // 2), features.dtype)
    for t in range(frames):
        x, row, at = features[t], products[t], np.uint64(0)
        for i in range(dim + 1):
            factor = x[i] if i < dim else np.float32(1)
            for j in range(np.uint64(min(i + 1, dim))):
                row[at + j] = factor * x[j]
            at += np.uint64(i + 1)
        row[-1] = 1
    return products
