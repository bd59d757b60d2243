"""A loop of all phones, in the place of a word whose pronunciation nobody knows.

A lexicon spells such a word with silence or noise, so it is squeezed into a pause while its
neighbours stretch over its sound. The loop fits any speech, but pays for each phone, so that it
takes only what the neighbours cannot explain.
"""

from typing import NamedTuple

import numpy as np

from kaldi_margin._util.types import Array
from kaldi_margin.formats.lang import Lang
from kaldi_margin.search.graph import Graph

EDGE = 1  # the label of the arcs by which a path enters a loop, and leaves it
_COST = 1.5  # of a phone


class PhoneArcs(NamedTuple):
    """A graph of phones in their contexts."""

    ends: Array  # [arcs, 2] int32
    windows: Array  # [arcs, width] int32; all 0 for an arc without a phone
    costs: Array  # [arcs], as are labels
    labels: Array
    finals: Array  # [states]


class PhoneLoop(NamedTuple):
    word: int
    noise: int  # the lexicon's phone for that word, which its neighbours see
    phones: Array
    place_holder: int  # a number that is no phone's

    @staticmethod
    def of(lang: Lang) -> "PhoneLoop | None":
        """For the OOV word, if the lexicon spells it with one phone of silence or noise."""
        (noise, *others), *variants = lang.pronunciations.get(lang.oov or -1) or [(0,)]
        if others or variants or noise not in lang.silence:
            return None
        # One form of each phone will do: the one for the inside of a word.
        forms = {
            plain: lang.phones.ids[name]
            for name, plain in lang.plain_phones.items()
            if name in (plain, f"{plain}_I") and lang.phones.ids[name] and name[0] != "#"
        }
        phones = np.array(sorted(forms.values()), np.int32)
        return PhoneLoop(lang.oov or 0, noise, phones, max(lang.phones.names) + 1)

    def held_in(self, lexicon: Graph) -> Graph:
        """A lexicon that spells the word with the place holder."""
        is_own = (lexicon.words == self.word) & (lexicon.tids == self.noise)
        return lexicon._replace(tids=np.where(is_own, np.int32(self.place_holder), lexicon.tids))

    def expanded(self, arcs: PhoneArcs, centre: int) -> PhoneArcs:
        """With a loop for each arc of the place holder."""
        ends, windows, costs, labels, finals = arcs
        is_held, width = windows[:, centre] == self.place_holder, windows.shape[1]
        windows = np.where(windows == self.place_holder, self.noise, windows)
        rows = [(ends[~is_held], windows[~is_held], costs[~is_held], labels[~is_held])]
        own = np.zeros((3 + len(self.phones), width), np.int32)
        own[3:] = self.phones[:, None]
        for at, ((source, target), cost) in enumerate(
            zip(ends[is_held], costs[is_held], strict=True)
        ):
            before, after = len(finals) + 2 * at, len(finals) + 2 * at + 1
            pairs = [(source, before), (after, target), (after, before)]
            pairs += [(before, after)] * len(self.phones)
            marks = [EDGE, EDGE, *[0] * (len(own) - 2)]
            rows.append((pairs, own, [cost, 0, 0, *[_COST] * len(self.phones)], marks))
        ends, windows, costs, labels = map(np.concatenate, zip(*rows, strict=True))
        finals = np.append(finals, np.full(2 * is_held.sum(), np.inf))
        return PhoneArcs(ends.astype(np.int32), windows.astype(np.int32), costs, labels, finals)
