"""What a data source provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_margin._util.types import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class DataSet:
    """Utterances with their features, before normalization, deltas or transforms.

    Make one to use features from anywhere: every function takes it as a data source.

    Parameters
    ----------
    name : str
        What messages call it.
    speakers : mapping of str to str
        The speaker of each utterance. Its keys are the utterances.
    features : callable
        Given an utterance's key, it returns an array [frames, dim]. Several threads call it at
        once.
    transcripts : mapping of str to sequence of str, optional
        By utterance, its words. Decoding needs none.
    cmvn : callable or None, default=None
        Given a speaker, it returns statistics in Kaldi's layout, [2, dim + 1]: the sums and the
        count, above the sums of squares. With None, the features give them.
    fingerprint : sequence of str or None, default=None
        Lines that change whenever the features do. With None, the features are hashed.
    mfcc_options : mapping of str to str or None, default=None
        The options of Kaldi's `compute-mfcc-feats` that describe the features, if they are known,
        as in `{"frame_shift": "10"}`.
    origins : mapping of str to str, optional
        For messages, the file and line of each utterance's transcript.
    audio : callable or None, default=None
        Given an utterance's key, it returns the samples, from -1 to 1, and their rate. A chain
        model's features are made from it, and a network on a pretrained encoder needs it.
    frame_shift : float or None, default=None
        The seconds from one frame to the next. With None, that follows from `mfcc_options`.
    typed : mapping of str to str, optional
        The transcripts as people typed them, with capitals and punctuation. They are normalized
        and then written as a model's lexicon writes them, in place of `transcripts`.
    locate : callable or None, default=None
        Given an utterance's key, it returns its recording's name, its start there, and the
        recording's length, in seconds. With None, each utterance is a recording of its own.
    sound_files : mapping of str to pathlib.Path, optional
        By utterance, its recording's file, to which an ELAN file of its alignment is linked.
    tier_files : mapping of str to pathlib.Path, optional
        By utterance, its recording's TextGrid or ELAN file. The alignment is added to its tiers.

    Examples
    --------
    >>> import numpy as np
    >>> import kaldi_margin as km
    >>> frames = {"a": np.zeros((30, 5)), "b": np.ones((20, 5))}
    >>> data = km.DataSet(
    ...     name="mine",
    ...     speakers={"a": "ann", "b": "bob"},
    ...     features=frames.__getitem__,
    ...     transcripts={"a": ["ONE"]},
    ... )
    >>> data.references
    {'a': ['ONE']}
    >>> km.info(km.prepare_data(data, "work/mine") / "feats.scp")
    {'kind': 'matrices', 'dimension': 5, 'utterances': 2, 'frames': 50}
    """

    name: str
    speakers: Mapping[str, str]
    features: Callable[[str], Array]
    transcripts: Mapping[str, Sequence[str]] = field(default_factory=dict)
    cmvn: Callable[[str], Array] | None = None
    fingerprint: Sequence[str] | None = None
    mfcc_options: Mapping[str, str] | None = None
    origins: Mapping[str, str] = field(default_factory=dict)
    audio: Callable[[str], tuple[Array, int]] | None = None
    frame_shift: float | None = None
    typed: Mapping[str, str] = field(default_factory=dict)
    locate: Callable[[str], tuple[str, float, float]] | None = None
    sound_files: Mapping[str, Path] = field(default_factory=dict)
    tier_files: Mapping[str, Path] = field(default_factory=dict)

    @property
    def references(self) -> dict[str, Sequence[str]]:
        """The transcripts of those utterances that have one."""
        return {key: self.transcripts[key] for key in self.speakers if key in self.transcripts}
