"""The lexicon that a graph was made from, read off its paths.

Each state has one chosen way to the end. Any other arc is a choice that some word makes, so the
shortest sentences through those arcs have every pronunciation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.formats.graph import FstArrays

_ROOT, _UNREACHED = -1, -2
_LONGEST = 2000  # arcs of a sentence
_COSTS = "costs", "pause_costs", "resuming_costs"


class PackedLexicon(NamedTuple):
    """Entry i has `phones[offsets[i] : offsets[i + 1]]`. A released model may have a million."""

    words: Array  # [entries]
    offsets: Array  # [entries + 1]
    phones: Array
    costs: Array  # [entries], with no pause on either side
    pause_costs: Array  # [entries]: how much more it costs if one follows
    resuming_costs: Array  # [entries]: and if one comes before
    first_pause: float = 0.0  # the cost of a pause before the first word
    last_pause: float = 0.0  # the cost of ending after a pause

    @staticmethod
    def of(words: Sequence[int], spellings: Sequence[Sequence[int]]) -> "PackedLexicon":
        offsets, zeros = np.cumsum([0, *map(len, spellings)]), np.zeros(len(words))
        phones = np.array([phone for own in spellings for phone in own], np.int32)
        return PackedLexicon(np.array(words, np.int32), offsets, phones, zeros, zeros, zeros)

    def spelling(self, entry: int) -> tuple[int, ...]:
        return tuple(self.phones[self.offsets[entry] : self.offsets[entry + 1]].tolist())

    def take(self, entries: Array) -> "PackedLexicon":
        sizes = np.diff(self.offsets)[entries]
        offsets = np.append(0, sizes.cumsum())
        places = np.arange(offsets[-1]) + (self.offsets[entries] - offsets[:-1]).repeat(sizes)
        own: dict[str, Any] = {name: getattr(self, name)[entries] for name in ("words", *_COSTS)}
        return self._replace(offsets=offsets, phones=self.phones[places], **own)

    def plus(self, other: "PackedLexicon") -> "PackedLexicon":
        """The new entries get the costs that are usual here."""
        old = {name: getattr(self, name) for name in _COSTS}
        costs: dict[str, Any] = {
            name: np.append(own, other.costs + np.median(own)) for name, own in old.items()
        }
        offsets = np.append(self.offsets, self.offsets[-1] + other.offsets[1:])
        words, phones = np.append(self.words, other.words), np.append(self.phones, other.phones)
        return self._replace(words=words, offsets=offsets, phones=phones, **costs)


def recover_lexicon(fst: FstArrays, silence: int, word_ends: Array | None) -> PackedLexicon:
    """From a graph with phones for inputs, and its arcs sorted by source.

    `word_ends` says by phone which end a word. Without it, only sentences of one word tell. The
    costs are those at the start of a sentence, and the lexicon's only if the graph has no grammar.
    """
    return _recover(fst, silence, word_ends, 0)[0]


def recover_with_costs(fst: FstArrays, silence: int, word_ends: Array | None) -> PackedLexicon:
    """With the costs that words have after another word.

    In some released graphs, a sentence's first word has the costs after a pause and after speech
    the wrong way round. So every sentence is made to begin with a word of one pronunciation.
    """
    found, into = _recover(fst, silence, word_ends, 0)
    _, finals, sources, targets, phones, words, costs = fst
    labels, entries, counts = np.unique(found.words, return_index=True, return_counts=True)
    plain = labels[(counts == 1) & (labels > 0) & (found.phones[found.offsets[entries]] != silence)]
    way = np.flatnonzero(np.isin(words, plain) & (into[sources] != _UNREACHED))[:1].tolist()
    while way and into[sources[way[0]]] != _ROOT:
        way.insert(0, into[sources[way[0]]])
    if word_ends is None or np.count_nonzero(words[way]) != 1:
        return found
    chain = len(finals) + np.arange(len(way), dtype=sources.dtype)
    copy = chain, np.append(chain[1:], targets[way[-1]]), phones[way], words[way], costs[way]
    finals = np.append(finals, np.full(len(way), np.inf, finals.dtype))
    longer: Any = len(fst[1]), finals, *map(np.append, fst[2:], copy)
    return _recover(longer, silence, word_ends, 1)[0]._replace(first_pause=found.first_pause)


def _recover(
    fst: FstArrays, silence: int, word_ends: Array | None, lead: int
) -> tuple[PackedLexicon, Array]:
    """Every sentence begins with the same `lead` words. Also returns the way into each state."""
    start, finals, sources, targets, phones, words, costs = fst
    states, order = np.arange(len(finals) + 1), targets.argsort(kind="stable")
    forward = sources.searchsorted(states), np.arange(len(sources)), targets
    is_costly = (words != 0) | (phones == silence)
    into = _spanning_tree(*forward, is_costly, np.array([start]))
    backward = targets[order].searchsorted(states), order, sources
    onward = _spanning_tree(*backward, is_costly, np.flatnonzero(np.isfinite(finals)))
    ends = np.zeros(0, bool) if word_ends is None else word_ends
    labels, offsets, spelled, totals = _sentences(
        finals, sources, targets, phones, words, costs, into, onward, silence, ends, lead
    )
    # Columns: the word alone, before a pause, and after one. Row 0 is the sentence of no words.
    totals = np.where(np.isinf(totals), np.nan, totals).reshape(-1, 4)
    empty, quiet = np.nan_to_num(totals[0, 0]), np.nan_to_num(totals[0, 2] - totals[0, 0])
    alone, before, after = totals[1:, :3].T
    last = quiet - (first := _typical(after - alone, quiet))
    own = _filled(alone - empty), _filled(before - alone - last), _filled(after - alone - first)
    return PackedLexicon(labels, offsets, spelled, *own, float(first), float(last)), into


def _typical(values: Array, otherwise: float = 0.0) -> float:
    return otherwise if np.isnan(values).all() else float(np.nanmedian(values))


def _filled(values: Array) -> Array:
    return np.nan_to_num(values, nan=_typical(values))


@kernel
def _spanning_tree(first: Array, arcs: Array, ends: Array, is_costly: Array, roots: Array) -> Array:
    """For each state, the last arc of a way from a root that has the fewest costly arcs.

    State s has `arcs[first[s] : first[s + 1]]`, and arc a leads to `ends[a]`.
    """
    via, queue = np.full(len(first) - 1, _UNREACHED, np.int64), np.empty(len(first), np.int32)
    via[roots], queue[: len(roots)] = _ROOT, roots
    size, layer = len(roots), 0
    while layer < size:
        end = size
        for costly in (False, True):
            at = layer
            while at < end:
                for arc in arcs[first[queue[at]] : first[queue[at] + 1]]:
                    if is_costly[arc] == costly and via[ends[arc]] == _UNREACHED:
                        via[ends[arc]], queue[size] = arc, ends[arc]
                        size += 1
                at, end = at + 1, end if costly else size
        layer = end
    return via


@kernel
def _sentences(
    finals: Array,  # [states], as are into and onward
    sources: Array,  # [arcs], as are the next four
    targets: Array,
    phones: Array,
    words: Array,
    costs: Array,
    into: Array,
    onward: Array,
    silence: int,
    word_ends: Array,  # [phones], or empty
    lead: int,
) -> tuple[Array, Array, Array, Array]:
    """The entries' words, offsets and phones; and the least cost of each after the lead.

    Those costs are [1 + entries, 2, 2], flat: by whether a pause comes before it, and after it.
    """
    numbers, totals = {np.int64(0): 0}, [np.inf] * 4
    labels, offsets, spelled = [np.int32(0)][:0], [0], [np.int32(0)][:0]
    path, said, heard = np.empty((3, 2 * _LONGEST), np.int32)
    cuts = np.empty((2 * _LONGEST, 2), np.int32)
    for choice in range(len(sources)):
        source, state = sources[choice], targets[choice]
        if state == source and not words[choice]:
            continue
        if into[source] == _UNREACHED or onward[state] == _UNREACHED:
            continue
        if onward[source] == choice and into[source] != _ROOT:
            continue
        low, high, path[_LONGEST] = _LONGEST, _LONGEST + 1, choice
        while into[source] != _ROOT and low:
            low -= 1
            path[low], source = into[source], sources[into[source]]
        while onward[state] != _ROOT and high < len(path):
            path[high], state = onward[state], targets[onward[state]]
            high += 1
        if not low or high == len(path):
            continue
        total, count, length = np.float64(finals[state]), 0, 0
        for arc in path[low:high]:
            said[count], heard[length], total = words[arc], phones[arc], total + costs[arc]
            count, length = count + (words[arc] != 0), length + (phones[arc] != 0)
        if _divide(heard[:length], count, silence, word_ends, cuts) != count:
            continue
        number = 0
        for n in range(count):
            code = np.int64(said[n])
            for phone in heard[cuts[n, 0] : cuts[n, 1]]:
                code = (code * 0x1E3779B97F4A7C15 ^ code >> 29) + phone
            if code not in numbers:
                numbers[code] = len(labels) + 1
                labels.append(said[n])
                spelled.extend(heard[cuts[n, 0] : cuts[n, 1]])
                offsets.append(len(spelled))
                totals.extend([np.inf] * 4)
            number = numbers[code]
        if count <= lead + 1:
            begin = cuts[0, 1] if lead else 0
            if count > lead:
                pauses = 2 * (cuts[lead, 0] > begin) + (cuts[lead, 1] < length)
            else:
                number, pauses = 0, 2 * (length > begin)
            totals[4 * number + pauses] = min(totals[4 * number + pauses], total)
    return np.array(labels), np.array(offsets), np.array(spelled), np.array(totals)


@kernel
def _divide(phones: Array, count: int, silence: int, word_ends: Array, cuts: Array) -> int:
    """How many words the phones make, or -1 if that is not clear. `cuts` gets each one's range."""
    found = begin = 0
    for at, phone in enumerate(phones):
        if phone == silence and at == begin:
            begin += 1
        elif word_ends[phone] if len(word_ends) else (phones[at + 1 :] == silence).all():
            cuts[found, 0], cuts[found, 1] = begin, at + 1
            found, begin = found + 1, at + 1
    if count == 1 and not found and begin:  # The word is spelled as a pause.
        cuts[0, 0], cuts[0, 1], found = 0, 1, 1
    return found if begin == len(phones) else -1
