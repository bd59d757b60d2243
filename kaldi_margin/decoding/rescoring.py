"""Rescoring lattices with another language model."""

import functools
import logging
import math
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory, exclusive
from kaldi_margin._util.errors import MAX_SKIPPED, InputError, report_skips
from kaldi_margin._util.options import Factor, Fraction, checked
from kaldi_margin._util.parallel import progress
from kaldi_margin._util.types import PathLike
from kaldi_margin.decoding.decode import Decoding
from kaldi_margin.decoding.directory import (
    record_graph,
    recorded_graph,
    stored_references,
    write_sweep,
    write_transcripts,
)
from kaldi_margin.decoding.scoring import count_errors
from kaldi_margin.features.pipeline import write_transforms
from kaldi_margin.formats.lang import CONTINUES, SENTENCE_MARKS, Symbols, composed, joined
from kaldi_margin.formats.lattice import lattice_bytes, read_lattice
from kaldi_margin.formats.tables import job_archives, job_files, read_table
from kaldi_margin.lang.fst import read_arrays
from kaldi_margin.lang.grammar import read_arpa
from kaldi_margin.models.model import LM_WEIGHTS
from kaldi_margin.search.dag import END, START, Dag
from kaldi_margin.search.lattice import Lattice, make_lattice

log = logging.getLogger(__name__)

END_OF_SENTENCE = -1
_UNKNOWN = ("<unk>", "<UNK>")

_REMEMBERED = 1 << 19  # steps of the two models
Step = Callable[[Hashable, int], tuple[Hashable, float]]


class WordCosts(Protocol):
    start: Hashable

    def step(self, state: Any, word: int) -> tuple[Hashable, float]:
        """The state after a word, and its cost. That is infinite if the word cannot follow."""


# Each state of the grammar that a string may be in, with its cost above that of the best.
_States = tuple[tuple[int, float], ...]


class GrammarCosts:
    """A graph lets a path back off even where it need not, so a string costs what its best does."""

    def __init__(self, path: Path) -> None:
        start, self._finals, sources, self._targets, _, words, self._costs = read_arrays(path)
        self._arcs = np.argsort(sources, kind="stable")
        self._first = np.searchsorted(sources[self._arcs], np.arange(len(self._finals) + 1))
        self._words, self._path = words, path
        self._leaving = functools.cache(self._arcs_by_word)
        self.start: Hashable = self._closure({start: 0.0})

    def _arcs_by_word(self, state: int) -> dict[int, list[tuple[int, float]]]:
        own = self._arcs[self._first[state] : self._first[state + 1]]
        arcs: dict[int, list[tuple[int, float]]] = {}
        columns = (column[own].tolist() for column in (self._words, self._targets, self._costs))
        for word, target, cost in zip(*columns, strict=True):
            arcs.setdefault(word, []).append((target, cost))
        return arcs

    def _closure(self, costs: dict[int, float]) -> _States:
        pending = [(state, 0) for state in costs]
        while pending:
            state, depth = pending.pop()
            if depth > len(self._finals):
                raise InputError(f"{self._path} has a loop without words")
            for target, cost in self._leaving(state).get(0, ()):
                if costs[state] + cost < costs.get(target, math.inf):
                    costs[target] = costs[state] + cost
                    pending.append((target, depth + 1))
        return tuple(sorted((state, round(cost, 4)) for state, cost in costs.items()))

    def step(self, state: _States, word: int) -> tuple[Hashable, float]:
        if word == END_OF_SENTENCE:
            return (), min(cost + float(self._finals[own]) for own, cost in state)
        reached: dict[int, float] = {}
        for own, before in state:
            for target, cost in self._leaving(own).get(word, ()):
                reached[target] = min(before + cost, reached.get(target, math.inf))
        best = min(reached.values(), default=math.inf)
        return self._closure({target: cost - best for target, cost in reached.items()}), best


