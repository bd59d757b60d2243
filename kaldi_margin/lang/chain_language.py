"""The phones, words and tree of a chain model: from its lang directory, or else from its graph."""

import logging
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import write_lines
from kaldi_margin._util.text import read_keyed
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.graph import FstArrays, parse_fst, parse_header
from kaldi_margin.formats.lang import Lang, Symbols, read_integers, write_symbols
from kaldi_margin.formats.stream import open_stream
from kaldi_margin.formats.tree import read_tree
from kaldi_margin.lang.fst import read_arrays
from kaldi_margin.lang.lexicon import END, START, Pauses, Pronunciation, disambiguators
from kaldi_margin.lang.preparation import PLACES, write_word_lists
from kaldi_margin.lang.recovered_lexicon import PackedLexicon, recover_lexicon, recover_with_costs
from kaldi_margin.lang.recovered_tree import recover_tree
from kaldi_margin.lang.transducers import Transducers
from kaldi_margin.models.chain_directory import HCL, HCLG, ChainDirectory, G
from kaldi_margin.search.tree import Tree

log = logging.getLogger(__name__)

BACK_OFF, UNKNOWN = "#0", "<unspelled>"
_NO_WORD = re.compile(r"<eps>|#[0-9]+|</?s>")


def read_symbols(fst: Path) -> Mapping[int, str]:
    """The names of an FST's output labels: its own, or those of the `words.txt` beside it."""
    with open_stream(fst) as stream:
        return parse_header(stream).symbols or Symbols(fst.with_name("words.txt")).names


