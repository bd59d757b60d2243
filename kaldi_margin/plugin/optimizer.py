"""What an optimizer is, and what it can ask of the host."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from kaldi_margin._util.types import Array
from kaldi_margin.plugin.gmms import Gmms, Moments, Statistics
from kaldi_margin.plugin.settings import Plugin


@dataclass(frozen=True, eq=False)
class Part:
    """Some whole blocks of a point, or of any vector like it, as from `Problem.partial_gradient`.

    Parameters
    ----------
    blocks : ndarray or slice
        Picks them from an array with one entry for each block. A slice stands for all.
    sizes : ndarray
        The sizes of those blocks. Unless the part is the whole, all blocks are of one size.

    Examples
    --------
    >>> import numpy as np
    >>> import kaldi_margin as km
    >>> part, point = km.Part(np.array([0, 2]), np.array([2, 2])), np.arange(6)
    >>> part.take(point).tolist()
    [0, 1, 4, 5]
    >>> part.put(point, part.take(point) + 10)
    >>> point.tolist()
    [10, 11, 2, 3, 14, 15]
    """

    blocks: Array | slice
    sizes: Array

    def take(self, vector: Array) -> Array:
        """Read this part of a vector.

        Parameters
        ----------
        vector : ndarray
            A point, or a vector of the same length.

        Returns
        -------
        ndarray
            The blocks' coordinates, end to end. It may be a view: after changing it, call `put`.
        """
        if isinstance(self.blocks, slice):
            return vector
        return self._rows(vector).take(self.blocks, axis=0).ravel()

    def put(self, vector: Array, values: Array) -> None:
        """Overwrite this part of a vector, in place.

        Parameters
        ----------
        vector : ndarray
            A point, or a vector of the same length.
        values : ndarray
            The new coordinates, laid out as by `take`.
        """
        if not isinstance(self.blocks, slice):
            self._rows(vector)[self.blocks] = self._rows(values)
        elif values is not vector:
            vector[:] = values

    def _rows(self, vector: Array) -> Array:
        # Only a model whose blocks are of one size has lesser parts than the whole.
        return vector.reshape(-1, self.sizes[0] if len(self.sizes) else 1)


class Coordinates(ABC):
    """Models as flat vectors, called points. Get it as `problem.coordinates`.

    The seed model is the origin, and all directions have a like scale. For `Gmms`, each Gaussian
    has a block: the changes in its mean, in the seed's standard deviations; in its log variances;
    and in its log weight.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> class Shift(km.Optimizer):
    ...     name = "shift"
    ...     def step(self, problem, model):
    ...         coordinates = problem.coordinates
    ...         point = coordinates.encode(model)
    ...         print(model.dim, coordinates.blocks[0], point.any())
    ...         point[0] += 0.5
    ...         moved = coordinates.decode(coordinates.project(point))
    ...         print(round(((moved.means - model.means) / model.variances**0.5)[0, 0], 3))
    ...         return moved
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> training = km.train(*inputs, "work/shift", optimizer=Shift(), num_iters=1, stage=0)
    39 79 False
    0.5
    """

    @property
    @abstractmethod
    def blocks(self) -> Array:
        """The sizes of the runs of coordinates that belong together, such as a Gaussian's."""

    @abstractmethod
    def encode(self, model: Any) -> Array:
        """Turn a model into a point.

        Parameters
        ----------
        model : Gmms or a phone model
            A model of the seed's kind and size.

        Returns
        -------
        ndarray
            Its point, a vector of length `blocks.sum()`.
        """

    @abstractmethod
    def decode(self, point: Array) -> Any:
        """Turn a point into a model.

        Parameters
        ----------
        point : ndarray
            A finite vector of length `blocks.sum()`.

        Returns
        -------
        Gmms or a phone model
            The model at that point.
        """

    @abstractmethod
    def project(self, point: Array) -> Array:
        """Find the nearest point that is a valid model. Call it after each step.

        Parameters
        ----------
        point : ndarray
            A point, or the coordinates of a `Part`.

        Returns
        -------
        ndarray
            The valid point. It may be the array that was given.
        """


