"""A criterion on a batch of scores and transcripts: all of `SequenceLoss` that needs no torch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.options import options_of
from kaldi_margin._util.parallel import num_threads
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.lang import Lang, check_same_symbols
from kaldi_margin.lang.denominator import ChainTree
from kaldi_margin.lang.speller import Speller
from kaldi_margin.lang.transcripts import TranscriptCompiler
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.models.model import AcousticModel, GivenScores
from kaldi_margin.models.network import Network
from kaldi_margin.models.streaming import StreamingNetwork
from kaldi_margin.objectives.batch import Batch
from kaldi_margin.objectives.dense import DenseConfig, DenseSpace, Reference, check_lattice_free
from kaldi_margin.objectives.passes import FixedPaths, HostSpace, summarize
from kaldi_margin.objectives.spaces import GraphSpace, WordSpaceConfig, choose_pruning, open_space
from kaldi_margin.plugin.criterion import Criterion, overrides
from kaldi_margin.search.graph import Graph
from kaldi_margin.search.loglikes import LOWEST_SCORE
from kaldi_margin.search.tree import FlatTree
from kaldi_margin.training.method import Method, choose_method, fitted_to_graph

_NOTHING = np.zeros(0, np.int32)

Opener = Callable[[int, FixedPaths | None], HostSpace]  # by its place in the batch


class Evaluation(NamedTuple):
    objectives: Array  # [utterances]; 0 for one that is skipped
    gradients: Any  # like the scores
    skipped: dict[str, str]  # by a name of the utterance, the reason


def _choose(
    criterion: str | Criterion,
    options: Mapping[str, object],
    kind: type[AcousticModel],
    settings: Sequence[str],
) -> Method:
    # Scores that are not normalized could raise the ML objective without bound.
    method = choose_method(criterion, None, {"ml_weight": 0.0, **options}, kind)
    for name in options.keys() - {*settings, *options_of(type(method.criterion))}:
        raise InputError(f"{name} is not an option of SequenceLoss with {method.criterion.name}")
    return method


class ScoresObjective(ABC):
    def __init__(self, lang: Lang, method: Method, num_pdfs: int, nj: int | None) -> None:
        self.lang, self.speller, self.num_pdfs = lang, Speller(lang), num_pdfs
        self._method, self._threads = method, num_threads(nj)

    @abstractmethod
    def _open(self, example: Example, text: str, fixed: FixedPaths | None) -> HostSpace:
        """The example has only its key and its scores."""

    def __call__(self, scores: Array, lengths: Sequence[int], texts: Sequence[str]) -> Evaluation:
        """`scores` is [utterances, rows, pdfs], of which `lengths` rows are not padding."""
        matrices = [
            np.maximum(own[:n], LOWEST_SCORE) for own, n in zip(scores, lengths, strict=True)
        ]

        def space(index: int, fixed: FixedPaths | None) -> HostSpace:
            example = Example(key_of(index, texts), matrices[index], _NOTHING, _NOTHING, 0, None)
            return self._open(example, texts[index], fixed)

        are_finite = [own.max(initial=0) < np.inf for own in matrices]
        gradients = np.zeros(scores.shape, scores.dtype)
        return self.evaluate(space, texts, lengths, are_finite, gradients, self._threads)

    def evaluate(
        self,
        opener: Opener,
        texts: Sequence[str],
        lengths: Sequence[int],
        are_finite: Sequence[bool],
        gradients: Any,
        threads: int,
    ) -> Evaluation:
        """`gradients` has zeros like the scores, in the form that the spaces add to."""
        (criterion, _, settings, _), objectives = self._method, np.zeros(len(texts))
        keys = {index: key_of(index, texts) for index in range(len(texts)) if are_finite[index]}
        for index in set(range(len(texts))) - keys.keys():
            objectives[index] = gradients[index, : lengths[index]] = math.nan
        fixed, skipped, summary = dict[int, FixedPaths](), {}, {}

        def space(index: int) -> HostSpace:
            return opener(index, fixed.get(index))

        batch = Batch(criterion, keys, space, threads)
        if overrides(criterion, "support"):
            chosen = batch.support()
            fixed |= {index: paths for index, (_, paths) in chosen.findings.items() if paths}
            batch = Batch(criterion, {index: keys[index] for index in fixed}, space, threads)
            skipped = chosen.skipped
        if overrides(criterion, "survey"):
            values = batch.survey().findings
            summary = summarize(criterion, list(values), values, values)
        sums = dict(enumerate(gradients))
        result = batch.objective(settings.ml_weight, summary, sums, observes_margin=False)
        for index, found in result.findings.items():
            objectives[index] = found.objective
        gradients *= settings.acwt
        return Evaluation(objectives, gradients, skipped | result.skipped)


def key_of(index: int, texts: Sequence[str]) -> str:
    return f"utterance {index} of the batch ({texts[index][:40]!r})"


class LatticeFreeObjective(ScoresObjective):
    def __init__(
        self,
        lang: Path,
        tree: Path,
        criterion: str | Criterion,
        options: Mapping[str, object],
        nj: int | None,
    ) -> None:
        method = _choose(criterion, options, StreamingNetwork, ("acwt", "ml_weight"))
        self._tree = own = ChainTree(tree, Lang(lang))
        check_lattice_free(method.criterion)
        super().__init__(own.lang, method, own.transitions.num_pdfs, nj)
        self.config = DenseConfig(
            own.transitions, own.lang.silence, own.graph, method.settings.acwt
        )

    def reference(self, text: str) -> tuple[Array, Reference]:
        """The transcript's words, and its paths."""
        words = self.speller.words(text)
        paths, states = self._tree.paths(self.speller.phones(words))
        numbers = np.array([self.lang.word_id(word) or 0 for word in words], np.int32)
        return numbers, Reference(paths, self.config.tids[states])

    def _open(self, example: Example, text: str, fixed: FixedPaths | None) -> HostSpace:
        words, reference = self.reference(text)
        model = GivenScores(self.num_pdfs)
        return DenseSpace(self.config, example._replace(words=words), model, reference)


