"""Doing something for every utterance of a data set."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

from kaldi_margin.base.errors import Skip
from kaldi_margin.base.progress import progress
from kaldi_margin.base.skips import report_skips
from kaldi_margin.base.threads import num_threads, thread_map

Result = TypeVar("Result")
_CHUNK = 8  # utterances handed to a thread at once


def map_utterances(
    label: str,
    work: Callable[[str], Result],
    keys: Sequence[str],
    source: object,
    max_skipped: float,
    nj: int | None,
) -> Iterator[tuple[str, Result]]:
    """The results in order. Utterances whose work raises Skip are reported at the end."""

    def attempt(key: str) -> Result | Skip:
        try:
            return work(key)
        except Skip as skip:
            return skip

    chunks = [keys[at : at + _CHUNK] for at in range(0, len(keys), _CHUNK)]
    done = thread_map(lambda chunk: [(key, attempt(key)) for key in chunk], chunks, nj)
    skipped = {}
    with progress(label, len(keys)) as advance:
        for key, result in (pair for chunk in done for pair in chunk):
            advance(1)
            if isinstance(result, Skip):
                skipped[key] = str(result)
            else:
                yield key, result
    report_skips(skipped, len(keys), source, max_skipped)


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
