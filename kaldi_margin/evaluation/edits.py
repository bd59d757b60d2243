"""Edit distance."""

from collections.abc import Hashable, Sequence


def edit_distance(reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> int:
    """The fewest insertions, deletions and substitutions that turn one string into the other."""
    import kaldialign

    if not reference or not hypothesis:
        return len(reference) + len(hypothesis)
    return int(kaldialign.edit_distance(list(reference), list(hypothesis))["total"])
