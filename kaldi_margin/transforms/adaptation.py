"""Finding the fMLLR transforms of new speakers, for a speaker-adapted model."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.progress import progress
from kaldi_margin.base.threads import thread_map
from kaldi_margin.base.types import Array
from kaldi_margin.data.features import Features
from kaldi_margin.kaldi.model import read_model
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.models.posterior import Posterior
from kaldi_margin.models.scoring import Scorer
from kaldi_margin.transforms.fmllr import completed, estimate_fmllr, note_unadapted
from kaldi_margin.transforms.rows import RowStatistics

log = logging.getLogger(__name__)

# From an utterance and its features, a posterior over transition-ids: what was said, and when.
Recognizer = Callable[[str, Array], Posterior]


def is_speaker_adapted(directory: Path) -> bool:
    return (directory / "final.alimdl").exists()


def adapt(
    features: Features,
    model: GmmHmm,
    recognizer: Callable[[GmmHmm], Recognizer],
    *,
    silence: Sequence[int],
    silence_weight: float,
    rounds: int,
    nj: int | None,
) -> None:
    """Give `features` a transform for each speaker.

    The first round recognizes with the directory's `final.alimdl`, and any later one with the
    model itself, on the transforms so far.
    """
    directory, name = features.pipeline.directory, features.data.name
    # fMLLR assumes a density, so after discriminative training it fits the seed.
    if (directory / "run.json").exists() and (directory / "0.mdl").exists():
        model = read_model(directory / "0.mdl")
    first = read_model(directory / "final.alimdl") if is_speaker_adapted(directory) else model
    if first.gmms.dim != model.gmms.dim or first.transitions.num_tids != model.transitions.num_tids:
        raise InputError(f"{directory / 'final.alimdl'} does not belong to the model beside it")
    log.info("Estimating fMLLR transforms for the speakers of %s", name)
    weights = np.where(np.isin(model.transitions.phone, silence), silence_weight, 1.0)
    for current in [first, *[model] * (rounds - 1)]:
        # Kaldi's alignment model has the same Gaussians, so its shares of a frame carry over.
        is_twin = np.array_equal(current.gmms.offsets, model.gmms.offsets)
        sharer = Scorer((current if is_twin else model).gmms)
        transforms = _estimate(features, model, recognizer(current), sharer, weights, nj)
        features.pipeline = features.pipeline.adapted(transforms)
    note_unadapted(transforms, name)


def _estimate(
    features: Features,
    model: GmmHmm,
    recognize: Recognizer,
    sharer: Scorer,
    weights: Array,
    nj: int | None,
) -> dict[str, Array]:
    speakers, dim, plain = features.data.speakers, model.gmms.dim, features.pipeline.adapted(None)

    def accumulate(key: str) -> tuple[str, RowStatistics]:
        statistics = RowStatistics.zero(dim)
        # Whatever comes next meets the same utterances, and reports those that it skips.
        with contextlib.suppress(Skip):
            adapted = features.finish(key, normalized := features.normalized(key))
            posterior = recognize(key, adapted).weighted(weights)
            posterior = posterior.by_pdf(len(adapted), model.transitions.pdf, False, False)
            shares = sharer.by_gaussian(adapted, posterior)
            statistics.accumulate(plain(normalized, speakers[key], key), shares, model.gmms)
        advance(1)
        return speakers[key], statistics

    transforms = {}
    with progress("Adapting", len(speakers)) as advance:
        parts = thread_map(accumulate, sorted(speakers, key=speakers.__getitem__), nj)
        for speaker, group in groupby(parts, key=lambda part: part[0]):
            total = RowStatistics.zero(dim)
            for _, statistics in group:
                total += statistics
            transforms[speaker] = estimate_fmllr(total)
    return completed(transforms, dim)
