"""Error rates and their uncertainty."""

import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import kaldialign
import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.text import read_transcripts
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.data.dataset import DataSet
from kaldi_margin.data.normalization import check_vocabulary, spelled_for
from kaldi_margin.formats.lang import MAX_UNSEEN, NOISE_WORD, Symbols, composed
from kaldi_margin.search.graph import Graph

log = logging.getLogger(__name__)

Transcripts = Mapping[str, Sequence[str]]

_RESAMPLES = 20_000


@dataclass(frozen=True, kw_only=True)
class ErrorRate:
    """Counts of recognition errors. Printing it gives the lines of Kaldi's `compute-wer`.

    Attributes
    ----------
    words : int
        The words of the reference, or for a phone model its phones.
    insertions, deletions, substitutions : int
        The errors of each kind.
    sentences : int
        The utterances of the reference.
    wrong_sentences : int
        Those with any error.
    missing : int
        Those with no hypothesis. Their words count as deleted.
    interval : (float, float) or None
        The 95% bootstrap interval of `wer`. None from `decode` and `decode_phones`.
    chance_better : float or None
        The bootstrap probability that this system beats the first of those that were scored
        together. None for that first.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> (rate,) = km.score({"a": ["ONE", "TWO", "SIX", "TEN"]}, {"a": ["ONE", "TOO", "SIX"]})
    >>> rate.substitutions, rate.deletions, rate.errors, rate.wer
    (1, 1, 2, 50.0)
    """

    words: int
    insertions: int
    deletions: int
    substitutions: int
    sentences: int
    wrong_sentences: int
    missing: int
    interval: tuple[float, float] | None = None
    chance_better: float | None = None

    @property
    def errors(self) -> int:
        """Insertions, deletions and substitutions together."""
        return self.insertions + self.deletions + self.substitutions

    @property
    def wer(self) -> float:
        """The word error rate, in percent."""
        return 100 * self.errors / max(self.words, 1)

    def __str__(self) -> str:
        ser = 100 * self.wrong_sentences / max(self.sentences, 1)
        return (
            f"%WER {self.wer:.2f} [ {self.errors} / {self.words}, {self.insertions} ins, "
            f"{self.deletions} del, {self.substitutions} sub ]{' [PARTIAL]' * bool(self.missing)}\n"
            f"%SER {ser:.2f} [ {self.wrong_sentences} / {self.sentences} ]\n"
            f"Scored {self.sentences} sentences, {self.missing} not present in hyp."
        )


class DevResult(NamedTuple):
    metrics: dict[str, float]  # errors, smoothed_errors, words, and whatever else is known
    hypotheses: dict[str, list[str]]


def brief(rate: ErrorRate) -> str:
    text = f"{rate.errors}/{rate.words} = {rate.wer:.2f}%"
    return text + " [{:.2f}, {:.2f}]".format(*rate.interval) if rate.interval else text


def count_errors(references: Transcripts, hypotheses: Transcripts) -> ErrorRate:
    """Count one system's word errors. It is quicker than `score`, and gives no interval.

    Parameters
    ----------
    references, hypotheses
        The right words and the system's, by utterance. A missing hypothesis counts as deleted.

    Returns
    -------
    ErrorRate
        The counts.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.count_errors({"a": ["ONE", "TWO"]}, {"a": ["ONE", "TOO", "SIX"]}).errors
    2
    """
    total: Counter[str] = Counter()
    for key, reference in references.items():
        ours, theirs = _comparable(reference), _comparable(hypotheses.get(key, ()))
        edits = kaldialign.edit_distance(ours, theirs) if ours else {"ins": len(theirs)}
        total.update({kind: edits.get(kind, 0) for kind in ("ins", "del", "sub")})
        total.update(words=len(ours), wrong=ours != theirs, missing=key not in hypotheses)
    return ErrorRate(
        words=total["words"],
        insertions=total["ins"],
        deletions=total["del"],
        substitutions=total["sub"],
        sentences=len(references),
        wrong_sentences=int(total["wrong"]),
        missing=int(total["missing"]),
    )


def _comparable(words: Sequence[str]) -> list[str]:
    return [composed(word) for word in words]


