"""Dividing a data set's utterances as Kaldi's scripts do."""

from collections.abc import Mapping

from kaldi_margin._util.parallel import num_threads


def split_by_speaker(speakers: Mapping[str, str], nj: int | None) -> list[list[str]]:
    """The jobs of Kaldi's `split_data.sh`, whose scripts need `ali.N.gz` to hold just job N.

    Speakers are dealt out evenly, in order; then neighbouring jobs hand over their outermost
    speaker for as long as that evens their numbers of utterances.
    """
    groups: dict[str, list[str]] = {}
    for key, speaker in speakers.items():
        groups.setdefault(speaker, []).append(key)
    runs = list(groups.values())
    count = min(num_threads(nj), len(runs))
    bounds = [-(-job * len(runs) // count) for job in range(count + 1)]

    def gap(job: int, bound: int) -> int:
        before, after = runs[bounds[job - 1] : bound], runs[bound : bounds[job + 1]]
        return abs(sum(map(len, before)) - sum(map(len, after)))

    previous = None
    while bounds != previous:
        previous = bounds.copy()
        for job in range(count):
            for edge, step in ((job + 1, -1), (job, 1)):
                if 0 < edge < count and gap(edge, bounds[edge] + step) < gap(edge, bounds[edge]):
                    bounds[edge] += step
    jobs = (runs[bounds[job] : bounds[job + 1]] for job in range(count))
    return [sorted(key for run in job for key in run) for job in jobs]
