"""A criterion on a batch of scores and transcripts: all of `SequenceLoss` that needs no torch."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.errors import InputError, Skip
from kaldi_margin._util.options import options_of
from kaldi_margin._util.parallel import num_threads
from kaldi_margin._util.types import Array
from kaldi_margin.data.cache import Example
from kaldi_margin.formats.graph import read_graph
from kaldi_margin.formats.lang import Lang, check_same_symbols
from kaldi_margin.models.directory import ModelDirectory
from kaldi_margin.models.model import GivenScores
from kaldi_margin.models.network import Network
from kaldi_margin.objectives.batch import Batch
from kaldi_margin.objectives.passes import FixedPaths, summarize
from kaldi_margin.objectives.spaces import WordSpace, WordSpaceConfig, choose_pruning, open_space
from kaldi_margin.plugin.criterion import Criterion, overrides
from kaldi_margin.search.loglikes import LOWEST_SCORE
from kaldi_margin.training.method import choose_method, fitted_to_graph

log = logging.getLogger(__name__)

_SETTINGS = ("acwt", "beam", "ml_weight")
_NOTHING = np.zeros(0, np.int32)


class Evaluation(NamedTuple):
    objectives: Array  # [utterances]
    gradients: Array  # like the scores
    skipped: dict[str, str]  # by a name of the utterance, the reason


class ScoresObjective:
    def __init__(
        self,
        lang: Path,
        ali: Path,
        denlats: Path,
        criterion: str | Criterion,
        options: Mapping[str, object],
        nj: int | None,
    ) -> None:
        # Scores that are not normalized could raise the ML objective without bound.
        method = choose_method(criterion, None, {"ml_weight": 0.0, **options}, Network)
        for name in options.keys() - {*_SETTINGS, *options_of(type(method.criterion))}:
            raise InputError(
                f"{name} is not an option of SequenceLoss with {method.criterion.name}"
            )
        self._lang, graph_file = Lang(lang), denlats / "dengraph" / "HCLG.fst"
        transitions = ModelDirectory(ali).transitions
        self._lang.check_model(transitions, ali)
        self._lang.check_phones(denlats)
        check_same_symbols(lang / "words.txt", graph_file.with_name("words.txt"))
        graph = read_graph(graph_file, transitions)
        method = fitted_to_graph(method, Network, graph.num_arcs, graph_file)
        pruning = choose_pruning(method.settings, graph.num_arcs, Network)
        self._config = WordSpaceConfig(
            transitions, self._lang.silence, graph, method.settings, pruning
        )
        self._criterion, self._threads = method.criterion, num_threads(nj)
        self.num_pdfs, self._has_warned = transitions.num_pdfs, False

    def __call__(
        self, scores: Array, lengths: Sequence[int], texts: Sequence[str], subsampling: int
    ) -> Evaluation:
        """`scores` is [utterances, rows, pdfs], of which `lengths` rows are not padding."""
        objectives, gradients = (
            np.zeros(len(scores), scores.dtype),
            np.zeros(scores.shape, scores.dtype),
        )
        matrices, keys, fixed = {}, {}, dict[int, FixedPaths | None]()
        for index, (length, text) in enumerate(zip(lengths, texts, strict=True)):
            matrices[index] = np.maximum(scores[index, :length], LOWEST_SCORE)
            if matrices[index].max(initial=0) < np.inf:
                keys[index] = f"utterance {index} of the batch ({text[:40]!r})"
            else:
                objectives[index] = gradients[index, :length] = np.nan

        def space(index: int) -> WordSpace:
            rows = np.arange(subsampling * lengths[index]) // subsampling
            model, words = GivenScores(self.num_pdfs, rows), self._word_ids(texts[index])
            example = Example(keys[index], matrices[index], words, _NOTHING, 0, None)
            return open_space(self._config, example, model, model, fixed.get(index))

        criterion, skipped, summary = self._criterion, {}, {}
        batch = Batch(criterion, keys, space, self._threads)
        if overrides(criterion, "support"):
            chosen = batch.support()
            fixed = {index: paths for index, (_, paths) in chosen.findings.items() if paths}
            batch = Batch(criterion, {index: keys[index] for index in fixed}, space, self._threads)
            skipped = chosen.skipped
        if overrides(criterion, "survey"):
            values = batch.survey().findings
            summary = summarize(criterion, list(values), values, values)
        settings = self._config.settings
        result = batch.objective(settings.ml_weight, summary, dict(enumerate(gradients)))
        for index, found in result.findings.items():
            objectives[index] = found.objective
        gradients *= settings.acwt
        return Evaluation(objectives, gradients, skipped | result.skipped)

    def _word_ids(self, text: str) -> Array:
        if not (words := text.split()):
            raise Skip("an empty transcript")
        unknown = [word for word in words if self._lang.word_id(word) is None]
        if unknown and not self._has_warned:
            self._has_warned = True
            log.warning("SequenceLoss: %r is not in %s", unknown[0], self._lang.words.path)
        return self._lang.word_ids(words)
