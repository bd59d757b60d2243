"""A lexicon with probabilities of pronunciations, and of silence beside each, from alignments.

Chen, Xu, Wu, Povey and Khudanpur, Pronunciation and Silence Probability Modeling for ASR.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from kaldi_margin.base.files import exclusive, mirror
from kaldi_margin.data.ctm import TimedLabels, read_ctm
from kaldi_margin.graphs.fst import Arc, Fst, make_fst, write_fst
from kaldi_margin.graphs.lexicon import Pronunciation, disambiguators
from kaldi_margin.kaldi.lang import Lang, read_integers

Spelling = tuple[str, tuple[str, ...]]  # a word and its phones
_START: Spelling = ("<s>", ())
_END: Spelling = ("</s>", ())
_PRIOR = 2.0  # occurrences, which smooth the estimates about silence


class Probabilities:
    def __init__(self, gaps: Iterable[tuple[Spelling, bool, Spelling]]) -> None:
        """Each gap between two spellings, with whether it has silence."""
        counts = Counter(gaps)
        self.uses, self._pauses = Counter[Spelling](), Counter[Spelling]()
        for (before, is_silent, _), count in counts.items():
            self.uses[before] += count
            self._pauses[before] += count * is_silent
        self._overall = (self._pauses.total() + 1) / (self.uses.total() + 2)
        self._seen = Counter[tuple[bool, Spelling]]()
        self._expected: dict[tuple[bool, Spelling], float] = defaultdict(float)
        for (before, is_silent, after), count in counts.items():
            self._seen[is_silent, after] += count
            for kind in (False, True):
                self._expected[kind, after] += count * self.after(before, kind)

    def after(self, spelling: Spelling, is_silent: bool) -> float:
        """That silence follows, or that it does not."""
        share = (self._pauses[spelling] + _PRIOR * self._overall) / (self.uses[spelling] + _PRIOR)
        return share if is_silent else 1 - share

    def before(self, spelling: Spelling, is_silent: bool) -> float:
        """How much more often that comes before it than the words before it would suggest."""
        event = is_silent, spelling
        return (self._seen[event] + _PRIOR) / (self._expected.get(event, 0.0) + _PRIOR)


def _gaps(words: TimedLabels, phones: TimedLabels) -> Iterator[tuple[Spelling, bool, Spelling]]:
    times = [start for _, start, _ in phones]
    spans = [(_START, 0, 0)]
    for word, start, duration in words:
        first, last = (bisect_left(times, time - 1e-3) for time in (start, start + duration))
        spans.append(((word, tuple(name for name, _, _ in phones[first:last])), first, last))
    for (before, _, end), (after, begin, _) in pairwise([*spans, (_END, len(phones), 0)]):
        yield before, begin > end, after


def reestimate_lexicon(source: Path, ali: Path, target: Path) -> None:
    """Copy a lang directory, with `L.fst` estimated from what `align` wrote in ALI."""
    lang, words, phones = Lang(source), read_ctm(ali / "words.ctm"), read_ctm(ali / "phones.ctm")
    found = Probabilities(gap for key in words for gap in _gaps(words[key], phones[key]))
    entries = []
    for number, variants in lang.pronunciations.items():
        word, spelled = lang.words.names[number], [tuple(lang.phones.spell(v)) for v in variants]
        # The likeliest costs nothing, or words of many pronunciations would be put at a loss.
        most = 1 + max(found.uses[word, variant] for variant in spelled)
        entries += [
            Pronunciation(word, v, math.log(most / (1 + found.uses[word, v])))
            for v in spelled
            if number
        ]
    names = [str(path.relative_to(source)) for path in source.glob("**/[!.]*") if path.is_file()]
    with exclusive(target):
        mirror(source, target, [name for name in names if name not in ("L.fst", "L_disambig.fst")])
        for name, marks in (("L_disambig.fst", disambiguators(entries)), ("L.fst", None)):
            write_fst(target / name, _transducer(lang, entries, marks, found), "olabel")


def _transducer(
    lang: Lang, entries: Sequence[Pronunciation], marks: Sequence[int] | None, found: Probabilities
) -> Fst:
    """Words begin in one state after silence, and in another after none."""
    ids, start, free = lang.phones.ids, 0, 3
    between = {True: 1, False: 2}
    no_silence = read_integers(lang.path / "phones" / "disambig.int")[-1] if marks else 0
    labels = {True: lang.optional_silence[0], False: no_silence}
    arcs: list[Arc] = []

    def leave(state: int, spelling: Spelling) -> None:
        arcs.extend(
            (state, between[k], labels[k], 0, -math.log(found.after(spelling, k))) for k in between
        )

    leave(start, _START)
    for index, (word, phones, cost) in enumerate(entries):
        first, *others = (
            ids[p] for p in (*phones, *([f"#{marks[index]}"] if marks and marks[index] else []))
        )
        for kind, state in between.items():
            entry = cost - math.log(found.before((word, phones), kind))
            arcs.append((state, free, first, lang.words.ids[word], entry))
        arcs += [(free + at, free + at + 1, label, 0, 0.0) for at, label in enumerate(others)]
        leave(free + len(others), (word, phones))
        free += len(others) + 1
    if marks:  # Lets the grammar's back-off symbol through.
        arcs += [(state, state, ids["#0"], lang.words.ids["#0"], 0.0) for state in between.values()]
    return make_fst(arcs, {state: -math.log(found.before(_END, k)) for k, state in between.items()})
