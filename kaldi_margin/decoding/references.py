"""The transcripts against which a graph's hypotheses are scored."""

import logging
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import numpy as np

from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.normalization import spelled_for
from kaldi_margin.decoding.scoring import Transcripts
from kaldi_margin.formats.lang import MAX_UNSEEN, NOISE_WORD, Symbols, check_vocabulary
from kaldi_margin.search.graph import Graph

log = logging.getLogger(__name__)


def graph_words(graph: Graph, words: Symbols) -> set[str]:
    """Those that a decode can give."""
    return set(words.spell(np.flatnonzero(np.bincount(graph.words)).tolist()))


def read_references(data: DataSet, graph: Graph, words: Symbols, *, refuse: bool) -> Transcripts:
    """The transcripts of a held-out set. If they do not suit the graph, `refuse` them, or warn."""
    data = spelled_for(data, words.ids, Path(words.path).parent)
    check_vocabulary(data, words.ids, words.path, MAX_UNSEEN, refuse=refuse)
    return scored(data.references, graph_words(graph, words), data.name)


def scored(transcripts: Transcripts, recognizable: Collection[str], name: object) -> Transcripts:
    """Without the marks, such as [noise] and <s>, that no decode could give."""
    marks = Counter(
        word
        for words in transcripts.values()
        for word in words
        if word not in recognizable and NOISE_WORD.fullmatch(word)
    )
    if not marks:
        return transcripts
    log.warning(
        "%s: the grammar lacks %s, so these %d marks are not scored",
        *(name, ", ".join(mark for mark, _ in marks.most_common(5)), marks.total()),
    )
    return {key: [w for w in words if w not in marks] for key, words in transcripts.items()}
