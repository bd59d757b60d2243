"""A lexicon with probabilities of pronunciations, and of silence beside each, from alignments.

Chen, Xu, Wu, Povey and Khudanpur, Pronunciation and Silence Probability Modeling for ASR.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.files import mirror
from kaldi_margin.formats.ctm import TimedLabels, read_ctm
from kaldi_margin.formats.lang import Lang, read_integers
from kaldi_margin.lang.lexicon import END, START, Pauses, Pronunciation, Spelling
from kaldi_margin.lang.transducers import ENTRIES_FILE, Transducers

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

    def pauses(self, spelling: Spelling) -> Pauses:
        factors = self.before(spelling, True), self.before(spelling, False)
        return Pauses(self.after(spelling, True), *factors)


def _gaps(words: TimedLabels, phones: TimedLabels) -> Iterator[tuple[Spelling, bool, Spelling]]:
    times = [start for _, start, _ in phones]
    spans = [(START, 0, 0)]
    for word, start, duration in words:
        first, last = (bisect_left(times, time - 1e-3) for time in (start, start + duration))
        spans.append(((word, tuple(name for name, _, _ in phones[first:last])), first, last))
    for (before, _, end), (after, begin, _) in pairwise([*spans, (END, len(phones), 0)]):
        yield before, begin > end, after


def reestimate_lexicon(source: Path, ali: Path, target: Path) -> None:
    """Copy a lang directory, with `L.fst` estimated from what `align` wrote in ALI."""
    lang, words, phones = Lang(source), read_ctm(ali / "words.ctm"), read_ctm(ali / "phones.ctm")
    # A word that the lexicon lacks was aligned as the OOV word.
    words = {
        key: [(lang.words.names[lang.word_id(w) or lang.oov or 0], at, span) for w, at, span in own]
        for key, own in words.items()
    }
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
    pauses = {key: found.pauses(key) for key in (START, END, *(e.spelling for e in entries))}
    silence, mark = lang.optional_silence[0], read_integers(source / "phones" / "disambig.int")[-1]
    with exclusive(target, layout.LANG):
        mirror(source, target, layout.without(layout.LANG, "L.fst", "L_disambig.fst", ENTRIES_FILE))
        Transducers(entries, lang.phones.ids, lang.words.ids, silence, mark).write(target, pauses)
