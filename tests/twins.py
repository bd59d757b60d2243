"""Slow, obvious versions of what the kernels compute."""

import itertools
import math
from typing import NamedTuple

import numpy as np


class Walk(NamedTuple):
    words: tuple
    tids: tuple
    cost: float


def loglikes(gmms, features):
    """[frames, pdfs], from the definition of a Gaussian mixture."""
    squares = (features[:, None, :] - gmms.means) ** 2 / gmms.variances
    densities = np.log(gmms.weights) - 0.5 * (squares + np.log(2 * np.pi * gmms.variances)).sum(2)
    return np.logaddexp.reduceat(densities, gmms.offsets[:-1], axis=1)


def graph_walks(graph, frames):
    """Every path through a graph that emits this many transition-ids."""

    def extend(state, words, tids, cost):
        if len(tids) == frames and graph.final_costs[state] < math.inf:
            yield Walk(words, tids, cost + float(graph.final_costs[state]))
        for arc in range(graph.first[state], graph.first[state + 1]):
            tid, word = int(graph.tids[arc]), int(graph.words[arc])
            if not tid or len(tids) < frames:
                more = words + (word,) * bool(word), tids + (tid,) * bool(tid)
                yield from extend(graph.targets[arc], *more, cost + float(graph.costs[arc]))

    return list(extend(graph.start, (), (), 0.0))


def lattice_walks(lattice, acwt=0.0):
    """Every path through a lattice. Its cost is the graph's plus `acwt` times the acoustic."""
    sources, targets, _ = lattice.dag
    _, offsets, labels = lattice.spans
    leaving = {}
    for arc, source in enumerate(sources.tolist()):
        leaving.setdefault(source, []).append(arc)

    def extend(node, words, tids, cost):
        if node == 1:
            yield Walk(words, tids, cost)
        for arc in leaving.get(node, ()):
            word, span = int(lattice.words[arc]), labels[offsets[arc] : offsets[arc + 1]].tolist()
            more = float(lattice.graph_costs[arc]) + acwt * float(lattice.acoustic_costs[arc])
            yield from extend(
                targets[arc], words + (word,) * bool(word), (*tids, *span), cost + more
            )

    return list(extend(0, (), (), 0.0))


def walk_score(walk, table, pdf_of, acwt):
    return acwt * sum(table[t, pdf_of[tid]] for t, tid in enumerate(walk.tids)) - walk.cost


def best_by_string(walks, scores):
    """(score, walk) for each word string's best path, best first."""
    best = {}
    for score, walk in sorted(zip(scores, walks, strict=True)):
        best[walk.words] = (score, walk)
    return sorted(best.values(), reverse=True)


def log_sum(scores):
    return float(np.logaddexp.reduce([-math.inf, *scores]))


def edit_distance(a, b):
    row = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        above, row = row, [i]
        for j, y in enumerate(b, 1):
            row.append(min(above[j] + 1, row[-1] + 1, above[j - 1] + (x != y)))
    return row[-1]


def labellings(model, frames):
    """Every (lengths, labels) that a phone model allows."""

    def extend(previous, left):
        if left == 0 and model.allowed[previous, -1]:
            yield ()
        for label, length in itertools.product(range(model.num_labels), range(1, left + 1)):
            if model.allowed[previous, label] and length <= model.limits[label]:
                yield from (((length, label), *rest) for rest in extend(label, left - length))

    return [tuple(zip(*path, strict=True)) for path in extend(-1, frames)]


# By bins and segment length: each bin's frames, and their weight when they are summed.
BINS = {
    (2, 1): ([[0], [0]], 1 / 2),
    (2, 2): ([[0], [1]], 1),
    (2, 3): ([[0], [1, 2]], 1),
    (2, 4): ([[0, 1], [2, 3]], 1),
    (3, 1): ([[0], [0], [0]], 1 / 3),
    (3, 2): ([[0], [0], [1]], 2 / 3),
    (3, 3): ([[0], [1], [2]], 1),
    (3, 4): ([[0], [1], [2, 3]], 1),
    (3, 5): ([[0], [1, 2], [3, 4]], 1),
}


def labelling_score(model, features, lengths, labels):
    """The phone model's score, frame by frame."""
    z = np.column_stack([features, np.ones(len(features))])
    scores = model.offset - np.einsum("ti,bqkij,tj->tbqk", z, model.matrices, z)
    if model.pooling == "normalized-mean":
        scores = np.array([frame - log_sum(frame.ravel()) for frame in scores])
    total = sum(model.transitions[a, b] for a, b in itertools.pairwise([-1, *labels, -1]))
    start, bins = 0, len(model.matrices)
    for length, label in zip(lengths, labels, strict=True):
        total += model.durations[label] @ [math.log(length), length, 1]
        layout, weight = BINS[bins, length] if bins > 1 else ([range(length)], 1)
        for b, places in enumerate(layout):
            frames = [start + place for place in places]
            by_gaussian = scores[frames, b, :, label].sum(axis=0)
            share = weight if model.pooling == "sum" else 1 / len(frames)
            total += share * (log_sum(by_gaussian) if model.kind == "hmm" else by_gaussian.max())
        start += length
    return total
