"""Compiling graphs: H, C, L and G composed, for any tree and topology."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory, exclusive
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import mirror, write_lines
from kaldi_margin._util.options import Range, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.graph import FstArrays, write_graph
from kaldi_margin.formats.lang import Lang, read_integers
from kaldi_margin.lang.fst import Arc, Fst, compose, from_arrays, make_fst, read_fst, to_arrays
from kaldi_margin.lang.openfst import kaldifst
from kaldi_margin.lang.transducers import ENTRIES_FILE
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.search.graph import Graph, make_graph
from kaldi_margin.search.transitions import NO_PDF, TransitionModel
from kaldi_margin.search.tree import Tree

log = logging.getLogger(__name__)

_MAX_GROWTH = 20  # Determinizing past this many times the input's size would never end.


@checked
def mkgraph(
    lang: PathLike,
    exp: PathLike,
    graph: PathLike,
    *,
    self_loop_scale: Annotated[float, Range(0, 100)] | None = None,
) -> Path:
    """Compile the graph that `decode` searches, as Kaldi's `mkgraph.sh` does.

    It writes `graph/HCLG.fst`, and copies the lists of words and phones beside it. Discriminative
    training keeps the tree and transitions, so the graph also serves the model of `train`.

    Parameters
    ----------
    lang
        The lang directory, with its grammar `G.fst`.
    exp
        The directory of the model, with `final.mdl` and `tree`.
    graph
        The directory to write.
    self_loop_scale
        The factor on the log-probabilities of staying in an HMM state and of leaving it. The
        default is the model's own, which is 1 for a chain model and otherwise 0.1.

    Returns
    -------
    pathlib.Path
        The directory `graph`.

    Raises
    ------
    InputError
        If a file is missing or damaged, the model has other phones than `lang`, or the lexicon and
        grammar make no graph.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> graph = km.mkgraph("data/lang", "exp/mono", "work/graph")
    >>> decoding = km.decode(graph, "data/test", "work/decode", model="exp/mono/final.mdl")
    >>> decoding.hypotheses["m3-4"]
    ['ONE', 'FOUR', 'SIX', 'ONE']
    """
    check_directory(Path(graph), layout.GRAPH)
    language, directory = Lang(Path(lang)), ModelDirectory(exp)
    language.check_model(directory.transitions, directory.path)
    compiler = Compiler(language, directory.tree, directory.transitions)
    grammar = read_fst(language.path / "G.fst")
    scale = directory.scales.self_loop if self_loop_scale is None else self_loop_scale
    hclg = compiler.decoding_graph(grammar, scale)
    # With these, the graph's directory is enough to rescore lattices, or to add words.
    compiler.write(Path(graph), hclg, ["G.fst", ENTRIES_FILE])
    return Path(graph)


def add_transition_costs(
    graph: Graph, transitions: TransitionModel, self_loop_scale: float
) -> Graph:
    costs = graph.costs + transitions.costs(self_loop_scale)[graph.tids]
    return graph._replace(costs=costs.astype(np.float32))


class Compiler:
    def __init__(self, lang: Lang, tree: Tree, transitions: TransitionModel) -> None:
        self._lang, self._tree, self._transitions = lang, tree, transitions
        states = map(tuple, transitions.states.tolist())
        self._first_tid = dict(zip(states, transitions.first_tid.tolist(), strict=True))

    def decoding_graph(self, grammar: Fst, self_loop_scale: float) -> Graph:
        lexicon = read_fst(self._lang.path / "L_disambig.fst")
        phones = self._determinized(self._nonempty(compose(lexicon, grammar)))
        kaldifst.minimize_encoded(phones)
        hclg = from_arrays(self._without_disambig(self._determinized(self._with_hmms(phones))))
        kaldifst.minimize_encoded(hclg)
        return add_transition_costs(self._with_loops(hclg), self._transitions, self_loop_scale)

    def write(self, directory: Path, graph: Graph, others: Sequence[str] = ()) -> None:
        """With the lang directory's lists, and any `others` of its files."""
        with exclusive(directory, (*layout.DENGRAPH, *others)):
            mirror(self._lang.path, directory, [*layout.SYMBOLS, *others])
            write_lines(directory / "num_pdfs", [str(self._transitions.pdf.max() + 1)])
            write_lines(directory / "disambig_tid.int", [])  # The graph has none left.
            write_graph(directory / "HCLG.fst", graph)
        log.info("%s: %d states, %d arcs", directory, graph.num_states, graph.num_arcs)

    def _nonempty(self, fst: Fst) -> Fst:
        if fst.num_states == 0:
            raise InputError(
                f"{self._lang.path}: every sentence that the grammar allows has a word that the "
                "lexicon lacks"
            )
        return fst

    def _determinized(self, fst: Fst) -> Fst:
        limit = min(_MAX_GROWTH * fst.num_states + 100_000, 2**31 - 1)
        try:
            kaldifst.determinize_star(fst, max_states=limit, use_log=True)
        except RuntimeError as error:
            raise InputError(
                f"{self._lang.path}: the lexicon and grammar cannot be determinized; do they lack "
                "disambiguation symbols?"
            ) from error
        return fst

    def _with_hmms(self, phones: Fst) -> Fst:
        """From phones to transition-ids, without self-loops. Higher labels disambiguate."""
        disambig = read_integers(self._lang.path / "phones" / "disambig.int")
        contexts, windows = kaldifst.compose_context(
            disambig, self._tree.width, self._tree.centre, phones
        )
        arcs: list[Arc] = []
        free = 1
        for label, window in enumerate(windows):
            if len(window) == 1 and window[0] <= 0:
                arcs.append((0, 0, self._transitions.num_tids + label, label, 0.0))
            elif window:
                arcs += self._hmm(window, label, free)
                free += len(self._transitions.topology[window[self._tree.centre]])
        return compose(make_fst(arcs, {0: 0}), contexts)

    def _hmm(self, window: Sequence[int], label: int, offset: int) -> list[Arc]:
        """A way from state 0 back to it, through states numbered from `offset`."""
        phone, topology = window[self._tree.centre], self._transitions.topology
        hmm = topology[phone] if phone in topology.entry_of else ()
        arcs: list[Arc] = []
        for state, (forward, loop, moves) in enumerate(hmm):
            pdf = self._tree.pdf(window, forward)
            pdfs = pdf, pdf if loop == forward else self._tree.pdf(window, loop)
            first_tid = self._first_tid.get((phone, state, *pdfs), 0)
            if forward != NO_PDF and not first_tid:
                arcs = []
                break
            for number, (target, probability) in enumerate(moves):
                if target == state:
                    continue
                to = 0 if target == len(hmm) - 1 else offset + target
                tid, cost = (first_tid + number, 0.0) if first_tid else (0, -math.log(probability))
                arcs.append((offset + state, to, tid, 0, cost))
                arcs += [(0, to, tid, label, cost)] if state == 0 else []
        if not arcs:
            raise InputError(
                f"{self._lang.path}, the tree and the model do not belong together: there is no "
                f"HMM for the phones {list(window)}"
            )
        return arcs

    def _without_disambig(self, fst: Fst) -> FstArrays:
        start, finals, sources, targets, tids, words, costs = to_arrays(fst)
        tids = np.where(tids > self._transitions.num_tids, 0, tids)
        return start, finals, sources, targets, tids, words, costs

    def _with_loops(self, fst: Fst) -> Graph:
        try:
            return make_graph(*add_self_loops(self._without_disambig(fst), self._transitions))
        except ValueError as error:
            raise InputError(f"{self._lang.path}: {error}") from None


