"""Rescoring lattices with another language model."""

import functools
import logging
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory, exclusive
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.options import Option
from kaldi_margin._util.progress import progress
from kaldi_margin._util.skips import MAX_SKIPPED, report_skips
from kaldi_margin._util.types import PathLike
from kaldi_margin.decoding import directory as decode_directory
from kaldi_margin.decoding.decode import Decoding
from kaldi_margin.decoding.lm_costs import END_OF_SENTENCE, ArpaCosts, GrammarCosts, WordCosts
from kaldi_margin.decoding.lm_weights import LM_WEIGHTS
from kaldi_margin.decoding.scoring import count_errors
from kaldi_margin.features.pipeline import write_transforms
from kaldi_margin.formats.lang import CONTINUES, Symbols, joined
from kaldi_margin.formats.lattice import lattice_bytes, read_lattice
from kaldi_margin.formats.tables import job_archives, job_files, read_table
from kaldi_margin.search.dag import END, START, Dag
from kaldi_margin.search.lattice import Lattice, make_lattice

log = logging.getLogger(__name__)

_REMEMBERED = 1 << 19  # steps of the two models
Step = Callable[[Hashable, int], tuple[Hashable, float]]


def rescore(
    decode_dir: PathLike,
    arpa: PathLike,
    out: PathLike,
    *,
    lang: PathLike | None = None,
    acwt: float = 0.1,
    lm_weights: Sequence[float] = LM_WEIGHTS,
    max_skipped: float = MAX_SKIPPED,
) -> Decoding:
    """Replace the language model in a decode's lattices, as `lmrescore_const_arpa.sh` does.

    The new model may be far too large for a graph. It writes the same files as `decode`, and
    scores the result if that decode was scored.

    Parameters
    ----------
    decode_dir : path
        A directory from `decode`, or from Kaldi's decoder, with its `lat.N.gz`.
    arpa : path
        The new language model. A word that it lacks is taken for its `<unk>`.
    out : path
        The directory to write.
    lang : path or None, default=None
        The lang directory of the graph that made the lattices. None is the graph's own directory,
        which `decode` records, and in which `mkgraph` leaves the grammar.
    acwt : float, default=0.1
        The acoustic scale of the words in `out/hyp.txt`.
    lm_weights : sequence of float, default=(12.0, 10.0, 14.0, 8.0, 17.0, 6.0, 20.0, 4.0, 25.0)
        The LM weights of the sweep.
    max_skipped
        The share of utterances that may be unusable. See `kaldi_margin`.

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
    weights = [Option("lm_weights", float, low=1e-6).parse(weight) for weight in lm_weights]
    scales = [(Option("acwt", float, low=1e-6).parse(acwt), 0.0), *((1 / w, 0.0) for w in weights)]
    files = job_files(source, "lat.{}.gz")
    grammar = Path(lang) if lang else decode_directory.recorded_graph(source)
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
        references, grid = decode_directory.stored_references(source), [(w, 0.0) for w in weights]
        sweep = decode_directory.write_sweep(out, grid, found[1:], references)
        decode_directory.record_graph(out, None)
        decode_directory.write_transcripts(out / "hyp.txt", found[0])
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
