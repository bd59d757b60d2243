"""Edit distance."""

from collections.abc import Hashable, Sequence


def edit_distance(reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> int:
    """Count the fewest insertions, deletions and substitutions that turn one string into another.

    Parameters
    ----------
    reference, hypothesis : sequence
        Lists or tuples of words, phones or their ids. Either may be empty.

    Returns
    -------
    int
        The number of edits.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.edit_distance(["ONE", "TWO", "THREE"], ["ONE", "TOO"])
    2
    """
    import kaldialign

    if not reference or not hypothesis:
        return len(reference) + len(hypothesis)
    return int(kaldialign.edit_distance(list(reference), list(hypothesis))["total"])