def add_self_loops(arrays: FstArrays, transitions: TransitionModel) -> FstArrays:
    """Let an HMM state's self-loop follow the transition out of it, as Kaldi's graphs do.

    A graph state that is entered from several HMM states gets a vestibule for each of them.
    """
    start, finals, sources, targets, tids, words, costs = arrays
    loop_tids = np.flatnonzero(transitions.is_self_loop[1:]) + 1
    loop_of_state = np.zeros(len(transitions.states), np.int64)
    loop_of_state[transitions.state[loop_tids]] = loop_tids
    loops = np.where(tids > 0, loop_of_state[transitions.state[tids]], 0)

    # Each way to enter a state: (state, the loop that may follow). The start needs none.
    span = transitions.num_tids + 1
    codes = np.append(targets.astype(np.int64) * span + loops, start * span)
    ways, way_of_arc = np.unique(codes, return_inverse=True)
    states, loops = np.divmod(ways, span)
    apart = (np.bincount(states)[states] > 1) & (loops > 0)
    homes = np.where(apart, len(finals) + np.cumsum(apart) - 1, states)
    looped, doors = loops > 0, np.zeros(apart.sum(), np.int32)
    blanks = np.zeros(looped.sum() + len(doors), np.int32)
    return (
        start,
        np.append(finals, np.full(len(doors), np.inf)),
        np.concatenate([sources, homes[looped], homes[apart]]),
        np.concatenate([homes[way_of_arc[:-1]], homes[looped], states[apart]]),
        np.concatenate([tids, loops[looped], doors]),
        np.append(words, blanks),
        np.append(costs, blanks),
    )