def score(
    reference: PathLike | Transcripts, *hypotheses: PathLike | Transcripts
) -> list[ErrorRate]:
    """Count each system's word errors, and compare the later systems with the first.

    The intervals, and the probability that a system is better, come from resampling utterances.

    Parameters
    ----------
    reference
        The right words: a file in the form of Kaldi's `text`, or a mapping from utterance to words.
    *hypotheses
        Each system's words, in either form. An utterance that it lacks counts as deleted. One that
        the reference lacks is ignored.

    Returns
    -------
    list of ErrorRate
        One for each system, with its `interval`. All but the first have `chance_better`.

    Raises
    ------
    InputError
        If a file cannot be read or the reference has no words; or if a file of hypotheses shares no
        utterance with the reference, or has another letter case.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> reference = {"a": ["ONE", "TWO"], "b": ["SIX"]}
    >>> old, new = km.score(reference, {"a": ["ONE"]}, reference)
    >>> old.errors, old.missing, new.errors, new.chance_better
    (2, 1, 0, 1.0)
    """
    references = reference if isinstance(reference, Mapping) else read_transcripts(reference)
    name = "the reference" if isinstance(reference, Mapping) else reference
    if not any(references.values()):
        raise InputError(f"{name}: there are no words to score against")
    rates, strings = [], []
    truth = [_comparable(words) for words in references.values()]
    for given in hypotheses:
        system = given if isinstance(given, Mapping) else read_transcripts(given)
        if not isinstance(given, Mapping):
            _check_match(references, system, name, given)
        strings.append([_comparable(system.get(key, ())) for key in references])
        bootstrap = kaldialign.bootstrap_wer_ci(truth, strings[-1])
        interval = (max(100 * bootstrap["ci95min"], 0.0), 100 * bootstrap["ci95max"])
        chance = None
        if len(strings) > 1:
            pair = kaldialign.bootstrap_wer_ci(truth, strings[0], strings[-1])
            chance = pair["p_s2_improv_over_s1"]
        rate = count_errors(references, system)
        rates.append(replace(rate, interval=interval, chance_better=chance))
    return rates


def paired_difference(
    references: Transcripts,
    first: Sequence[Transcripts],
    second: Sequence[Transcripts],
    *,
    speakers: Mapping[str, str] | None = None,
) -> tuple[float, tuple[float, float]]:
    """Find by how many errors two systems differ, each averaged over its runs.

    Parameters
    ----------
    references
        The right words, by utterance.
    first, second
        Each system's hypotheses, from one or several runs, such as those of its seeds.
    speakers
        Each utterance's speaker. If they are given, the bootstrap draws whole speakers.

    Returns
    -------
    errors : float
        The first system's errors less the second's.
    interval : (float, float)
        The 95% interval of that, by a percentile bootstrap that draws the same utterances for both.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> right, wrong = {"a": ["ONE"], "b": ["SIX"]}, {"a": ["TWO"], "b": ["TEN"]}
    >>> km.paired_difference(right, [right, wrong], [wrong])
    (-1.0, (-1.0, -1.0))
    """

    def mean_errors(runs: Sequence[Transcripts]) -> Array:
        counts = [
            [count_errors({key: words}, run).errors for key, words in references.items()]
            for run in runs
        ]
        return np.mean(counts, axis=0)

    gaps = mean_errors(first) - mean_errors(second)
    if speakers is not None:
        numbers = np.unique([speakers[key] for key in references], return_inverse=True)[1]
        gaps = np.bincount(numbers, gaps)
    # Only how often each value is drawn matters, and there are few values.
    values, counts = np.unique(gaps, return_counts=True)
    draws = np.random.default_rng(0).multinomial(len(gaps), counts / len(gaps), _RESAMPLES)
    # Thirds that cancel must give exactly zero, which decides a verdict.
    low, high = np.quantile(draws @ values, [0.025, 0.975]).round(9).tolist()
    return round(float(gaps.sum()), 9) + 0.0, (low + 0.0, high + 0.0)  # never -0.0


def _check_match(references: Transcripts, system: Transcripts, name: object, path: object) -> None:
    if not references.keys() & system.keys():
        raise InputError(f"{path} and {name} have no utterance in common")
    if extra := sorted(system.keys() - references.keys()):
        log.warning(
            "%s: %d utterances, such as %s, are not in %s", path, len(extra), extra[0], name
        )
    ours, theirs = ({word for words in t.values() for word in words} for t in (references, system))
    folded = {word.casefold() for word in ours} & {word.casefold() for word in theirs}
    if len(folded) > 2 * len(ours & theirs):
        raise InputError(f"{path} and {name} differ in letter case; convert one of them")


def confusions(references: Transcripts, hypotheses: Transcripts) -> Counter[tuple[str, str]]:
    """How often each word became another. The empty string stands for no word."""
    pairs: Counter[tuple[str, str]] = Counter()
    for key, words in hypotheses.items():
        aligned = kaldialign.align(_comparable(references[key]), _comparable(words), "")
        pairs.update(pair for pair in aligned if pair[0] != pair[1])
    return pairs


def choose_lm_weight(errors: Mapping[float, float]) -> float:
    """Choose the LM weight as `run` does, so that a few chance errors cannot tip the choice.

    A weight's own errors count half, and those of each neighbour a quarter.

    Parameters
    ----------
    errors
        The errors on dev, by LM weight. The first wins a tie.

    Returns
    -------
    float
        The weight that is best on that smoothed curve.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> km.choose_lm_weight({8: 50, 10: 39, 12: 50, 14: 41, 16: 40, 18: 41, 20: 45})
    16
    """
    weights = sorted(errors)
    curve = np.pad([errors[weight] for weight in weights], 1, mode="edge")
    smoothed = dict(zip(weights, np.convolve(curve, [1, 2, 1], "valid"), strict=True))
    return min(errors, key=smoothed.__getitem__)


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
