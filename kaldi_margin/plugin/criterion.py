"""What a training criterion is, and what it can ask about one utterance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.plugin.gmms import Gmms
from kaldi_margin.plugin.score import Path, Score
from kaldi_margin.plugin.settings import Plugin

Unit = Literal["phone", "pdf"]


@dataclass(frozen=True, eq=False)
class FrameGain:
    """A number for each frame of each path. A path's gain is their sum over its frames.

    Get one from `Space.frame_errors`, `Space.frame_matches` or `Space.pdf_gain`, and scale it with
    `*`. One that is scaled by 0 is false.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> from kaldi_margin.testing import check_criterion
    >>> class Boosted(km.Criterion):
    ...     name = "boosted"
    ...     def objective(self, space):
    ...         bonus = 0.1 * space.frame_errors()
    ...         assert space.log_sum(bonus).value >= space.log_sum().value
    ...         return space.reference_sum() - space.log_sum(bonus)
    >>> check_criterion(Boosted())
    """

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
    """One utterance's reference and its competitors, scored by the model being trained.

    The host makes one for each call of a criterion. A path's score F is its log-likelihood times
    `acwt`, plus its graph score. A path is wrong if its word string is not the reference's. For a
    phone model, any other labelling is wrong.

    Attributes
    ----------
    key : str
        The utterance's name.
    num_frames : int
        Its length in frames.
    acwt : float
        The acoustic scale.
    summary : mapping of str to float
        In `objective`, what the criterion's `summarize` returned. Empty if it has none.

    Examples
    --------
    This criterion keeps its spaces, so that we can look at one. A real one must keep nothing.

    >>> import numpy as np
    >>> import kaldi_margin as km
    >>> spaces = {}
    >>> class Spy(km.Criterion):
    ...     name = "spy"
    ...     def objective(self, space):
    ...         spaces.setdefault(space.key, space)
    ...         return space.reference_sum() - space.log_sum()
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> method = {"criterion": Spy(), "optimizer": "ebw", "competitors": "lattice"}
    >>> training = km.train(*inputs, "work/spy", **method, num_iters=1, nj=1, stage=0)
    >>> space = spaces["f1-0"]
    >>> right, wrong = space.reference(), space.best_wrong()
    >>> right.words, wrong.words, space.competitors(3)[0].words  # NINE ..., FIVE ...
    ((5, 8, 8, 7), (3, 8, 8, 7), (3, 8, 8, 7))
    >>> space.phones(right)
    (11, 4, 11, 14, 8, 10, 14, 14, 8, 10, 14, 14, 5, 18, 2, 11)
    >>> print(f"{right.value:.1f} {wrong.value:.1f} {space.margin().value:.1f}")
    -1467.1 -1471.8 4.7

    Each frame is right or wrong, so the two expectations add up to the length.

    >>> frames = space.expected(space.frame_matches()) + space.expected(space.frame_errors())
    >>> round(frames.value), space.num_frames
    (189, 189)

    A GMM-HMM can answer more.

    >>> gaussians = space.gaussians(right)
    >>> np.array_equal(space.initial_model.pdf[gaussians], space.pdfs(right))
    True
    >>> round(space.acoustics(right, np.arange(space.num_frames) < 10).value, 1)
    -81.7
    >>> ones = np.ones((space.num_frames, space.model.num_pdfs))
    >>> round(space.expected(space.pdf_gain(ones)).value)
    189
    """

    key: str
    num_frames: int
    acwt: float
    summary: Mapping[str, float]

    @abstractmethod
    def reference(self) -> Path:
        """Give the reference with a single alignment.

        Returns
        -------
        Path
            With lattices or a phone model, the given alignment. In a graph, the best one.
        """

    def reference_sum(self) -> Score:
        """Sum over the reference's alignments. Compare it with `log_sum`.

        Returns
        -------
        Score
            The log of the sum of exp(F). With lattices or a phone model, just `reference`.
        """
        return self.reference()

    @abstractmethod
    def best_wrong(self, bonus: FrameGain | None = None) -> Path | None:
        """Find the wrong path with the highest F plus bonus.

        Parameters
        ----------
        bonus : FrameGain or None, default=None
            Added to each path's F.

        Returns
        -------
        Path or None
            The path, whose value includes the bonus. None if nothing competes.
        """

    @abstractmethod
    def competitors(self, count: int) -> list[Path]:
        """Find the best path of each of the best wrong word strings.

        Parameters
        ----------
        count : int
            The most strings to find.

        Returns
        -------
        list of Path
            Best first. It may be shorter than `count`, or empty.
        """

    @abstractmethod
    def log_sum(self, bonus: FrameGain | None = None, *, wrong_only: bool = False) -> Score:
        """Sum over paths.

        Parameters
        ----------
        bonus : FrameGain or None, default=None
            Added to each path's F.
        wrong_only : bool, default=False
            Whether to leave out the paths that are right.

        Returns
        -------
        Score
            The log of the sum of exp(F + bonus). Minus infinity if there are no paths.
        """

    @abstractmethod
    def expected(self, gain: FrameGain, bonus: FrameGain | None = None) -> Score:
        """Average a gain over all paths, each weighted by exp(F + bonus).

        Parameters
        ----------
        gain : FrameGain
            What to average.
        bonus : FrameGain or None, default=None
            Added to each path's F.

        Returns
        -------
        Score
            The mean of a path's gain, which is a sum over its frames.
        """

    @abstractmethod
    def frame_errors(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        """Count the frames at which a path differs from the reference.

        Parameters
        ----------
        unit : {"phone", "pdf"}, default="phone"
            What is compared. For a phone model, a pdf is a state.
        silence : bool, default=True
            If false, frames at which the path is in a silence phone gain 0.

        Returns
        -------
        FrameGain
            1 where a path's unit is not the reference's, and otherwise 0.
        """

    @abstractmethod
    def frame_matches(self, unit: Unit = "phone", *, silence: bool = True) -> FrameGain:
        """Count the frames at which a path agrees with the reference.

        Parameters
        ----------
        unit, silence
            What is compared, and whether silence counts, as for `frame_errors`.

        Returns
        -------
        FrameGain
            1 where a path's unit is the reference's, and otherwise 0.
        """

    @abstractmethod
    def phones(self, path: Path) -> tuple[int, ...]:
        """Give a path's phone string.

        Parameters
        ----------
        path : Path
            A path of this space.

        Returns
        -------
        tuple of int
            The ids of its phones, without silence.
        """

    def margin(self) -> Score:
        """Measure by how much the reference beats the best wrong path.

        Returns
        -------
        Score
            F of the reference minus F of that path. Negative if that path wins, and infinite if
            nothing competes.
        """
        rival = self.best_wrong()
        return Score(math.inf) if rival is None else self.reference() - rival

    # Phone models refuse the rest. Networks refuse the three that concern Gaussians.

    @property
    def model(self) -> Gmms:
        """The `Gmms` being scored. For any other model, it raises `InputError`."""
        raise _needs_gmms()

    @property
    def initial_model(self) -> Gmms:
        """The `Gmms` that this iteration began with. For other models, it raises `InputError`."""
        raise _needs_gmms()

    def pdfs(self, path: Path) -> Array:
        """Give a path's pdf at each frame.

        Parameters
        ----------
        path : Path
            A path of this space.

        Returns
        -------
        ndarray of shape (frames,)
            The pdfs' indices.

        Raises
        ------
        InputError
            For a phone model.
        """
        raise _needs_gmms()

    def gaussians(self, path: Path) -> Array:
        """Give the dominant Gaussian of a path's pdf at each frame, under `initial_model`.

        Parameters
        ----------
        path : Path
            A path of this space.

        Returns
        -------
        ndarray of shape (frames,)
            Indices into the arrays of `Gmms`.

        Raises
        ------
        InputError
            For a phone model or a network.
        """
        raise _needs_gmms()

    def acoustics(self, path: Path, frames: Array) -> Score:
        """Score some of a path's frames.

        Parameters
        ----------
        path : Path
            A path of this space.
        frames : ndarray of bool, of shape (frames,)
            True at the frames to score.

        Returns
        -------
        Score
            Their log-likelihood times `acwt`, without the graph score.

        Raises
        ------
        InputError
            For a phone model.
        """
        raise _needs_gmms()

    def pdf_gain(self, gains: Array) -> FrameGain:
        """Make a gain from a table. It counts as constant in the gradient.

        Parameters
        ----------
        gains : ndarray of shape (frames, pdfs)
            A path that has pdf p at frame t gains `gains[t, p]`.

        Returns
        -------
        FrameGain
            To pass as a bonus or a gain.

        Raises
        ------
        InputError
            For a phone model.
        ValueError
            If the table has another shape.
        """
        raise _needs_gmms()


def _needs_gmms() -> InputError:
    return InputError("this criterion needs a GMM-HMM, so it cannot train a phone model")


@dataclass(frozen=True)
class Criterion(Plugin, ABC):
    """What training maximizes. Subclass it as a frozen dataclass, and define `objective`.

    The fields are its options: see `option`. The docstring's first line is its summary. The methods
    run on several threads or machines at once, so they must keep no state. An exception in one of
    them ends the run with a `PluginError`.

    Attributes
    ----------
    name : str
        What users call it. Like the rest of these, it is a class attribute and not a field.
    optimizer : str or None
        The optimizer to use unless the user names one. None stands for the host's default.
    defaults : mapping of str to mapping
        Values for any options of `train`, by the optimizer that they suit, or "*" for all.
    refuses : mapping of str to str
        Optimizers that cannot train this criterion, each with the reason.
    needs_graph_score : bool
        True unless it is set. If false, a lattice is used even when the graph score of its
        reference is unknown.
    needs_gmms : bool
        Set it to true if the criterion reads Gaussians. It is then refused for other models before
        any work is done, and not only when it first asks for one.
    worth_trying : mapping of str to sequence
        Values of its own options for `compare` to try on dev, the most promising first.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import kaldi_margin as km
    >>> from kaldi_margin.testing import check_criterion
    >>> @dataclass(frozen=True)
    ... class Hinge(km.Criterion):
    ...     name = "hinge"
    ...     target: float = km.option(5.0, "The margin to aim for.", low=0)
    ...     def objective(self, space):
    ...         return (space.margin() - self.target).clip(high=0)
    ...     def widest_margin(self):
    ...         return self.target
    >>> check_criterion(Hinge())
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> training = km.train(*inputs, "work/hinge", criterion=Hinge(target=30.0), num_iters=1)
    >>> training.history[0]["objective"] < 0  # Some margins fall short.
    True
    """

    optimizer: ClassVar[str | None] = None
    defaults: ClassVar[Mapping[str, Mapping[str, object]]] = {}
    refuses: ClassVar[Mapping[str, str]] = {}
    needs_graph_score: ClassVar[bool] = True
    needs_gmms: ClassVar[bool] = False

    @abstractmethod
    def objective(self, space: Space) -> Score:
        """Give this utterance's share of the objective, which training maximizes.

        Parameters
        ----------
        space : Space
            The utterance's reference and competitors, under the current model.

        Returns
        -------
        Score
            A finite score, computed from those of `space`.
        """

    def support(self, space: Space) -> Sequence[Path]:
        """Override to choose, as each iteration begins, the competitors that it keeps fixed.

        The other methods then see only these paths and the reference's.

        Parameters
        ----------
        space : Space
            The utterance, under the iteration's first model.

        Returns
        -------
        sequence of Path
            The competitors to keep. An utterance with none sits the iteration out.

        Examples
        --------
        >>> import kaldi_margin as km
        >>> from kaldi_margin.testing import check_criterion
        >>> class TwoRivals(km.Criterion):
        ...     name = "two-rivals"
        ...     def support(self, space):
        ...         return space.competitors(2)
        ...     def objective(self, space):
        ...         assert len(space.competitors(10)) <= 2
        ...         return space.margin().sigmoid()
        >>> check_criterion(TwoRivals())
        """
        raise NotImplementedError

    def widest_margin(self) -> float:
        """Override if competitors count even when they are far below the best path.

        The host then widens its search to hold them, or warns that it cannot.

        Returns
        -------
        float
            How far below they count, in units of the path score F. 0 asks for nothing.
        """
        return 0.0

    def survey(self, space: Space) -> Sequence[float]:
        """Override, with `summarize`, if an utterance's share depends on other utterances.

        Parameters
        ----------
        space : Space
            One utterance of the batch.

        Returns
        -------
        sequence of float
            Any number of values, for `summarize`.

        Examples
        --------
        >>> import kaldi_margin as km
        >>> from kaldi_margin.testing import check_criterion
        >>> class Relative(km.Criterion):
        ...     name = "relative"
        ...     def survey(self, space):
        ...         return [abs(space.margin().clip(-50, 50).value)]
        ...     def summarize(self, current, initial):
        ...         return {"scale": initial.mean()}
        ...     def objective(self, space):
        ...         return (space.margin() / space.summary["scale"]).sigmoid()
        >>> check_criterion(Relative())
        """
        raise NotImplementedError

    def summarize(self, current: Array, initial: Array) -> Mapping[str, float]:
        """Reduce what `survey` found in a batch to numbers for `objective`.

        Parameters
        ----------
        current : ndarray
            The batch's values, end to end, under the model being scored.
        initial : ndarray
            The same under the iteration's first model.

        Returns
        -------
        mapping of str to float
            It becomes `space.summary`. Its numbers count as constants in the gradient.
        """
        raise NotImplementedError


def overrides(criterion: Criterion, method: str) -> bool:
    return getattr(type(criterion), method) is not getattr(Criterion, method)
