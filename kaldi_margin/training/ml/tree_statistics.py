"""One Gaussian's statistics for each event: a pdf class of a phone in its context."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array
from kaldi_margin.search.transitions import TransitionModel

VARIANCE_FLOOR = 0.01
UNKNOWN = -1  # the context of a phone that is modelled without one


@dataclass(frozen=True, eq=False)
class Context:
    """An event is a row: the window's phones, and last of all the pdf class."""

    width: int
    centre: int
    independent: Collection[int]  # phones
    transitions: TransitionModel  # of the alignments

    def windows(self, alignment: Array) -> Array:
        """[frames, width], with 0 beyond the ends of the utterance."""
        starts = self.transitions.phone_starts(alignment)
        padding = (self.centre, self.width - 1 - self.centre)
        phones = np.pad(self.transitions.phone[alignment[starts]], padding)
        windows = np.lib.stride_tricks.sliding_window_view(phones, self.width)
        return windows.repeat(np.diff(starts, append=len(alignment)), axis=0)

    @property
    def _shape(self) -> tuple[int, ...]:
        tables = self.transitions
        shape = (*[int(tables.phone.max()) + 2] * self.width, int(tables.pdf_class.max()) + 2)
        if np.prod(shape, dtype=float) >= 2**63:
            raise InputError(f"a context of {self.width} is too wide for so many phones")
        return shape

    def codes(self, alignment: Array) -> Array:
        """A number for each frame's event."""
        events = np.column_stack([self.windows(alignment), self.transitions.pdf_class[alignment]])
        alone = np.isin(events[:, self.centre], list(self.independent))
        events[np.ix_(alone, np.arange(self.width) != self.centre)] = UNKNOWN
        return np.ravel_multi_index(tuple(events.T + 1), self._shape)

    def all_codes(self, alignments: Iterable[Array]) -> Array:
        codes = set[int]()
        for alignment in alignments:
            codes.update(np.unique(self.codes(alignment)).tolist())
        return np.array(sorted(codes))

    def events(self, codes: Array) -> Array:
        return np.column_stack(np.unravel_index(codes, self._shape)) - 1


def log_likelihood(sums: Array) -> Array:
    """Of the frames behind [..., 2 dim + 1] sums of (1, x, x squared) under their own Gaussian."""
    count, dim = sums[..., :1], sums.shape[-1] // 2
    moments = sums[..., 1:] / np.maximum(count, 1e-10)
    variances = moments[..., dim:] - moments[..., :dim] ** 2
    floored = np.maximum(variances, VARIANCE_FLOOR)
    return -0.5 * count[..., 0] * (variances / floored + np.log(2 * np.pi * floored)).sum(axis=-1)
