"""`L.fst` and `L_disambig.fst`: from phones to words."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import write_text
from kaldi_margin._util.text import read_text
from kaldi_margin.formats.lang import Lang
from kaldi_margin.formats.records import check_version
from kaldi_margin.lang.fst import Arc, Fst, make_fst, write_fst
from kaldi_margin.lang.lexicon import END, START, Pauses, Pronunciation, Spelling, disambiguators

ENTRIES_FILE, _VERSION = "lexicon.json", 1  # what they were made of, for making them with new words


def read_entries(lang: Lang) -> tuple[list[Pronunciation], float | dict[Spelling, Pauses]]:
    """The entries and pauses of a lang directory. If it has no record, all are as likely."""
    if not (path := lang.path / ENTRIES_FILE).exists():
        spellings = ((n, way) for n, ways in lang.pronunciations.items() if n for way in ways)
        return [
            Pronunciation(lang.words.names[n], tuple(lang.phones.spell(w))) for n, w in spellings
        ], 0.5
    try:
        record = json.loads(read_text(path))
        check_version(path, record["version"], _VERSION)
        entries = [Pronunciation(w, tuple(phones), cost) for w, phones, cost in record["entries"]]
        if not isinstance(pauses := record["pauses"], list):
            return entries, float(pauses)
        return entries, {(w, tuple(phones)): Pauses(*values) for w, phones, *values in pauses}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged") from error


def write_entries(
    lang: Path, entries: Sequence[Pronunciation], pauses: float | Mapping[Spelling, Pauses]
) -> None:
    beside = (
        [[*key, *values] for key, values in pauses.items()]
        if isinstance(pauses, Mapping)
        else pauses
    )
    record = {"version": _VERSION, "entries": entries, "pauses": beside}
    write_text(lang / ENTRIES_FILE, json.dumps(record, ensure_ascii=False) + "\n")


@dataclass(frozen=True)
class Transducers:
    entries: Sequence[Pronunciation]
    phones: Mapping[str, int]
    words: Mapping[str, int]
    silence: int  # the phone that may come between words
    silence_mark: int  # the disambiguation symbol that no word uses

    def write(self, lang: Path, pauses: float | Mapping[Spelling, Pauses]) -> None:
        """With one probability of silence, or those beside each entry, START and END."""
        for name, has_marks in (("L_disambig.fst", True), ("L.fst", False)):
            if isinstance(pauses, Mapping):
                fst = self._by_word(pauses, has_marks)
            else:
                fst = self._uniform(pauses, has_marks)
            write_fst(lang / name, fst, "olabel")
        write_entries(lang, self.entries, pauses)

    def _labels(self, has_marks: bool) -> list[list[int]]:
        marks = disambiguators(self.entries) if has_marks else [0] * len(self.entries)
        return [
            [self.phones[name] for name in (*entry.phones, *[f"#{mark}"] * (mark > 0))]
            for entry, mark in zip(self.entries, marks, strict=True)
        ]

    def _back_off(self, state: int) -> Arc:
        """Lets the grammar's back-off symbol through."""
        return state, state, self.phones["#0"], self.words["#0"], 0.0

    def _uniform(self, silence_prob: float, has_marks: bool) -> Fst:
        """Optional silence at the start and after each word."""
        start, between, pause, free = range(4)
        exits = [(between, -math.log1p(-silence_prob))]
        exits += [(pause, -math.log(silence_prob))] if silence_prob else []
        arcs: list[Arc] = [(start, target, 0, 0, cost) for target, cost in exits]

        def add_path(
            source: int, labels: list[int], word: int, cost: float, ends: list[tuple[int, float]]
        ) -> None:
            nonlocal free
            for label in labels[:-1]:
                arcs.append((source, free, label, word, cost))
                source, free, word, cost = free, free + 1, 0, 0.0
            arcs.extend((source, target, labels[-1], word, cost + more) for target, more in ends)

        for entry, labels in zip(self.entries, self._labels(has_marks), strict=True):
            add_path(between, labels, self.words[entry.word], entry.cost, exits)
        if silence_prob:
            labels = [self.silence, self.silence_mark] if has_marks else [self.silence]
            add_path(pause, labels, 0, 0.0, [(between, 0.0)])
        if has_marks:
            arcs.append(self._back_off(between))
        return make_fst(arcs, {between: 0})

    def _by_word(self, pauses: Mapping[Spelling, Pauses], has_marks: bool) -> Fst:
        """Words begin in one state after silence, and in another after none."""
        start, paused, unpaused, free = range(4)
        arcs: list[Arc] = []

        def entry_costs(spelling: Spelling) -> dict[int, float]:
            _, after_silence, after_speech = pauses[spelling]
            return {paused: -math.log(after_silence), unpaused: -math.log(after_speech)}

        def leave(state: int, spelling: Spelling) -> None:
            share = pauses[spelling].probability
            ways = (
                (paused, self.silence, share),
                (unpaused, self.silence_mark if has_marks else 0, 1 - share),
            )
            arcs.extend((state, to, label, 0, -math.log(p)) for to, label, p in ways if p)

        leave(start, START)
        for entry, (first, *others) in zip(self.entries, self._labels(has_marks), strict=True):
            for state, cost in entry_costs(entry.spelling).items():
                arcs.append((state, free, first, self.words[entry.word], entry.cost + cost))
            arcs += [(free + at, free + at + 1, label, 0, 0.0) for at, label in enumerate(others)]
            leave(free + len(others), entry.spelling)
            free += len(others) + 1
        if has_marks:
            arcs += map(self._back_off, (paused, unpaused))
        return make_fst(arcs, entry_costs(END))
