"""From an alignment to the times of its words and phones."""

from collections.abc import Iterator, Sequence

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.types import Array
from kaldi_margin.formats.ctm import TimedLabels
from kaldi_margin.formats.lang import Lang
from kaldi_margin.search.transitions import TransitionModel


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
        word_spans(words, phones, lang),
        [(at, at + 1) for at in range(len(phones))],
    )
    return timed(lang.words.spell(words), spans), timed(lang.phones.spell(phones), each)


def _word_ends(word: int, phones: Sequence[int], start: int, lang: Lang) -> Iterator[int]:
    """Where among the phones a word may end, given where it starts."""
    for spelling in lang.pronunciations.get(word, ()):
        if tuple(phones[start : start + len(spelling)]) == spelling:
            yield start + len(spelling)
    if word in lang.unspelled_words:  # Any phones will do, up to a pause or a marked end.
        for end, phone in enumerate(phones[start:], start + 1):
            if phone in lang.word_ends:
                yield end
            if phone in lang.word_ends or phone in lang.optional_silence:
                return
            if not lang.word_ends:
                yield end


def word_spans(words: Sequence[int], phones: Sequence[int], lang: Lang) -> list[tuple[int, int]]:
    """The range of phones that spells each word. Word 0 is the silence between them."""
    came_from: dict[tuple[int, int], tuple[int, int]] = {}
    pending, goal = [(0, 0)], (len(words), len(phones))
    while pending and goal not in came_from:
        count, at = place = pending.pop()
        for word in (0, *words[count : count + 1]):
            for end in _word_ends(word, phones, at, lang):
                if (reached := (count + (word != 0), end)) not in came_from:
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
