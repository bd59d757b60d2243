"""A word recognizer's corpus under a network."""

from typing import Any

from kaldi_margin._util.types import Array
from kaldi_margin.models.network import Network
from kaldi_margin.objectives.corpus import WordCorpus, WordCorpusAddress
from kaldi_margin.objectives.matrix_acoustics import MatrixAcoustics


class NetworkCorpus(WordCorpus):
    """Passes over it only ask questions. Gradients and their noise belong to `Epoch`."""

    def acoustics(
        self, index: int, features: Array, model: Network, initial_model: Network, draw: int
    ) -> MatrixAcoustics:
        return MatrixAcoustics(model.loglikes(features))


class NetworkCorpusAddress(WordCorpusAddress):
    is_network = True

    def make(self, *parts: Any) -> NetworkCorpus:
        return NetworkCorpus(*parts)
