"""The graph of one transcript: its pronunciations, then their contexts, then their HMMs.

A lexicon spells such a word with silence or noise, so it is squeezed into a pause while its
neighbours stretch over its sound. The loop fits any speech, but pays for each phone, so that it
takes only what the neighbours cannot explain.

It is made straight from the lexicon in about a millisecond, with no FST algebra, so that aligning
needs no store of graphs.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.formats.lang import Lang
from kaldi_margin.lang.fst import read_arrays
from kaldi_margin.search.graph import Graph, make_graph
from kaldi_margin.search.transitions import NO_PDF, HmmState, TransitionModel
from kaldi_margin.search.tree import FlatTree, Tree

EDGE = 1  # the label of the arcs by which a path enters a loop, and leaves it
_COST = 1.5  # of a phone

_ENTRY, _EXIT = -1, -2


class PhoneArcs(NamedTuple):
    """A graph of phones in their contexts."""

    ends: Array  # [arcs, 2] int32
    windows: Array  # [arcs, width] int32; all 0 for an arc without a phone
    costs: Array  # [arcs], as are labels
    labels: Array
    finals: Array  # [states]


class PhoneLoop(NamedTuple):
    word: int
    noise: int  # the lexicon's phone for that word, which its neighbours see
    phones: Array
    place_holder: int  # a number that is no phone's

    @staticmethod
    def of(lang: Lang) -> "PhoneLoop | None":
        """For the OOV word, if the lexicon spells it with one phone of silence or noise."""
        (noise, *others), *variants = lang.pronunciations.get(lang.oov or -1) or [(0,)]
        if others or variants or noise not in lang.silence:
            return None
        # One form of each phone will do: the one for the inside of a word.
        forms = {
            plain: lang.phones.ids[name]
            for name, plain in lang.plain_phones.items()
            if name in (plain, f"{plain}_I") and lang.phones.ids[name] and name[0] != "#"
        }
        phones = np.array(sorted(forms.values()), np.int32)
        return PhoneLoop(lang.oov or 0, noise, phones, max(lang.phones.names) + 1)

    def held_in(self, lexicon: Graph) -> Graph:
        """A lexicon that spells the word with the place holder."""
        is_own = (lexicon.words == self.word) & (lexicon.tids == self.noise)
        return lexicon._replace(tids=np.where(is_own, np.int32(self.place_holder), lexicon.tids))

    def expanded(self, arcs: PhoneArcs, centre: int) -> PhoneArcs:
        """With a loop for each arc of the place holder."""
        ends, windows, costs, labels, finals = arcs
        is_held, width = windows[:, centre] == self.place_holder, windows.shape[1]
        windows = np.where(windows == self.place_holder, self.noise, windows)
        rows = [(ends[~is_held], windows[~is_held], costs[~is_held], labels[~is_held])]
        own = np.zeros((3 + len(self.phones), width), np.int32)
        own[3:] = self.phones[:, None]
        for at, ((source, target), cost) in enumerate(
            zip(ends[is_held], costs[is_held], strict=True)
        ):
            before, after = len(finals) + 2 * at, len(finals) + 2 * at + 1
            pairs = [(source, before), (after, target), (after, before)]
            pairs += [(before, after)] * len(self.phones)
            marks = [EDGE, EDGE, *[0] * (len(own) - 2)]
            rows.append((pairs, own, [cost, 0, 0, *[_COST] * len(self.phones)], marks))
        ends, windows, costs, labels = map(np.concatenate, zip(*rows, strict=True))
        finals = np.append(finals, np.full(2 * is_held.sum(), np.inf))
        return PhoneArcs(ends.astype(np.int32), windows.astype(np.int32), costs, labels, finals)


class _Templates(NamedTuple):
    """The arcs of each phone's HMM, with nodes numbered from 0. Phone 0 has one bare arc."""

    first: Array  # [phones + 1] into the arcs
    sizes: Array  # [phones] nodes
    arcs: Array  # [arcs, 4]: source, target, HMM state or -1, and which of its transitions
    costs: Array  # [arcs], of leaving a state that emits nothing