class ChainLanguage:
    """Each part is read when it is first asked for. A word's number is its place in `words`."""

    def __init__(self, directory: ChainDirectory, lang: PathLike | None = None) -> None:
        self.directory, self.transitions = directory, directory.transitions
        self._lang = Path(lang) if lang else None
        if self._lang:
            Lang(self._lang).check_model(self.transitions, directory.path)
        self._places = [place for place in (self._lang, directory.graph) if place]
        if not self._places:
            raise InputError(f"{directory.source} has no graph; name one with --graph")
        self.words, self.numbers = ["<eps>"], dict[str, int]()

    def find(self, *names: str) -> Path | None:
        """Vosk's first layout has no subdirectories."""
        files = (p / own for name in names for p in self._places for own in (name, Path(name).name))
        return next(filter(Path.exists, files), None)

    def number(self, word: str) -> int:
        if word not in self.numbers:
            self.numbers[word] = len(self.words)
            self.words.append(word)
        return self.numbers[word]

    def numbers_of(self, names: Mapping[int, str], file: Path, *labels: Array) -> Array:
        """By label of a file, the word's number. A mark has 0, and a label with no name -1."""
        numbers = np.full(max(*names, *(own.max(initial=0) for own in labels)) + 1, -1, np.int32)
        if len(numbers) > 100 * len(names) + 10**6:
            raise InputError(f"{file}: it has the label {len(numbers) - 1}; the file is damaged")
        numbers[list(names)] = [
            0 if _NO_WORD.fullmatch(w) else self.number(w) for w in names.values()
        ]
        numbers[0] = 0
        return numbers

    @cached_property
    def marks(self) -> list[str]:
        """By phone, that of its place in a word, such as _B. Many have none."""
        marks = [""] * (max(self.transitions.topology.entry_of) + 1)
        if file := self.find("phones/word_boundary.int"):
            lines, known = read_keyed(file), {place: mark for mark, place in PLACES.items()}
            if lines.keys() != {*map(str, self.transitions.topology.entry_of)}:
                raise InputError(f"{file} has other phones than {self.directory.model_file}")
            for phone, line in lines.items():
                marks[int(phone)] = known.get(line.text, "")
        return marks

    @cached_property
    def phones(self) -> list[str]:
        """Their names. A released model may have no `phones.txt`, or that of another model."""
        file = self.find("phones.txt") or self.directory.path / "phones.txt"
        given = Symbols(file).names if file.exists() else {}
        names = [given[n] for n in sorted(given) if not given[n].startswith("#")]
        if len(names) == len(self.marks) and all(map(str.endswith, names, self.marks)):
            return names
        names, base = ["<eps>"], 0
        for phone, mark in enumerate(self.marks[1:], 1):  # A phone's forms follow each other.
            base = phone if not mark or (mark == "_B" and self.marks[phone - 1]) else base or phone
            names.append(f"p{base}{mark}")
        return names

    @cached_property
    def pause(self) -> int:
        """The phone that may come between words. Kaldi's recipes put it first."""
        file = self.find("phones/optional_silence.int")
        return [*(read_integers(file) if file else ()), 1][0]

    @cached_property
    def silence(self) -> list[int]:
        """The phones of pauses and noises."""
        file = self.find("phones/silence.csl")
        listed = read_integers(file) if file else self.directory.silence_phones
        return sorted({self.pause, *listed} & self.transitions.topology.entry_of.keys())

    def check_topology(self) -> None:
        for states in self.transitions.topology.entries:
            if len(states) != 2 or sorted(to for to, _ in states[0].transitions) != [0, 1]:
                raise InputError(
                    f"{self.directory.model_file}: only the usual topology of chain models is "
                    "implemented, in which a phone has one state"
                )

    @cached_property
    def _graph_file(self) -> Path:
        if not (file := self.find(HCL, HCLG)):
            raise InputError(f"{self.directory.source} has no tree and no graph; give --graph")
        return file

    def _read_graph(self) -> FstArrays:
        """It is large, so it is not kept. Disambiguation symbols become 0."""
        *columns, tids, words, costs = read_arrays(self._graph_file)
        marks = self._graph_file.with_name("disambig_tid.int")
        is_mark = np.isin(tids, read_integers(marks) if self._graph_file.name == HCL else ())
        if (largest := (tids := tids * ~is_mark).max(initial=0)) > self.transitions.num_tids:
            raise InputError(
                f"{self._graph_file} has transition-id {largest}, and {self.directory.model_file} "
                f"only {self.transitions.num_tids}, so they do not belong together"
            )
        return *columns, tids, words, costs  # type: ignore[return-value]

    @cached_property
    def tree(self) -> Tree:
        if file := self.directory.tree_file:
            return read_tree(file)
        self.check_topology()
        if not (tree := recover_tree(self._read_graph(), self.transitions)):
            raise InputError(
                f"{self._graph_file} is not a graph of the biphones or triphones of "
                f"{self.directory.model_file}. If its contexts are wider, put its tree beside it"
            )
        return tree

    @cached_property
    def lexicon(self) -> PackedLexicon:
        """Sorted by word, with the likeliest entry first."""
        file = self.find("L.fst", HCL, "phones/align_lexicon.int") or self._graph_file
        if file.suffix == ".int":
            rows = [
                (n, own)
                for n, ways in Lang(file.parent.parent).pronunciations.items()
                for own in ways
            ]
            found = PackedLexicon.of(*zip(*rows, strict=True))
            names = Symbols(file.parent.with_name("words.txt")).names
            found = found._replace(words=self.numbers_of(names, file, found.words)[found.words])
        else:
            found = self._recovered(file)
        if found.phones.max(initial=0) >= len(self.marks) or not (found.words > 0).any():
            raise InputError(f"{file} has no words in the phones of {self.directory.model_file}")
        order = np.lexsort((found.costs, found.words))
        return found.take(order[found.words[order] > 0])

    def _recovered(self, file: Path) -> PackedLexicon:
        if file.name == "L.fst":
            *columns, phones, labels, costs = read_arrays(file)
            phones = phones * (phones < len(self.marks))
        else:
            (*columns, tids, labels, costs), tables = self._read_graph(), self.transitions
            phones = (tables.phone * ((tables.hmm_state == 0) & ~tables.is_self_loop))[tids]
            costs = costs - tables.costs(1.0).astype(np.float32)[tids]
        names = self.grammar_symbols if file.name == HCL else read_symbols(file)
        numbers = self.numbers_of(names, file, labels)
        ends = np.isin(self.marks, ["_E", "_S"]) if any(self.marks) else None
        fst: Any = *columns, phones, numbers[labels], costs
        if file.name != HCLG:
            return recover_with_costs(fst, self.pause, ends)
        found = recover_lexicon(fst, self.pause, ends)
        zeros = np.zeros(len(found.words))  # Its costs are mostly the grammar's.
        return PackedLexicon(*found[:3], zeros, zeros, zeros)

    @cached_property
    def grammar_symbols(self) -> Mapping[int, str]:
        """The word of each input label of `Gr.fst`, which are the outputs of `HCLr.fst`."""
        names = read_symbols(file := self._graph_file.with_name(G))
        with open_stream(file) as stream:
            if b"ngram" in stream.peek(13):
                return names
            inputs, outputs = parse_fst(stream)[4:6]
        labels, arcs = np.unique(inputs, return_index=True)
        pairs = zip(labels.tolist(), outputs[arcs].tolist(), strict=True)
        return {label: names[word] if word else BACK_OFF for label, word in pairs if word in names}

    def write_lang(self, target: Path, lexicon: PackedLexicon) -> Lang:
        """A lang directory of these entries, with no grammar. It numbers its words anew."""
        names, pause = self.phones, self.phones[self.pause]
        shares = 1 / (1 + np.exp(np.append(lexicon.pause_costs, lexicon.first_pause)))
        costs = (lexicon.costs + np.log1p(-shares[:-1])).tolist()
        entries = [
            Pronunciation(
                self.words[word], tuple(names[p] for p in lexicon.spelling(at)), costs[at]
            )
            for at, word in enumerate(lexicon.words.tolist())
        ]
        own = map(Pauses, shares.tolist(), np.exp(-lexicon.resuming_costs).tolist())
        pauses = dict(zip((entry.spelling for entry in entries), own, strict=True))
        pauses |= {START: Pauses(shares[-1]), END: Pauses(0.0, np.exp(-lexicon.last_pause))}
        entries.append(Pronunciation(UNKNOWN, (names[self.silence[-1]],)))
        pauses[entries[-1].spelling] = Pauses(0.5)
        marks = [f"#{number}" for number in range(max(disambiguators(entries)) + 2)]
        vocabulary = ["<eps>", *dict.fromkeys(e.word for e in entries), BACK_OFF, START[0], END[0]]
        phones, words = (
            {name: n for n, name in enumerate(x)} for x in ([*names, *marks], vocabulary)
        )
        write_symbols(target / "phones.txt", phones)
        write_symbols(target / "words.txt", words)
        lists: Mapping[str, Iterable[int]] = {
            "oov.int": [words[UNKNOWN]],
            "phones/silence.csl": self.silence,
            "phones/optional_silence.csl": [self.pause],
            "phones/disambig.int": range(len(names), len(phones)),
        }
        for name, numbers in lists.items():
            write_lines(target / name, map(str, numbers))
        write_word_lists(target / "phones", phones, words, pause, entries)
        Transducers(entries, phones, words, self.pause, len(phones) - 1).write(target, pauses)
        return Lang(target)
