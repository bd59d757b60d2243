"""The files of an i-vector extractor: `final.dubm` and `final.ie`."""

import math
from pathlib import Path

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.formats.model import parse_mixture
from kaldi_margin.formats.stream import Stream, open_stream


def read_ubm(path: Path) -> Array:
    """[2 * dim + 1, Gaussians]: the factors of each log-likelihood on x, on x^2 and on 1."""
    with open_stream(path) as stream:
        stream.begin_object()
        weights, linear, precisions = parse_mixture(stream, None)
        if not (np.isfinite(linear).all() and (precisions > 0).all() and (weights > 0).all()):
            raise stream.error("a mean, variance or weight is impossible; the file is damaged")
    constants = np.log(weights) + 0.5 * (np.log(precisions) - linear**2 / precisions).sum(axis=1)
    return np.vstack([linear.T, -0.5 * precisions.T, constants])


def read_extractor(path: Path) -> tuple[Array, Array, float]:
    """The projections [Gaussians, dim, size], the inverse covariances, and the prior's offset."""
    with open_stream(path) as stream:
        stream.begin_object()
        stream.expect("<IvectorExtractor>")
        stream.expect("<w>")
        if stream.array(2).size:
            raise stream.error("its weights depend on the i-vector, so it is not for online use")
        stream.expect("<w_vec>")
        stream.array(1)
        stream.expect("<M>")
        means = [stream.array(2) for _ in range(stream.count())]
        if len({own.shape for own in means}) != 1:
            raise stream.error("its projections differ in size; the file is damaged")
        stream.expect("<SigmaInv>")
        precisions = np.array([_symmetric(stream, len(means[0])) for _ in means])
        stream.expect("<IvectorOffset>")
        offset = stream.real()
        stream.expect("</IvectorExtractor>")
        if not math.isfinite(np.sum(means) + precisions.sum() + offset):
            raise stream.error("it holds NaN or infinite values")
    return np.array(means), precisions, offset


def _symmetric(stream: Stream, size: int) -> Array:
    """A matrix that is stored as its lower triangle."""
    count, matrix = size * (size + 1) // 2, np.empty((size, size))
    if stream.binary:
        kind = np.dtype("<f8" if stream.expect("DP", "FP") == "DP" else "<f4")
        values = np.frombuffer(stream.take(kind.itemsize * count * (stream.count() == size)), kind)
    else:
        values = stream.array(1)
    if len(values) != count:
        raise stream.error("a covariance has the wrong size; the file is damaged")
    matrix[np.tril_indices(size)] = matrix.T[np.tril_indices(size)] = values
    return matrix
