"""Giving a lang directory other words and another grammar, while its phones stay the same."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldi_margin._util import layout
from kaldi_margin._util.directories import exclusive
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import mirror, write_lines
from kaldi_margin.data import normalization
from kaldi_margin.formats.lang import CONTINUES, Lang, composed, write_symbols
from kaldi_margin.lang.fst import Fst, from_arrays, read_arrays, write_fst
from kaldi_margin.lang.lexicon import END, START, Pauses, Pronunciation, Spelling, disambiguators
from kaldi_margin.lang.preparation import mark_places, write_word_lists
from kaldi_margin.lang.transducers import Transducers, read_entries

_PHONE_LISTS = """silence.csl optional_silence.csl optional_silence.int optional_silence.txt
word_boundary.int word_boundary.txt"""
_KEPT = ["topo", normalization.FILE, *(f"phones/{name}" for name in _PHONE_LISTS.split())]


class Vocabulary:
    """The words of a lang directory, or of a graph's directory, for changing."""

    def __init__(self, source: Path) -> None:
        self._lang = Lang(source)
        entries, pauses = read_entries(self._lang)
        self.entries: list[Pronunciation] = entries  # with marked phones
        self._usual = Pauses(0.5 if isinstance(pauses, Mapping) else pauses)
        self._pauses: dict[Spelling, Pauses] = dict(pauses) if isinstance(pauses, Mapping) else {}
        self._has_marks = any(name.endswith("_B") for name in self._lang.phones.ids)

    @property
    def phones(self) -> set[str]:
        """Without their marks."""
        names = (name for name, n in self._lang.phones.ids.items() if n and name[0] != "#")
        return {self._lang.plain_phones[name] for name in names}

    def spoken(self) -> list[Spelling]:
        """The words that are not silence or noise, with their unmarked phones."""
        quiet = set(self._lang.phones.spell(self._lang.silence))
        spoken = (entry for entry in self.entries if not quiet.issuperset(entry.phones))
        plain = self._lang.plain_phones
        return [(word, tuple(plain[phone] for phone in phones)) for word, phones, _ in spoken]

    def set_words(self, entries: Collection[Pronunciation]) -> None:
        """Add words with unmarked phones, in place of any pronunciations that they had."""
        words = {entry.word for entry in entries}
        self.entries = [entry for entry in self.entries if entry.word not in words]
        for entry in entries:
            phones = mark_places(entry.phones) if self._has_marks else entry.phones
            self.entries.append(entry._replace(phones=phones))

    def keep(self, words: Collection[str]) -> None:
        """Only these words and the OOV word, since a large lexicon takes long to compile."""
        wanted = {*map(composed, words)}
        self.entries = [e for e in self.entries if composed(e.word) in wanted or _is_oov(e.word)]

    def drop_pieces(self) -> None:
        """Of a stored recognizer of word pieces, keep only what can be a whole word."""
        self.entries = [
            entry
            for entry in self.entries
            if not entry.word.startswith(CONTINUES)
            and not (self._has_marks and entry.phones[-1].endswith(("_B", "_I")))
        ]

    def write(self, target: Path, grammar: Callable[[Sequence[str]], Fst]) -> None:
        """Make a lang directory for decoding and aligning. `grammar` gets its words, in order.

        The words that were there keep their numbers.
        """
        lang, entries = self._lang, self.entries
        (silence, *_), known = lang.optional_silence, {entry.word for entry in entries}
        oov = next((word for word in lang.words.ids if _is_oov(word)), "<UNK>")
        entries = sorted(
            [*entries, *[Pronunciation(oov, (lang.phones.names[silence],))] * (oov not in known)]
        )
        old = [lang.words.names[number] for number in sorted(lang.words.names)]
        names = list(dict.fromkeys([*old, *(entry.word for entry in entries)]))
        marks = [f"#{number}" for number in range(max(disambiguators(entries)) + 2)]
        real = [lang.phones.names[n] for n in sorted(lang.phones.names)]
        real = [name for name in real if not name.startswith("#")]
        phones, words = ({name: n for n, name in enumerate(x)} for x in ([*real, *marks], names))
        pauses = {
            key: self._pauses.get(key, self._usual)
            for key in (START, END, *(entry.spelling for entry in entries))
        }
        acceptor = grammar(names)
        with exclusive(target, layout.LANG):
            mirror(lang.path, target, _KEPT)
            write_symbols(target / "phones.txt", phones)
            write_symbols(target / "words.txt", words)
            write_lines(target / "oov.int", [str(words[oov])])
            write_lines(target / "phones" / "disambig.txt", marks)
            write_lines(target / "phones" / "disambig.int", (str(phones[m]) for m in marks))
            write_word_lists(target / "phones", phones, words, real[silence], entries)
            transducers = Transducers(entries, phones, words, silence, len(phones) - 1)
            transducers.write(target, pauses if self._pauses else self._usual.probability)
            write_fst(target / "G.fst", acceptor, "ilabel")


def _is_oov(word: str) -> bool:
    return word.casefold() == "<unk>"


def grammar_with(path: Path, words: Collection[int]) -> Fst:
    """A grammar in which these words too may come anywhere, as likely as a typical word."""
    if not path.exists():
        raise InputError(f"{path} is missing, so give a language model too")
    start, finals, sources, targets, inputs, outputs, costs = read_arrays(path)
    # This is the state of the unigrams, or of a loop.
    own = (sources == np.bincount(sources).argmax()) & (outputs != 0)
    new = np.array(sorted(set(words) - set(outputs[own].tolist())), np.int32)
    root = sources[own][0]
    target = targets[own][0] if len(set(targets[own].tolist())) == 1 else root
    cost = min(float(np.median(costs[own])), math.log(own.sum() + 1))
    added = np.broadcast_arrays(root, target, new, new, cost)
    columns = zip((sources, targets, inputs, outputs, costs), added, strict=True)
    sources, targets, inputs, outputs, costs = map(np.concatenate, columns)
    return from_arrays((start, finals, sources, targets, inputs, outputs, costs))
