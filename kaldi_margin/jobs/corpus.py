"""What a pass runs over."""

from collections.abc import Callable, Sequence

from kaldi_margin._util.types import Array


class Corpus:
    """Utterances that are ready for passes."""

    keys: Sequence[str]
    lengths: Array  # [utterances] frames; a corpus that is only streamed need not know them
    address: Callable[[], "Corpus"] | None = None  # a frozen dataclass that opens it elsewhere