class WordObjective(ScoresObjective):
    """A row of scores serves `subsampling` frames."""

    def __init__(
        self,
        lang: Path,
        ali: Path,
        denlats: Path,
        criterion: str | Criterion,
        options: Mapping[str, object],
        subsampling: int,
        nj: int | None,
    ) -> None:
        method = _choose(criterion, options, Network, ("acwt", "beam", "ml_weight"))
        language, graph_file = Lang(lang), denlats / "dengraph" / "HCLG.fst"
        self._directory, self._subsampling = ModelDirectory(ali), subsampling
        language.check_model(transitions := self._directory.transitions, ali)
        language.check_phones(denlats)
        check_same_symbols(lang / "words.txt", graph_file.with_name("words.txt"))
        self._graph = graph = read_graph(graph_file, transitions)
        method = fitted_to_graph(method, Network, graph.num_arcs, graph_file)
        super().__init__(language, method, transitions.num_pdfs, nj)
        pruning = choose_pruning(method.settings, graph.num_arcs, Network)
        self._config = WordSpaceConfig(
            transitions, language.silence, graph, method.settings, pruning
        )
        self._known = set(np.unique(graph.words).tolist()) - {0}

    def _open(self, example: Example, text: str, fixed: FixedPaths | None) -> HostSpace:
        words, unknown = self.speller.words(text), max(self.lang.words.names) + 1
        numbers = np.array([self.lang.word_id(word) or unknown for word in words], np.int32)
        rows = np.arange(self._subsampling * len(example.features)) // self._subsampling
        model = GivenScores(self.num_pdfs, rows)
        space = open_space(self._config, example._replace(words=numbers), model, model, fixed)
        if isinstance(space, GraphSpace) and not self._known.issuperset(numbers.tolist()):
            space.transcript_graph = self._beside_the_graph(words, numbers)
        return space

    @cached_property
    def _tree(self) -> FlatTree:
        return FlatTree.of(self._directory.tree, self._directory.transitions.topology)

    def _beside_the_graph(self, words: Sequence[str], numbers: Array) -> Graph:
        """The paths of a transcript that the graph lacks. A word that it lacks is a rare one."""
        transitions, is_known = self._directory.transitions, np.isin(numbers, list(self._known))
        if not (self._directory.path / "tree").exists():
            raise Skip(f"an unknown word, and no tree in {self._directory.path} to spell it by")
        costs = transitions.costs(self._directory.scales.self_loop)
        phones, name = self.speller.phones(words), str(self.lang.path)
        graph = TranscriptCompiler(phones, self._tree, transitions, name)(_NOTHING, costs)
        cost = (~is_known).sum() * math.log(2 * len(self._known) + 2)
        if others := self._graph.restrict(numbers[is_known], self._config.next_words):
            cost += _cost_of_a_path(others._replace(costs=others.costs - costs[others.tids]))
        return graph._replace(final_costs=graph.final_costs + np.float32(cost))


def _cost_of_a_path(graph: Graph) -> float:
    """Of one with the fewest arcs. Every state must lead to an end."""
    costs, queue = {graph.start: 0.0}, [graph.start]
    for state in queue:
        if graph.final_costs[state] < math.inf:
            break
        for arc in range(graph.first[state], graph.first[state + 1]):
            if (target := int(graph.targets[arc])) not in costs:
                costs[target] = costs[state] + graph.costs[arc]
                queue.append(target)
    return float(costs[state] + graph.final_costs[state])
