"""What a hypothesis space needs of the model that is being trained."""

from abc import ABC, abstractmethod
from typing import Any

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.search.loglikes import Loglikes
from kaldi_margin.search.posterior import Posterior


class Acoustics(ABC):
    """One utterance under that model: scores go to the space, and a posterior comes back."""

    loglikes: Loglikes
    num_pdfs: int

    @abstractmethod
    def accumulate(self, posterior: Posterior, floor: float, sums: Array) -> None:
        """Add the statistics behind weights on pdfs. Those below `floor` may be left out."""

    # The rest concerns Gaussians, which other models refuse.

    @property
    def gmms(self) -> Any:
        raise _needs_gaussians()

    @property
    def initial_gmms(self) -> Any:
        """Those that the iteration began with."""
        raise _needs_gaussians()

    def dominant_gaussians(self, pdfs: Array) -> Array:
        """For each frame, the best Gaussian of that frame's pdf under `initial_gmms`."""
        raise _needs_gaussians()

    def add_mean_gradient(self, gaussians: Array, gradient: Array, sums: Array) -> None:
        """Add statistics that imply this gradient, [n, dim], for the means of these Gaussians."""
        raise _needs_gaussians()


def _needs_gaussians() -> InputError:
    return InputError("this criterion reads the model's Gaussians, and a network has none")
