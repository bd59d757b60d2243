"""Models as flat vectors, for the optimizers that follow a gradient."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array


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


class Parametrization(Coordinates):
    """Coordinates, with what only the host needs: how summed statistics bear on them."""

    seed: Any

    @abstractmethod
    def find_defect(self, model: Any) -> str | None:
        """Why a model cannot take the seed's place, if there is a reason."""

    @abstractmethod
    def movement(self, model: Any) -> dict[str, Array]:
        """By kind of parameter, how far each Gaussian or other block is from the seed."""

    @abstractmethod
    def gradient(self, model: Any, sums: Array) -> Array:
        """The gradient of the weighted log-likelihood whose statistics are `sums`."""

    @abstractmethod
    def pull(self, model: Any, strength: float, sums: Array) -> float:
        """Add the statistics of a prior centred on the seed to `sums`, and return its value."""

    def statistics(self, objective: float, num_frames: int, sums: Array) -> Any:
        """`sums` as the public `Statistics`, which only GMMs have."""
        raise InputError("this optimizer needs the statistics of a GMM-HMM")
