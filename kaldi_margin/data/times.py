"""From an alignment to the times of its words and phones."""

from collections.abc import Mapping, Sequence

from kaldi_margin.base.errors import Skip
from kaldi_margin.base.types import Array
from kaldi_margin.data.ctm import TimedLabels
from kaldi_margin.kaldi.lang import Lang
from kaldi_margin.models.transitions import TransitionModel


def timed_labels(
    alignment: Array, words: Sequence[int], transitions: TransitionModel, lang: Lang, shift: float
) -> tuple[TimedLabels, TimedLabels]:
    """The words and the phones. Frames are `shift` seconds apart."""
    starts = transitions.phone_starts(alignment)
    phones, times = (
        transitions.phone[alignment[starts]].tolist(),
        [*starts.tolist(), len(alignment)],
    )

    def timed(names: Sequence[str], spans: Sequence[tuple[int, int]]) -> TimedLabels:
        return [
            (name, round(times[a] * shift, 6), round((times[b] - times[a]) * shift, 6))
            for name, (a, b) in zip(names, spans, strict=True)
        ]

    spans, each = (
        _word_spans(words, phones, lang.pronunciations),
        [(at, at + 1) for at in range(len(phones))],
    )
    return timed(lang.words.spell(words), spans), timed(lang.phones.spell(phones), each)


def _word_spans(
    words: Sequence[int],
    phones: Sequence[int],
    pronunciations: Mapping[int, Sequence[tuple[int, ...]]],
) -> list[tuple[int, int]]:
    """The range of phones that spells each word. Word 0 is the silence between them."""
    came_from: dict[tuple[int, int], tuple[int, int]] = {}
    pending, goal = [(0, 0)], (len(words), len(phones))
    while pending and goal not in came_from:
        count, at = place = pending.pop()
        for word in (0, *words[count : count + 1]):
            for spelling in pronunciations.get(word, ()):
                reached = (count + (word != 0), at + len(spelling))
                if reached not in came_from and tuple(phones[at : reached[1]]) == spelling:
                    came_from[reached] = place
                    pending.append(reached)
    if goal not in came_from:
        raise Skip("phones that phones/align_lexicon.int cannot divide into its words")
    spans, place = [], goal
    while place != (0, 0):
        if (before := came_from[place])[0] < place[0]:
            spans.append((before[1], place[1]))
        place = before
    return spans[::-1]
