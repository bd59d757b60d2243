"""Models as flat vectors, for the optimizers that follow a gradient."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from kaldi_margin.base.types import Array


@dataclass(frozen=True, eq=False)
class Part:
    """Some whole blocks of a point, or of any vector like it."""

    blocks: Array | slice
    """Picks them from an array with one entry for each block."""
    sizes: Array
    """Of those blocks."""

    def take(self, vector: Array) -> Array:
        """Their coordinates, end to end. It may be a view: after changing it, call `put`."""
        if isinstance(self.blocks, slice):
            return vector
        return self._rows(vector).take(self.blocks, axis=0).ravel()

    def put(self, vector: Array, values: Array) -> None:
        """The reverse of `take`."""
        if not isinstance(self.blocks, slice):
            self._rows(vector)[self.blocks] = self._rows(values)
        elif values is not vector:
            vector[:] = values

    def _rows(self, vector: Array) -> Array:
        # Only a model whose blocks are of one size has lesser parts than the whole.
        return vector.reshape(-1, self.sizes[0] if len(self.sizes) else 1)


class Coordinates(ABC):
    """Coordinates in which the seed model is the origin and all directions have a like scale."""

    @property
    @abstractmethod
    def blocks(self) -> Array:
        """The sizes of the runs of coordinates that belong together, such as a Gaussian's."""

    @abstractmethod
    def encode(self, model: Any) -> Array:
        """The point of a model."""

    @abstractmethod
    def decode(self, point: Array) -> Any:
        """The model at a point."""

    @abstractmethod
    def project(self, point: Array) -> Array:
        """The nearest point that is a valid model. Call it after each step.

        It also takes the coordinates of a `Part`.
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
