"""Decoding graphs (HCLG) as flat arrays."""

from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.search.transitions import TransitionModel

_BITS = 512

_LARGE = 50_000  # arcs


def is_large_graph(num_arcs: int) -> bool:
    """Such a graph has a real language model."""
    return num_arcs > _LARGE


class Graph(NamedTuple):
    """Arcs are sorted by state. Within a state, those that emit precede the epsilon arcs."""

    start: int
    final_costs: Array  # [states] float32; infinite where not final
    first: Array  # [states + 1] int32
    first_epsilon: Array  # [states] int32
    levels: Array  # [states] int32; every epsilon arc leads to a higher level
    targets: Array  # [arcs] int32
    tids: Array  # [arcs] int32; 0 is epsilon
    words: Array  # [arcs] int32
    costs: Array  # [arcs] float32

    @property
    def num_states(self) -> int:
        return len(self.final_costs)

    @property
    def num_arcs(self) -> int:
        return len(self.targets)

    @property
    def sources(self) -> Array:
        return np.repeat(np.arange(self.num_states, dtype=np.int32), np.diff(self.first))

    def next_words(self) -> Array:
        """[states, _BITS / 8]: bit w % _BITS is set if word w can come next, or for w = 0, none."""
        return _next_words(self, self.sources)

    def restrict(self, string: Array, next_words: Array | None = None) -> "Graph | None":
        """The part that outputs exactly this word string, or None if there is no such path.

        A determinized graph names a word late. `next_words` turns the other words away early.
        """
        next_words = np.zeros((0, 0), np.uint8) if next_words is None else next_words
        capacity = 1 << 14
        while True:
            states, sources, targets, origins, fits = _compose_words(
                self, string, next_words, capacity
            )
            if fits:
                break
            capacity *= 8
        finals = np.where(states[:, 1] == len(string), self.final_costs[states[:, 0]], np.inf)
        useful = _reach_final(sources, targets, finals)
        if not useful[0]:
            return None
        number = np.cumsum(useful, dtype=np.int32) - 1
        kept = useful[targets]
        sources, origins = number[sources[kept]], origins[kept]
        _, first, first_epsilon = _sort_arcs(sources, self.tids[origins] != 0, int(number[-1]) + 1)
        return Graph(
            start=0,
            final_costs=finals[useful],
            first=first,
            first_epsilon=first_epsilon,
            levels=self.levels[states[useful, 0]],
            targets=number[targets[kept]],
            tids=self.tids[origins],
            words=self.words[origins],
            costs=self.costs[origins],
        )

    def path_cost(self, alignment: Array, string: Array) -> float:
        """The lowest cost of a path with these transition-ids and words; infinite if none."""
        capacity = 256
        while np.isnan(cost := _follow(self, alignment, string, capacity)):
            capacity *= 8
        return cost

    def find_misfit(self, model: TransitionModel) -> str | None:
        """Why this graph cannot have been made for this model, if there is a reason."""
        if self.num_arcs and (largest := int(self.tids.max())) > model.num_tids:
            return f"it has transition-id {largest}, and the model only {model.num_tids}"
        forward = (self.tids != 0) & ~model.is_self_loop[self.tids]
        place = np.full(self.num_states, -1, np.int32)
        place[self.targets[forward]] = model.arrives[self.tids[forward]]
        before = place[self.sources[forward]]
        if ((before >= 0) & (before != model.leaves[self.tids[forward]])).any():
            return "its transition-ids do not follow the model's HMMs"
        return None


def make_graph(
    start: int,
    final_costs: Array,
    sources: Array,
    targets: Array,
    tids: Array,
    words: Array,
    costs: Array,
) -> Graph:
    """A graph from arcs in any order. Raises ValueError for a loop of epsilon arcs."""
    order, first, first_epsilon = _sort_arcs(sources.astype(np.int32), tids != 0, len(final_costs))
    targets, tids, words = (c[order].astype(np.int32, copy=False) for c in (targets, tids, words))
    levels, acyclic = _epsilon_levels(first, first_epsilon, targets)
    if not acyclic:
        raise ValueError("the graph has a loop of epsilon arcs")
    final_costs, costs = final_costs.astype(np.float32), costs[order].astype(np.float32, copy=False)
    return Graph(int(start), final_costs, first, first_epsilon, levels, targets, tids, words, costs)


