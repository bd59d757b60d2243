"""fMLLR: for each speaker, the affine map under which the model fits the features best."""

import logging
from collections.abc import Mapping

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.features.transforms import RowStatistics, estimate_rows

log = logging.getLogger(__name__)

MIN_FRAMES = 500  # of speech, for some 1,600 parameters
_ITERATIONS = 40


def estimate_fmllr(statistics: RowStatistics) -> Array | None:
    """[dim, dim + 1], or None if there is too little speech or it is degenerate."""
    if (count := float(statistics.count[0])) < MIN_FRAMES:
        return None
    return estimate_rows(count, statistics.linear, statistics.quadratic(), _ITERATIONS)


def completed(transforms: Mapping[str, Array | None], dim: int) -> dict[str, Array]:
    """With the identity for each speaker who has none."""
    identity = np.eye(dim, dim + 1)
    return {s: (identity if t is None else t).astype(np.float32) for s, t in transforms.items()}


def note_unadapted(transforms: Mapping[str, Array], source: object) -> None:
    if plain := [s for s, t in transforms.items() if np.array_equal(t, np.eye(*t.shape))]:
        speakers = f"{len(plain)} of {len(transforms)} speakers, such as {plain[0]},"
        log.warning(
            "%s: %s are not adapted: each needs %d frames of varied speech. If one person has "
            "several names, or there are no speaker labels, give those utterances one speaker",
            source,
            speakers,
            MIN_FRAMES,
        )