@dataclass(frozen=True, eq=False)
class TranscriptCompiler:
    lexicon: Graph  # with phones in place of transition-ids
    tree: FlatTree
    transitions: TransitionModel  # Its probabilities are not used.
    name: str
    loop: PhoneLoop | None = None

    @staticmethod
    def of(
        lang: Lang, tree: Tree, transitions: TransitionModel, vocabulary: Collection[int]
    ) -> "TranscriptCompiler":
        start, finals, *columns = read_arrays(lang.path / "L.fst")
        # An unknown-word model leaves disambiguation symbols in L.fst.
        columns[2] = np.where(np.isin(columns[2], lang.disambig), 0, columns[2])
        needed = np.isin(columns[3], [0, *vocabulary])
        try:
            lexicon = make_graph(start, finals, *(column[needed] for column in columns))
        except ValueError as error:
            raise InputError(f"{lang.path / 'L.fst'}: {error}") from None
        phones = np.unique(lexicon.tids).tolist()
        for phone in set(phones) - {0, *transitions.topology.entry_of}:
            raise InputError(f"{lang.path / 'L.fst'} has phone {phone}, which the model lacks")
        flat = FlatTree.of(tree, transitions.topology)
        return TranscriptCompiler(lexicon, flat, transitions, str(lang.path))

    def with_loop(self, loop: PhoneLoop | None) -> "TranscriptCompiler":
        """Its paths are then not the lexicon's, so they serve for times and not for training."""
        return replace(self, lexicon=loop.held_in(self.lexicon), loop=loop) if loop else self

    def __call__(self, words: Array, tid_costs: Array) -> Graph:
        """The graph has no words, and only the edges of phone loops have labels."""
        if (phones := self.lexicon.restrict(words)) is None:
            raise Skip("a word that has no pronunciation")
        centre, templates = self.tree.centre, self._templates
        arcs = add_context(phones._replace(words=np.zeros_like(phones.words)), self.tree)
        if self.loop and self.loop.word in words:
            arcs = self.loop.expanded(arcs, centre)
        ends, windows, costs, labels, finals = arcs
        try:
            first_tids = self.tree.first_tids(windows, self.transitions)
        except ValueError as error:
            raise InputError(
                f"{self.name}, the tree and the model do not belong together: {error}"
            ) from None
        sources, targets, tids, costs, size = _add_hmms(
            ends, windows[:, centre].copy(), costs, first_tids, templates, len(finals)
        )
        finals = np.append(finals, np.full(size - len(finals), np.inf))
        labels = labels.repeat(np.diff(templates.first)[windows[:, centre]])
        return make_graph(0, finals, sources, targets, tids, labels, costs + tid_costs[tids])

    @cached_property
    def _templates(self) -> _Templates:
        topology = self.transitions.topology
        by_entry = [_template(hmm) for hmm in topology.entries]
        bare = ([(_ENTRY, _EXIT, -1, 0, 0.0)], 0)
        parts = [
            by_entry[topology.entry_of[phone]] if phone in topology.entry_of else bare
            for phone in range(max(topology.entry_of) + 1)
        ]
        table = np.array([arc for arcs, _ in parts for arc in arcs])
        first, sizes = (
            np.cumsum([0, *(len(arcs) for arcs, _ in parts)]),
            np.array([s for _, s in parts]),
        )
        return _Templates(first, sizes, table[:, :4].astype(np.int64), table[:, 4].copy())


def _template(hmm: tuple[HmmState, ...]) -> tuple[list[tuple[float, ...]], int]:
    """As in Kaldi, a state's self-loops follow the transition out of it: each has its own node."""
    moves = [
        (state, number, target, probability)
        for state in range(len(hmm))
        for number, (target, probability) in enumerate(hmm[state].transitions)
    ]
    exits, arcs = [move for move in moves if move[0] != move[2]], list[tuple[float, ...]]()
    for node, (state, number, target, probability) in enumerate(exits):
        emits = hmm[state].forward_class != NO_PDF
        label = (state, number, 0.0) if emits else (-1, 0, -np.log(max(probability, 1e-30)))
        sources = [_ENTRY] * (state == 0) + [
            at for at, move in enumerate(exits) if move[2] == state
        ]
        arcs += [(source, node, *label) for source in sources]
        arcs += [(node, node, state, n, 0.0) for s, n, to, _ in moves if emits and s == to == state]
        arcs += [(node, _EXIT, -1, 0, 0.0)] * (target == len(hmm) - 1)
    return arcs, len(exits)