@kernel
def _sort_arcs(sources: Array, emits: Array, num_states: int) -> tuple[Array, Array, Array]:
    """The arcs in a graph's order, and its `first` and `first_epsilon`."""
    # sources, emits [arcs]
    bounds, order = np.zeros(2 * num_states + 2, np.int32), np.empty(len(sources), np.int32)
    for arc in range(len(sources)):
        bounds[2 * sources[arc] + 3 - emits[arc]] += 1
    for at in range(1, len(bounds)):
        bounds[at] += bounds[at - 1]
    for arc in range(len(sources)):  # This moves each group's start on to that of the next.
        at = 2 * sources[arc] + 2 - emits[arc]
        order[bounds[at]] = arc
        bounds[at] += 1
    return order, bounds[::2].copy(), bounds[1:-1:2].copy()


@kernel
def _epsilon_levels(first: Array, first_epsilon: Array, targets: Array) -> tuple[Array, bool]:
    # first [states + 1]; first_epsilon [states]; targets [arcs]
    num_states = len(first_epsilon)
    waiting, levels = np.zeros(num_states, np.int32), np.zeros(num_states, np.int32)
    for state in range(num_states):
        for arc in range(first_epsilon[state], first[state + 1]):
            waiting[targets[arc]] += 1
    ready = np.empty(num_states, np.int32)
    size = done = 0
    for state in range(num_states):
        if waiting[state] == 0:
            ready[size] = state
            size += 1
    while done < size:
        state = ready[done]
        done += 1
        for arc in range(first_epsilon[state], first[state + 1]):
            target = targets[arc]
            levels[target] = max(levels[target], levels[state] + 1)
            waiting[target] -= 1
            if waiting[target] == 0:
                ready[size] = target
                size += 1
    return levels, done == num_states


