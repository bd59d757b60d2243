"""The weights of the language model that are tried on dev, and the choice among them."""

from collections.abc import Mapping

import numpy as np

# From the usual outward, since the first wins a tie.
LM_WEIGHTS = (12.0, 10.0, 14.0, 8.0, 17.0, 6.0, 20.0, 4.0, 25.0)


def choose_lm_weight(errors: Mapping[float, float]) -> float:
    """Choose the LM weight as `run` does, so that a few chance errors cannot tip the choice.

    A weight's own errors count half, and those of each neighbour a quarter.

    Parameters
    ----------
    errors
        The errors on dev, by LM weight. The first wins a tie.

    Returns
    -------
    float
        The weight that is best on that smoothed curve.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.choose_lm_weight({8: 50, 10: 39, 12: 50, 14: 41, 16: 40, 18: 41, 20: 45})
    16
    """
    weights = sorted(errors)
    curve = np.pad([errors[weight] for weight in weights], 1, mode="edge")
    smoothed = dict(zip(weights, np.convolve(curve, [1, 2, 1], "valid"), strict=True))
    return min(errors, key=smoothed.__getitem__)
