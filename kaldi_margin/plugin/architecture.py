"""What a network architecture is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from kaldi_margin.plugin.settings import Plugin


@dataclass(frozen=True)
class Architecture(Plugin, ABC):
    """The layers of a network. Subclass it as a frozen dataclass, and define `build`.

    The fields are its options: see `option`. They are stored with the network, which can be loaded
    wherever the plugin is installed. The docstring's first line is its summary. Import torch inside
    `build`, since every command loads the plugins.

    Attributes
    ----------
    name : str
        What users call it. It is a class attribute and not a field.
    worth_trying : mapping of str to sequence
        Not used for architectures.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import kaldi_margin as km
    >>> @dataclass(frozen=True)
    ... class Perceptron(km.Architecture):
    ...     name = "mlp"
    ...     width: int = km.option(64, "Hidden units.", low=1)
    ...     def build(self, dim, num_pdfs):
    ...         from torch import nn
    ...         class Layers(nn.Sequential):
    ...             def forward(self, features, lengths):
    ...                 return super().forward(features)
    ...         hidden = nn.Linear(dim, self.width)
    ...         return Layers(hidden, nn.ReLU(), nn.Linear(self.width, num_pdfs))
    >>> Perceptron().stride()
    1
    >>> inputs = "data/train", "data/lang", "exp/mono_ali"
    >>> training = km.train_nnet(*inputs, "work/mlp", architecture=Perceptron(), num_epochs=1)
    >>> km.info(training.model)["parameters"]
    6590
    """

    @abstractmethod
    def build(self, dim: int, num_pdfs: int) -> Any:
        """Make the layers, with fresh weights from torch's random numbers.

        Parameters
        ----------
        dim : int
            The size of an input vector. The host has scaled the inputs to a variance of 1.
        num_pdfs : int
            The size of an output vector.

        Returns
        -------
        torch.nn.Module
            It is called with the inputs, [utterances, frames, dim], which are padded with zeros,
            and their lengths, [utterances]. It returns logits, [utterances, rows, num_pdfs], with a
            row for every `stride` frames or part of that.
        """

    def stride(self) -> int:
        """Override if a row of output serves several frames.

        Returns
        -------
        int
            The number of those frames.
        """
        return 1