@kernel
def _next_words(graph: Graph, sources: Array) -> Array:
    # sources [arcs]
    _, final_costs, _, _, _, targets, _, words, _ = graph
    found = np.zeros((len(final_costs), _BITS // 8), np.uint8)
    newest, older = np.full(len(found), -1, np.int32), np.empty(len(sources), np.int32)
    for arc in range(len(sources)):
        if words[arc] == 0:
            older[arc], newest[targets[arc]] = newest[targets[arc]], arc
        else:
            found[sources[arc], words[arc] % _BITS // 8] |= 1 << words[arc] % 8
    changed, again = np.ones(len(found), np.bool_), True
    for state in range(len(found)):
        found[state, 0] |= final_costs[state] < np.inf
    while again:  # Spread the bits backward along the arcs without a word.
        again = False
        for state in range(len(found) - 1, -1, -1):
            arc, changed[state] = newest[state] if changed[state] else -1, False
            while arc >= 0:
                source, arc, new = sources[arc], older[arc], 0
                for k in range(_BITS // 8):
                    new |= found[state, k] & ~found[source, k]
                    found[source, k] |= found[state, k]
                if new:
                    changed[source] = again = True
    return found


@kernel
def _compose_words(
    graph: Graph,
    string: Array,  # [words]
    next_words: Array,  # as from _next_words, or empty
    capacity: int,
) -> tuple[Array, Array, Array, Array, bool]:
    """New states are (state, words output so far), numbered one count after the other."""
    start, final_costs, first, _, _, targets, _, words, _ = graph
    states = np.empty((capacity + 1, 2), np.int32)
    sources, new_targets = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    origins = np.empty(capacity, np.int32)
    number = np.full(len(final_costs), -1, np.int32)  # valid from `layer` up
    states[0, 0], states[0, 1], number[start] = start, 0, 0
    size, num_states, layer = 0, 1, 0
    for count in range(len(string) + 1):
        source, first_arc = layer, size
        byte, bit = divmod(string[count] % _BITS if count < len(string) else 0, 8)
        while source < num_states:
            for arc in range(first[states[source, 0]], first[states[source, 0] + 1]):
                if words[arc] != 0 and (count == len(string) or words[arc] != string[count]):
                    continue
                if (
                    words[arc] == 0
                    and len(next_words)
                    and not next_words[targets[arc], byte] >> bit & 1
                ):
                    continue
                if size == capacity:
                    return states, sources, new_targets, origins, False
                if words[arc] == 0 and number[targets[arc]] < layer:
                    states[num_states, 0], states[num_states, 1] = targets[arc], count
                    number[targets[arc]] = num_states
                    num_states += 1
                sources[size], new_targets[size], origins[size] = source, number[targets[arc]], arc
                size += 1
            source += 1
        layer = num_states
        for i in range(first_arc, size):  # The word arcs lead into the next layer.
            target = targets[origins[i]]
            if words[origins[i]] != 0:
                if number[target] < layer:
                    states[num_states, 0], states[num_states, 1] = target, count + 1
                    number[target] = num_states
                    num_states += 1
                new_targets[i] = number[target]
    return states[:num_states], sources[:size], new_targets[:size], origins[:size], True


@kernel
def _reach_final(sources: Array, targets: Array, final_costs: Array) -> Array:
    # sources, targets [arcs]; final_costs [states]; result [states] bool
    num_states = len(final_costs)
    newest, older = np.full(num_states, -1, np.int32), np.empty(len(sources), np.int32)
    for arc in range(len(sources)):
        older[arc], newest[targets[arc]] = newest[targets[arc]], arc
    useful, stack = np.empty(num_states, np.bool_), np.empty(num_states, np.int32)
    size = 0
    for state in range(num_states):
        useful[state] = final_costs[state] < np.inf
        if useful[state]:
            stack[size] = state
            size += 1
    while size:
        size -= 1
        arc = newest[stack[size]]
        while arc >= 0:
            if not useful[sources[arc]]:
                useful[sources[arc]], stack[size] = True, sources[arc]
                size += 1
            arc = older[arc]
    return useful


@kernel
def _follow(
    graph: Graph,
    alignment: Array,  # [frames]
    string: Array,  # [words]
    capacity: int,
) -> float:
    """Tokens are (state, words output, cost), for this frame and the next. NaN on overflow."""
    start, final_costs, first, _, _, targets, tids, words, costs = graph
    state_of, count_of = np.empty((2, capacity), np.int32), np.empty((2, capacity), np.int32)
    cost_of, sizes = np.empty((2, capacity)), np.zeros(2, np.int32)
    state_of[0, 0], count_of[0, 0], cost_of[0, 0], sizes[0] = start, 0, 0, 1
    best = np.inf
    for t in range(len(alignment) + 1):
        now = t % 2
        sizes[1 - now] = 0
        i = 0
        while i < sizes[now]:
            state, count, cost = state_of[now, i], count_of[now, i], cost_of[now, i]
            i += 1
            if t == len(alignment) and count == len(string):
                best = min(best, cost + final_costs[state])
            for arc in range(first[state], first[state + 1]):
                if tids[arc] != 0 and (t == len(alignment) or tids[arc] != alignment[t]):
                    continue
                if words[arc] != 0 and (count == len(string) or words[arc] != string[count]):
                    continue
                side = now if tids[arc] == 0 else 1 - now
                new_count, new_cost = count + (words[arc] != 0), cost + costs[arc]
                j = 0
                while j < sizes[side] and (
                    state_of[side, j] != targets[arc] or count_of[side, j] != new_count
                ):
                    j += 1
                if j == capacity:
                    return np.nan
                if j == sizes[side]:
                    sizes[side] += 1
                elif new_cost >= cost_of[side, j]:
                    continue
                state_of[side, j], count_of[side, j] = targets[arc], new_count
                cost_of[side, j] = new_cost
                if side == now:  # A token that improved is expanded again.
                    i = min(i, j)
    return best