class Problem(ABC):
    """The criterion on the training data, with the regularizers, during one iteration.

    The host makes one for each call of `Optimizer.step`. A method that scores utterances raises
    `PluginError` if the criterion fails or gives NaN, and `InputError` if too many are skipped.

    Attributes
    ----------
    iteration : int
        The iteration's number. It counts from 1.
    num_utterances : int
        How many utterances this iteration trains on.
    update : str
        The parameters that may change: any of m (means), v (variances) and w (weights).
    has_fixed_paths : bool
        Whether the criterion holds its competitors fixed. The model given to `step` chose them, so
        steps must begin there.
    coordinates : Coordinates
        Turns a model into a flat vector and back.
    state : dict
        The optimizer's memory, which survives a restart: numbers, strings and arrays.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> class Curious(km.Optimizer):
    ...     name = "curious"
    ...     def step(self, problem, model):
    ...         batches = problem.minibatches(20)
    ...         print([len(batch) for batch in batches], problem.num_utterances)
    ...         frames = problem.statistics(model).num_frames
    ...         print(frames, round(problem.ml_statistics(model).count.sum() / frames, 1))
    ...         point = problem.coordinates.encode(model)
    ...         before, gradient = problem.gradient(point)
    ...         print(problem.gradient(point + 0.1 * gradient)[0] > before)
    ...         _, gradient, part = problem.partial_gradient(point, batches[0])
    ...         part.put(point, part.take(point) + 0.1 * gradient)
    ...         return problem.coordinates.decode(point)
    >>> inputs = "data/train", "data/lang", "exp/mono_ali", "exp/mono_denlats"
    >>> method = {"criterion": "mmi", "optimizer": Curious()}
    >>> training = km.train(*inputs, "work/curious", **method, num_iters=1, stage=0)
    [16, 16, 16] 48
    5914 1.0
    True
    """

    iteration: int
    num_utterances: int
    update: str
    has_fixed_paths: bool = False
    coordinates: Coordinates
    state: dict[str, Any]

    @abstractmethod
    def minibatches(self, size: int) -> list[Array]:
        """Divide the utterances into batches, in a new, seeded, random order.

        Parameters
        ----------
        size : int
            The most utterances in a batch. 0 gives one batch of all.

        Returns
        -------
        list of ndarray
            Each batch's indices, to pass to the other methods. Their lengths differ by at most 1.
        """

    @abstractmethod
    def statistics(self, model: Gmms, batch: Array | None = None) -> Statistics:
        """Compute the objective, and the statistics that a closed-form update needs.

        Parameters
        ----------
        model : Gmms
            The model to score. An optimizer that calls this must set `needs_gmms`.
        batch : ndarray or None, default=None
            One of `minibatches`. None is all the utterances.

        Returns
        -------
        Statistics
            Sums over the batch.
        """

    @abstractmethod
    def ml_statistics(self, model: Gmms) -> Moments:
        """Compute the statistics of the references alone, over all utterances.

        Parameters
        ----------
        model : Gmms
            The model to score.

        Returns
        -------
        Moments
            What a maximum-likelihood update would use.
        """

    @abstractmethod
    def gradient(self, point: Array, batch: Array | None = None) -> tuple[float, Array]:
        """Compute the objective and its gradient at a point.

        Parameters
        ----------
        point : ndarray
            A model in `coordinates`.
        batch : ndarray or None, default=None
            One of `minibatches`. None is all the utterances.

        Returns
        -------
        objective : float
            The objective per frame. A batch counts as having utterances of the mean length.
        gradient : ndarray
            Its gradient, shaped like `point`. It is 0 for parameters that `update` leaves out.

        Raises
        ------
        FloatingPointError
            If the point has NaN or infinity.
        """

    def partial_gradient(self, point: Array, batch: Array) -> tuple[float, Array, Part]:
        """Do as `gradient` does, but only for the part of the point that a minibatch bears on.

        Until the next call, change the point only in place and only in that part. Then a step costs
        as much as the minibatch, however large the model.

        Parameters
        ----------
        point : ndarray
            A model in `coordinates`.
        batch : ndarray
            One of `minibatches`.

        Returns
        -------
        objective : float
            The objective per frame.
        gradient : ndarray
            Its gradient, shaped like `part.take(point)`.
        part : Part
            The part. It is the whole point unless the setting `sparse_steps` is true.
        """
        return *self.gradient(point, batch), Part(slice(None), self.coordinates.blocks)


@dataclass(frozen=True)
class Optimizer(Plugin, ABC):
    """What makes the next model. Subclass it as a frozen dataclass, and define `step`.

    The fields are its options: see `option`. The docstring's first line is its summary.

    Attributes
    ----------
    name : str
        What users call it. Like the rest of these, it is a class attribute and not a field.
    defaults : mapping
        Values for the settings of `train` that suit this optimizer.
    needs_gmms : bool
        Set it to true if `step` uses `Problem.statistics`. The optimizer is then refused for phone
        models and for unnormalized Gaussians.
    worth_trying : mapping of str to sequence
        Values of its own options for `compare` to try on dev, the most promising first.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import kaldi_margin as km
    >>> from kaldi_margin.testing import check_optimizer
    >>> @dataclass(frozen=True)
    ... class Ascent(km.Optimizer):
    ...     name = "ascent"
    ...     rate: float = km.option(0.5, "The factor on the gradient.", low=0)
    ...     def step(self, problem, model):
    ...         point = problem.coordinates.encode(model)
    ...         point = point + self.rate * problem.gradient(point)[1]
    ...         return problem.coordinates.decode(problem.coordinates.project(point))
    >>> check_optimizer(Ascent())
    """

    defaults: ClassVar[Mapping[str, object]] = {}
    needs_gmms: ClassVar[bool] = False

    @abstractmethod
    def step(self, problem: Problem, model: Any) -> Any:
        """Do one iteration.

        An exception here, or an invalid result, ends the run with a `PluginError`.

        Parameters
        ----------
        problem : Problem
            Gives gradients and statistics, and keeps the optimizer's state.
        model : Gmms or a phone model
            The current model, which must not be changed. Reach a phone model only through
            `problem.coordinates`.

        Returns
        -------
        Gmms or a phone model
            The next model, of the same kind and size.
        """
