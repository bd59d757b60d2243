"""Telling whether inputs have changed."""

import hashlib

import numpy as np


def array_digest(*arrays: object) -> str:
    """Of arrays by their bytes, and of anything else by its repr."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.tobytes() if isinstance(array, np.ndarray) else repr(array).encode())
    return digest.hexdigest()
