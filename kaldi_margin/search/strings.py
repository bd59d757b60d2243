"""The best path of each word string: N-best lists and determinized lattices.

Both come from one best-first search over word prefixes. A prefix is represented by its frontier:
the word arcs that can come next, each with a token, the best path that reaches it. The best
completion of every node is known, so strings are finished in order of score.

Two prefixes have the same future if their frontiers agree from the last token that all their
paths share. Merging those prefixes turns the tree of strings into a lattice.
"""

import heapq
from typing import Any

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.search.dag import END, START, Dag
from kaldi_margin.search.lattice import Lattice, make_lattice

# A search that needs more tokens stops here, having finished the best strings.
_MAX_TOKENS = 1 << 22
# Whatever a narrow search finds is exact, and in a dense graph it is far quicker.
_NBEST_BEAMS = (1.0, 4.0, np.inf)
_PARENT, _ARC, _DEPTH = range(3)
_ROOT, _FIRST, _LAST = range(3)


def best_strings(dag: Dag, words: Array, scores: Array, count: int) -> list[Array]:
    """The arcs of the best path of each of the `count` best word strings, best first."""
    for beam in _NBEST_BEAMS:
        tokens, steps = _search(dag, words, scores, beam, count)
        if len(ends := steps[steps[:, 1] == END, 4]) == count:
            break
    offsets, arcs = _trace(tokens, np.zeros_like(ends), ends.copy())
    return [arcs[offsets[i] : offsets[i + 1]] for i in range(len(ends))]


def determinize(lattice: Lattice, acwt: float, beam: float) -> Lattice:
    """A lattice with one path, the best, for each word string within `beam` of the best."""
    tokens, steps = _search(lattice.dag, lattice.words, lattice.scores(acwt), beam, 0)
    sources, targets, words, tails, heads = steps.T.copy()
    offsets, arcs = _trace(tokens, tails, heads)

    def totals(values: Array) -> Array:
        return np.diff(np.append(0, np.cumsum(values[arcs], dtype=np.float64))[offsets])

    lengths = totals(np.diff(lattice.spans.offsets))
    return make_lattice(
        Dag(sources, targets, int(targets.max(initial=END)) + 1),
        words,
        totals(lattice.graph_costs).astype(np.float32),
        totals(lattice.acoustic_costs).astype(np.float32),
        np.append(0, np.cumsum(lengths)).astype(np.int32),
        lattice.spans.join(arcs),
    )


def _search(dag: Dag, words: Array, scores: Array, beam: float, count: int) -> tuple[Array, Array]:
    capacity = 8 * (len(words) + dag.num_nodes)
    while True:
        tokens, steps, fits = _expand_prefixes(*dag, words, scores, float(beam), count, capacity)
        if fits or (capacity >= _MAX_TOKENS and (steps[:, 1] == END).any()):
            return tokens, steps
        capacity *= 4


@kernel
def _mix(value: Any) -> int:
    """Scramble the bits, so that sums of the results identify sets."""
    value = (value ^ (value >> 31)) * 0x5851F42D4C957F2D + 0x14057B7EF767814F
    value = (value ^ (value >> 29)) * 0x2545F4914F6CDD1D
    return value ^ (value >> 32)


