"""What MPE and MWE share."""

from collections.abc import Callable, Sequence

from kaldi_margin import Path, Score, Space, edit_distance, logsumexp


def expected_accuracy(space: Space, nbest: int, units: Callable[[Path], Sequence[int]]) -> Score:
    """The reference's length less the edit distance, averaged over it and its competitors."""
    paths = [space.reference(), *space.competitors(nbest)]
    truth = units(paths[0])
    accuracies = [len(truth) - edit_distance(truth, units(path)) for path in paths]
    total = logsumexp(paths).value
    shares = [(path - total).exp() for path in paths]
    mean = sum(share.value * a for share, a in zip(shares, accuracies, strict=True))
    # Measuring from the mean accounts for the normalizer, which was held constant above.
    return sum(
        (share * (a - mean) for share, a in zip(shares, accuracies, strict=True)), Score(mean)
    )
