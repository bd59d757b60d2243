"""What a data source provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from kaldi_margin.base.types import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class DataSet:
    """Utterances with their features, before normalization, deltas or transforms."""

    name: str
    """What messages call it."""

    speakers: Mapping[str, str]
    """The speaker of each utterance. Its keys are the utterances."""

    features: Callable[[str], Array]
    """An utterance's [frames, dim] matrix. Several threads call it at once."""

    transcripts: Mapping[str, Sequence[str]] = field(default_factory=dict)

    cmvn: Callable[[str], Array] | None = None
    """A speaker's statistics in Kaldi's layout. Without it, the features give them."""

    fingerprint: Sequence[str] | None = None
    """Lines that change whenever the features do. Without them, the features are hashed."""

    mfcc_options: Mapping[str, str] | None = None
    """The options of Kaldi's `compute-mfcc-feats` that describe the features, if known."""

    origins: Mapping[str, str] = field(default_factory=dict)
    """For messages, the file and line of each utterance's transcript."""

    @property
    def references(self) -> dict[str, Sequence[str]]:
        """The transcripts of those utterances that have one."""
        return {key: self.transcripts[key] for key in self.speakers if key in self.transcripts}
