"""Reading the inputs once, into the cache."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from kaldi_margin.base.errors import InputError, Skip
from kaldi_margin.base.forks import fork_map
from kaldi_margin.base.progress import progress
from kaldi_margin.base.threads import interruptible
from kaldi_margin.data.alignments import Alignments
from kaldi_margin.search.lattice import Lattice
from kaldi_margin.training.cache import (
    Cache,
    Entry,
    Utterance,
    remove_cache,
    write_index,
    write_shard,
)
from kaldi_margin.words.experiment import WordExperiment

log = logging.getLogger(__name__)

_SHARD_UTTERANCES = 500  # With lattices, each lattice file makes one shard instead.

Share = Iterable[tuple[str, Lattice | None]]


def prepare(
    experiment: WordExperiment,
    directory: Path,
    use_lattices: bool,
    needs_graph_score: bool,
    nj: int | None,
) -> Cache:
    fingerprint = experiment.fingerprint(use_lattices, needs_graph_score)
    if (cache := Cache.reuse(directory, fingerprint)) is not None:
        log.info("Using the cache in %s", directory)
        return cache
    remove_cache(directory)
    keys = list(experiment.features.data.speakers)
    alignments = Alignments(experiment.path, experiment.model.transitions, directory)
    _ = experiment.transcripts, experiment.graph  # Read here, not by each worker.
    shares: list[Share]
    if use_lattices:
        shares = [experiment.lattices(path) for path in experiment.lattice_files()]
    else:
        starts = range(0, len(keys), _SHARD_UTTERANCES)
        shares = [[(key, None) for key in keys[at : at + _SHARD_UTTERANCES]] for at in starts]

    def usable(share: Share, skipped: dict[str, str]) -> Iterator[Utterance]:
        for key, lattice in interruptible(share):
            try:
                yield experiment.utterance(key, alignments, lattice, needs_graph_score)
            except Skip as skip:
                skipped[key] = str(skip)
            advance(1)

    def write(shard: int) -> tuple[list[Entry], dict[str, str]]:
        skipped: dict[str, str] = {}
        return write_shard(directory, shard, usable(shares[shard], skipped)), skipped

    with progress("Reading", len(keys)) as advance:
        shards = list(fork_map(write, range(len(shares)), nj))
    entries = [entry for written, _ in shards for entry in written]
    skipped = {key: reason for _, reasons in shards for key, reason in reasons.items()}
    seen = Counter(key for key, _, _ in entries)
    for key in keys:
        if seen[key] > 1:
            raise InputError(f"{experiment.denlats}: there are {seen[key]} lattices of {key}")
        if not seen[key]:
            skipped.setdefault(key, "no lattice")
    write_index(directory, fingerprint, entries, skipped)
    cache = Cache(directory)
    size = f"{len(cache)} utterances, {cache.lengths.sum()} frames: {cache.num_bytes / 1e6:.1f} MB"
    log.info("Prepared %s in %s", size, directory)
    return cache