def add_context(phones: Graph, tree: FlatTree) -> PhoneArcs:
    """From a graph with phones in place of transition-ids. The new start is state 0."""
    capacity = 4 * phones.num_arcs + 16
    while not (found := _add_context(phones, tree.width, tree.centre, capacity))[-1]:
        capacity *= 8
    return PhoneArcs(*found[:-1])


@kernel
def _add_context(
    phones: Graph, width: int, centre: int, capacity: int
) -> tuple[Array, Array, Array, Array, Array, bool]:
    """The fields of `PhoneArcs`, and whether they fit.

    A new state is an old one with its last phones, so a phone's arc waits until its right context
    is known. Beyond the old states come those that feed in the zeros at the end.
    """
    start, final_costs, first, _, _, targets, labels, words, costs = phones
    old, delay = len(final_costs), width - 1 - centre
    origins, histories = np.empty(capacity + 1, np.int32), np.zeros((capacity + 1, width), np.int32)
    newest, older = np.full(old + delay + 1, -1, np.int32), np.empty(capacity + 1, np.int32)
    ends, windows = np.empty((capacity, 2), np.int32), np.zeros((capacity, width), np.int32)
    new_costs, new_words = np.zeros(capacity), np.zeros(capacity, np.int32)
    finals = np.empty(capacity + 1)
    origins[0], newest[start], older[0] = start, 0, -1
    state, num_states, size = 0, 1, 0
    while state < num_states:
        origin = origins[state]
        low, high = (first[origin], first[origin + 1]) if origin < old else (0, 0)
        finals[state] = 0 if origin == old + delay else np.inf
        goes_on = final_costs[origin] < np.inf if origin < old else origin < old + delay
        for arc in range(low - goes_on, high):
            if size == capacity:
                return ends, windows, new_costs, new_words, finals, False
            if arc >= low:
                target, phone, shifts = targets[arc], labels[arc], labels[arc] != 0
                new_costs[size], new_words[size] = costs[arc], words[arc]
            elif origin < old:
                target, phone, shifts, new_costs[size] = old, 0, False, final_costs[origin]
            else:
                target, phone, shifts = origin + 1, 0, True
            history = histories[num_states]  # Its first place is unused.
            for k in range(width):
                if shifts:
                    windows[size, k] = histories[state, k + 1] if k + 1 < width else phone
                history[k] = windows[size, k] if shifts else histories[state, k]
            other = newest[target]
            while other >= 0:
                same = True
                for k in range(1, width):
                    same &= histories[other, k] == history[k]
                if same:
                    break
                other = older[other]
            if other < 0:
                other, num_states = num_states, num_states + 1
                origins[other], older[other], newest[target] = target, newest[target], other
            ends[size, 0], ends[size, 1] = state, other
            size += 1
        state += 1
    return (
        ends[:size],
        windows[:size],
        new_costs[:size],
        new_words[:size],
        finals[:num_states],
        True,
    )


@kernel
def _add_hmms(
    ends: Array,  # [arcs, 2]
    phones: Array,  # [arcs], as are costs
    costs: Array,
    first_tids: Array,  # [arcs, HMM states]
    templates: _Templates,
    num_states: int,
) -> tuple[Array, Array, Array, Array, int]:
    """Sources, targets, transition-ids and costs; and the number of states."""
    first, sizes, arcs, leaving = templates
    size = 0
    for phone in phones:
        size += first[phone + 1] - first[phone]
    sources, targets = np.empty(size, np.int32), np.empty(size, np.int32)
    tids, new_costs, at = np.empty(size, np.int32), np.empty(size), 0
    for i, phone in enumerate(phones):
        for arc in range(first[phone], first[phone + 1]):
            source, target, state = arcs[arc, 0], arcs[arc, 1], arcs[arc, 2]
            sources[at] = ends[i, 0] if source == _ENTRY else num_states + source
            targets[at] = ends[i, 1] if target == _EXIT else num_states + target
            tids[at] = first_tids[i, state] + arcs[arc, 3] if state >= 0 else 0
            new_costs[at] = leaving[arc] + (costs[i] if source == _ENTRY else 0.0)
            at += 1
        num_states += sizes[phone]
    return sources, targets, tids, new_costs, num_states