class ArpaCosts:
    """Only what concerns the words `used` is kept. A word that the model lacks is its <unk>."""

    def __init__(self, path: Path, words: Symbols, used: Collection[int]) -> None:
        names = dict(zip(used, words.spell(used), strict=True))
        forms = {unicodedata.normalize(f, w) for w in names.values() for f in ("NFC", "NFD")}
        self._orders = read_arpa(path, {*forms, *names.values(), *SENTENCE_MARKS, *_UNKNOWN})
        theirs = {composed(word): word for (word,) in self._orders[0]}
        unknown = next((word for word in _UNKNOWN if word in theirs), None)
        self.unknown = sorted(word for word in names.values() if composed(word) not in theirs)
        self._names = {n: theirs.get(composed(word), unknown) for n, word in names.items()}
        self._names[END_OF_SENTENCE] = SENTENCE_MARKS[1]
        self.start: Hashable = SENTENCE_MARKS[:1][: len(self._orders) - 1]

    def step(self, state: tuple[str, ...], word: int) -> tuple[Hashable, float]:
        if (name := self._names[word]) is None:
            return (), math.inf
        score = 0.0
        while (ngram := (*state, name)) not in self._orders[len(state)]:
            score += self._orders[len(state) - 1].get(state, (0.0, 0.0))[1]
            state = state[1:]
        score += self._orders[len(state)][ngram][0]
        history = ngram[len(ngram) == len(self._orders) :]
        while history and history not in self._orders[len(history) - 1]:
            history = history[1:]
        return history, -score * math.log(10)


@checked
def rescore(
    decode_dir: PathLike,
    arpa: PathLike,
    out: PathLike,
    *,
    lang: PathLike | None = None,
    acwt: Factor = 0.1,
    lm_weights: Sequence[Factor] | None = None,
    max_skipped: Fraction = MAX_SKIPPED,
) -> Decoding:
    """Replace the language model in a decode's lattices, as `lmrescore_const_arpa.sh` does.

    The new model may be far too large for a graph. It writes the same files as `decode`, and
    scores the result if that decode was scored.

    Parameters
    ----------
    decode_dir
        A directory from `decode`, or from Kaldi's decoder, with its `lat.N.gz`.
    arpa
        The new language model. A word that it lacks is taken for its `<unk>`.
    out
        The directory to write.
    lang
        The lang directory of the graph that made the lattices. The default is the graph's own
        directory, which `decode` records, and in which `mkgraph` leaves the grammar.
    acwt
        The acoustic scale of the words in `out/hyp.txt`.
    lm_weights
        The LM weights of the sweep. The default is nine from 4 to 25.

    Other Parameters
    ----------------
    max_skipped
        See `kaldi_margin`.

    Returns
    -------
    Decoding
        The words, and their errors.

    Raises
    ------
    InputError
        If an input is missing or damaged, the lattices' grammar is not known, or the new model has
        few of their words.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> first = km.decode("exp/mono/graph", "data/test", "work/decode")
    >>> model = km.train_lm("corpus/test", "work/cheat.arpa")
    >>> second = km.rescore("work/decode", model.path, "work/rescored", lang="data/lang")
    >>> second.errors.errors < first.errors.errors
    True
    """
    source, out = Path(decode_dir), Path(out)
    if source.resolve() == out.resolve():
        raise InputError(f"{out} holds the lattices, which rescoring would overwrite")
    check_directory(out, layout.DECODING)
    weights = LM_WEIGHTS if lm_weights is None else lm_weights
    scales = [(acwt, 0.0), *((1 / w, 0.0) for w in weights)]
    files = job_files(source, "lat.{}.gz")
    grammar = Path(lang) if lang else recorded_graph(source)
    words, keys, used = Symbols(grammar / "words.txt"), [], set[int]()
    for key, lattice in _lattices(files):
        keys.append(key)
        used.update(np.unique(lattice.words).tolist())
    new = _read_model(Path(arpa), words, sorted(used - {0}))
    start, step = _difference(GrammarCosts(grammar / "G.fst"), new)
    found, skipped = [dict[str, list[str]]() for _ in scales], {}
    with exclusive(out, layout.DECODING):
        with (
            job_archives(out, "lat.{}.gz", [keys]) as add,
            progress("Rescoring", len(keys)) as done,
        ):
            for key, lattice in _lattices(files):
                if (lattice := with_costs(lattice, start, step)).num_arcs:
                    add(key, lattice_bytes(lattice))
                    for hypotheses, string in zip(found, lattice.best_words(scales), strict=True):
                        hypotheses[key] = joined(words.spell(string))
                else:
                    skipped[key] = "no path that both language models allow"
                done(1)
            report_skips(skipped, len(keys), source, max_skipped)
        write_transforms(out, {}, None, [])
        references, grid = stored_references(source), [(w, 0.0) for w in weights]
        sweep = write_sweep(out, grid, found[1:], references)
        record_graph(out, None)
        write_transcripts(out / "hyp.txt", found[0])
    errors = count_errors(references, found[0]) if references else None
    return Decoding(hypotheses=found[0], errors=errors, sweep=sweep, _source=source)