@kernel
def _expand_prefixes(
    sources: Array,  # [arcs], as are targets, words and scores
    targets: Array,
    num_nodes: int,
    words: Array,
    scores: Array,
    beam: float,
    count: int,  # strings to finish, in a tree; 0 to merge prefixes and fill the beam
    capacity: int,
) -> tuple[Array, Array, bool]:
    """Tokens (parent, arc, depth), and steps (prefix, next prefix, word, from token, to token)."""
    num_arcs = len(sources)
    beta = np.full(num_nodes, -np.inf)
    beta[END] = 0
    first_out, last_out = np.full(num_nodes, num_arcs, np.int32), np.full(num_nodes, -1, np.int32)
    for arc in range(num_arcs - 1, -1, -1):
        node = sources[arc]
        beta[node] = max(beta[node], scores[arc] + beta[targets[arc]])
        first_out[node], last_out[node] = arc, max(last_out[node], arc)

    tokens, alpha = np.empty((capacity, 3), np.int32), np.empty(capacity)
    trail = np.empty(capacity, np.int64)  # a hash of the token's arcs
    frontier = np.empty((capacity, 2), np.int32)  # (token, word arc)
    max_steps = capacity // 16 + 16
    prefixes, steps = np.empty((max_steps + 2, 3), np.int32), np.empty((max_steps, 5), np.int32)
    signatures, buckets = np.empty(max_steps + 2, np.int64), np.full(2 * max_steps, -1, np.int32)
    token_at = np.full(num_nodes, -1, np.int32)
    touched = np.empty(num_nodes, np.int32)
    tokens[0, _PARENT], tokens[0, _ARC], tokens[0, _DEPTH], alpha[0], trail[0] = -1, -1, 0, 0, 0
    num_tokens, num_entries, num_prefixes, num_steps, finished = 1, 0, 2, 0, 0

    # Prefixes that are to be merged need their whole frontiers.
    floor = beta[START] - beam - 1e-3 if count else -np.inf
    # Entries are (minus the best complete score, prefix, word or 0 to end).
    queue: list[Any] = [(-beta[START], -1, 0)]
    while len(queue) and beta[START] > -np.inf:
        _, prefix, word = heapq.heappop(queue)
        if max(num_tokens + num_nodes, num_entries + num_arcs) > capacity or num_steps == max_steps:
            return tokens, steps[:num_steps], False

        # Take the word's arcs out of the frontier, then every arc without a word.
        first_token, first_entry, num_touched = num_tokens, num_entries, 0
        entry = last_entry = last = 0
        scan = num_arcs
        if prefix < 0:
            token_at[START], touched[0], num_touched = 0, START, 1
            scan, last = first_out[START], last_out[START]
        else:
            entry, last_entry = prefixes[prefix, _FIRST], prefixes[prefix, _LAST]
        while entry < last_entry or scan <= last:
            if entry < last_entry:
                token, arc = frontier[entry, 0], frontier[entry, 1]
                entry += 1
                if words[arc] != word:
                    continue
            else:
                token, arc = token_at[sources[scan]], scan
                scan += 1
                if token < 0 or not alpha[token] + scores[arc] + beta[targets[arc]] > floor:
                    continue
                if words[arc] != 0 or targets[arc] == END:
                    frontier[num_entries, 0], frontier[num_entries, 1] = token, arc
                    num_entries += 1
                    continue
            node, score = targets[arc], alpha[token] + scores[arc]
            if token_at[node] < 0:
                token_at[node], touched[num_touched] = num_tokens, node
                num_tokens, num_touched = num_tokens + 1, num_touched + 1
                scan, last = min(scan, first_out[node]), max(last, last_out[node])
            elif score <= alpha[token_at[node]]:
                continue
            new = token_at[node]
            tokens[new, _PARENT], tokens[new, _ARC] = token, arc
            tokens[new, _DEPTH] = tokens[token, _DEPTH] + 1
            alpha[new], trail[new] = score, trail[token] + _mix(np.int64(arc))
        root = token_at[END]
        for i in range(num_touched):
            token_at[touched[i]] = -1

        if prefix < 0:
            following, root, is_new = START, 0, True
        elif word == 0:
            following, is_new = END, False
            finished += 1
        else:
            root = frontier[first_entry, 0]
            for entry in range(first_entry + 1, num_entries):
                other = frontier[entry, 0]
                while other != root:
                    if tokens[other, _DEPTH] > tokens[root, _DEPTH]:
                        other = tokens[other, _PARENT]
                    else:
                        root = tokens[root, _PARENT]
            following, is_new = num_prefixes, True
            if count == 0:
                signature = 0
                for entry in range(first_entry, num_entries):
                    path = trail[frontier[entry, 0]] - trail[root]
                    signature += _mix(path + _mix(np.int64(frontier[entry, 1])))
                bucket = signature % len(buckets)
                while buckets[bucket] >= 0 and signatures[buckets[bucket]] != signature:
                    bucket = (bucket + 1) % len(buckets)
                if buckets[bucket] >= 0:
                    following, is_new, num_entries = buckets[bucket], False, first_entry
                    if root < first_token:
                        num_tokens = first_token
                else:
                    buckets[bucket], signatures[following] = following, signature
            num_prefixes += is_new
        if prefix >= 0:
            steps[num_steps, 0], steps[num_steps, 1], steps[num_steps, 2] = prefix, following, word
            steps[num_steps, 3], steps[num_steps, 4] = prefixes[prefix, _ROOT], root
            num_steps += 1
        if count > 0 and finished == count:
            break
        if not is_new:
            continue

        prefixes[following, _ROOT], prefixes[following, _FIRST] = root, first_entry
        prefixes[following, _LAST] = num_entries
        queued: list[Any] = [(0, 0.0) for _ in range(0)]  # (word, its best complete score)
        for entry in range(first_entry, num_entries):
            token, arc = frontier[entry, 0], frontier[entry, 1]
            score = alpha[token] + scores[arc] + beta[targets[arc]]
            i = 0
            while i < len(queued) and queued[i][0] != words[arc]:
                i += 1
            if i == len(queued):
                queued.append((np.int64(words[arc]), score))
            elif score > queued[i][1]:
                queued[i] = (np.int64(words[arc]), score)
        for next_word, score in queued:
            if score > beta[START] - beam - 1e-6:
                heapq.heappush(queue, (-score, np.int64(following), next_word))
    return tokens, steps[:num_steps], True


@kernel
def _trace(tokens: Array, tails: Array, heads: Array) -> tuple[Array, Array]:
    """The arcs from each tail token to its descendant in `heads`, as offsets and arcs."""
    # tokens [tokens, 3]; tails, heads [paths]
    offsets = np.zeros(len(heads) + 1, np.int32)
    for i in range(len(heads)):
        offsets[i + 1] = offsets[i] + tokens[heads[i], _DEPTH] - tokens[tails[i], _DEPTH]
    arcs = np.empty(offsets[-1], np.int32)
    for i in range(len(heads)):
        token = heads[i]
        for at in range(offsets[i + 1] - 1, offsets[i] - 1, -1):
            arcs[at], token = tokens[token, _ARC], tokens[token, _PARENT]
    return offsets, arcs
