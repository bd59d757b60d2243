"""What a pass runs over."""

from collections.abc import Callable, Sequence

from kaldi_margin.base.types import Array


class Corpus:
    """Utterances that are ready for passes."""

    keys: Sequence[str]
    lengths: Array  # [utterances] frames
    address: Callable[[], "Corpus"] | None = None  # a frozen dataclass that opens it elsewhere
    is_searched = True  # If not, a minibatch is too little work to send to another machine.
