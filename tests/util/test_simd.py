"""The vector functions against NumPy's."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kaldi_margin._util.simd import exp, load, log, store
from kaldi_margin._util.types import LANES


@numba.njit
def exp_and_log(x, positive):
    result = np.empty((2, LANES), x.dtype)
    store(result, 0, exp(load(x, 0)))
    store(result, LANES, log(load(positive, 0)))
    return result


@given(st.integers(0, 10**6), st.sampled_from([np.float32, np.float64]))
def test_exp_and_log(seed, dtype):
    x = (np.random.default_rng(seed).uniform(-80, 80, LANES) / 10 ** (seed % 3)).astype(dtype)
    ours = exp_and_log(x, np.exp(x))
    assert_allclose(ours[0], np.exp(x), rtol=1e-6 if dtype is np.float32 else 1e-14)
    assert_allclose(ours[1], x, rtol=3e-7, atol=3e-7)
