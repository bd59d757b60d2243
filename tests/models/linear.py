"""A whole kind of model: one linear layer, which gives a score for every 30 ms."""

from dataclasses import dataclass

import numpy as np

from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.models.model import AcousticModel, Scales
from kaldi_margin.search.loglikes import MatrixLoglikes


@dataclass(frozen=True, eq=False)
class Linear(AcousticModel):
    name, suffix, subsampling = "linear model", ".linear", 3
    scales = Scales(acoustic=1.0, self_loop=0.1)
    defaults = {"acwt": 1.0, "learning_rate": 0.001}  # noqa: RUF012

    weights: np.ndarray  # [pdfs, 3 * dim + 1]

    @classmethod
    def read(cls, path):
        return cls(read_record(path, cls.name, 1))

    def write(self, path):
        write_record(path, self.name, 1, self.weights)

    @property
    def num_pdfs(self):
        return len(self.weights)

    @property
    def dim(self):
        return self.weights.shape[1] // self.subsampling

    def loglikes(self, features):
        return MatrixLoglikes.of(features @ self.weights[:, :-1].T + self.weights[:, -1])

    def accumulate(self, features, posterior, floor, sums):
        inputs = np.column_stack([features, np.ones(len(features))])[posterior.frames]
        gradient = sums.reshape(self.weights.shape)
        np.add.at(gradient, posterior.states, posterior.weights[:, None] * inputs)