def _lattices(files: Sequence[Path]) -> Iterator[tuple[str, Lattice]]:
    return (entry for file in files for entry in read_table(file, read_lattice))


def _read_model(arpa: Path, words: Symbols, used: Sequence[int]) -> ArpaCosts:
    model = ArpaCosts(arpa, words, used)
    if any(word.startswith(CONTINUES) for word in model.unknown):
        raise InputError(f"the lattices are made of word pieces, which {arpa} does not have")
    if model.unknown:
        cause = f"{arpa} lacks {len(model.unknown)} of the lattices' {len(used)} words"
        cause += f", such as {model.unknown[0]}"
        if len(model.unknown) > 0.9 * len(used):
            raise InputError(f"{cause}; is it of this language, and in the same letter case?")
        log.warning("%s", cause)
    return model


def _difference(old: WordCosts, new: WordCosts) -> tuple[Hashable, Step]:
    """The start and the steps of the costs that turn one model's into the other's."""

    @functools.lru_cache(maxsize=_REMEMBERED)
    def step(state: tuple[Hashable, Hashable], word: int) -> tuple[Hashable, float]:
        (before, taken), (after, given) = old.step(state[0], word), new.step(state[1], word)
        return (before, after), given - taken if taken < math.inf else math.inf

    return (old.start, new.start), step


def with_costs(lattice: Lattice, start: Hashable, step: Step) -> Lattice:
    """With the cost of each word's step added. A node is split for each state that reaches it."""
    copies: dict[int, dict[Hashable, int]] = {START: {start: START}}
    arcs, num_nodes = [], 2
    columns = (column.tolist() for column in (*lattice.dag[:2], lattice.words))
    for arc, (source, target, word) in enumerate(zip(*columns, strict=True)):
        reached = copies.setdefault(target, {})
        for state, copy in copies[source].items():
            label = END_OF_SENTENCE if target == END else word
            after, cost = step(state, label) if label else (state, 0.0)
            if cost < math.inf:
                node = END if target == END else reached.setdefault(after, num_nodes)
                num_nodes += node == num_nodes
                arcs.append((copy, node, arc, cost))
    table = np.array(arcs).reshape(-1, 4)
    sources, targets, origins = table[:, :3].T.astype(np.int32, order="C")
    graph_costs = (lattice.graph_costs[origins] + table[:, 3]).astype(np.float32)
    offsets = np.append(0, np.cumsum(np.diff(lattice.spans.offsets)[origins])).astype(np.int32)
    labels = lattice.words[origins], graph_costs, lattice.acoustic_costs[origins]
    return make_lattice(
        Dag(sources, targets, num_nodes), *labels, offsets, lattice.spans.join(origins)
    )
