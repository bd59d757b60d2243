"""The questions that a criterion can ask about one utterance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.types import Array
from kaldi_margin.models.gmm import Gmms
from kaldi_margin.plugin.score import Path, Score

Unit = Literal["phone", "pdf"]


@dataclass(frozen=True, eq=False)
class FrameGain:
    """A number for each frame of each path. Get one from a `Space`, and scale it with `*`."""

    _table: Array  # float64; label l at frame t gains _scale * _table[_rows[t], _columns[l]]
    _rows: Array  # int32
    _columns: Array  # int32
    _scale: float = 1.0

    def __mul__(self, factor: float) -> "FrameGain":
        return FrameGain(self._table, self._rows, self._columns, self._scale * factor)

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __bool__(self) -> bool:
        return self._scale != 0


def gain_arrays(gain: FrameGain) -> tuple[Array, Array, Array, float]:
    return gain._table, gain._rows, gain._columns, float(gain._scale)


class Space(ABC):
    """The reference and its competitors, scored by the model being trained.

    A path's score F is its log-likelihood times `acwt`, plus its graph score. A path is wrong if
    its word string is not the reference's. For a phone model, any other labelling is wrong.
    """

    key: str
    num_frames: int
    acwt: float
    summary: Mapping[str, float]
    """What the criterion's `summarize` returned, if it has one."""

    @abstractmethod
    def reference(self) -> Path:
        """The reference with a single alignment: the given one, or in a graph the best one."""

    def reference_sum(self) -> Score:
        """The log-sum over the reference's alignments. Compare it with `log_sum`."""
        return self.reference()

    @abstractmethod
    def best_wrong(self, bonus: FrameGain | None = None) -> Path | None:
        """The wrong path with the highest F plus bonus, which is its value."""

    @abstractmethod
    def competitors(self, count: int) -> list[Path]:
        """The best paths of up to `count` distinct wrong word strings, best first."""

    @abstractmethod
    def log_sum(self, bonus: FrameGain | None = None, *, wrong_only: bool = False) -> Score:
        """The log of the sum of exp(F + bonus) over paths. Minus infinity if there are none."""

    @abstractmethod
    def expected(self, gain: FrameGain, bonus: FrameGain | None = None) -> Score:
        """The mean gain of all paths, each weighted by exp(F + bonus)."""

    @abstractmethod
    def frame_errors(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        """1 where a path's unit is not the reference's. Without `silence`, 0 on silence phones."""

    @abstractmethod
    def frame_matches(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        """1 where a path's unit is the reference's. Without `silence`, 0 on silence phones."""

    @abstractmethod
    def phones(self, path: Path) -> tuple[int, ...]:
        """The path's phone string, without silence."""

    def margin(self) -> Score:
        """F of the reference minus F of the best wrong path. Infinite if nothing competes."""
        rival = self.best_wrong()
        return Score(math.inf) if rival is None else self.reference() - rival

    # The rest concerns diagonal Gaussian mixtures, and phone models refuse it.

    @property
    def model(self) -> Gmms:
        """The model being scored."""
        raise _needs_gmms()

    @property
    def initial_model(self) -> Gmms:
        """The model as it was when this iteration began."""
        raise _needs_gmms()

    def pdfs(self, path: Path) -> Array:
        """The path's pdf at each frame."""
        raise _needs_gmms()

    def gaussians(self, path: Path) -> Array:
        """The dominant Gaussian of the path's pdf at each frame, under `initial_model`."""
        raise _needs_gmms()

    def acoustics(self, path: Path, frames: Array) -> Score:
        """The path's scaled log-likelihood over the frames where `frames` is true."""
        raise _needs_gmms()

    def pdf_gain(self, gains: Array) -> FrameGain:
        """The gain `gains[t, p]` for pdf p at frame t. It counts as constant in the gradient."""
        raise _needs_gmms()


def _needs_gmms() -> InputError:
    return InputError("this criterion needs a GMM-HMM, so it cannot train a phone model")
