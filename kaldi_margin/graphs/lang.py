"""Making a Kaldi lang directory."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import exclusive, write_lines
from kaldi_margin.base.text import read_lines
from kaldi_margin.base.types import PathLike
from kaldi_margin.data.manifests import is_manifest
from kaldi_margin.data.sources import open_data
from kaldi_margin.graphs.fst import Arc, Fst, make_fst, write_fst
from kaldi_margin.graphs.grammar import arpa_grammar, one_word, word_loop
from kaldi_margin.graphs.inventory import Inventory
from kaldi_margin.graphs.lexicon import (
    SENTENCE_MARKS,
    Pronunciation,
    disambiguators,
    read_lexicon,
    whole_words,
)
from kaldi_margin.kaldi.lang import write_symbols
from kaldi_margin.kaldi.topology import write_topology
from kaldi_margin.models.transitions import NO_PDF, HmmState, Topology
from kaldi_margin.plugin.options import Option

log = logging.getLogger(__name__)

PHONE_STATES, WORD_STATES, SILENCE_STATES = 3, 8, 5
_END = HmmState(NO_PDF, NO_PDF, ())


def prepare_lang(
    lexicon: object,
    lang: PathLike,
    *,
    grammar: PathLike = "loop",
    states: int | None = None,
    silence_phone: str = "SIL",
    silence_prob: float = 0.5,
    oov: str | None = None,
    oov_phone: str | None = None,
    position_dependent_phones: bool = False,
) -> Path:
    """Write LANG for a lexicon or a Kaldi dict directory.

    Given a list of words or transcribed data instead, make each word a model of its own.
    `grammar` is "loop", "isolated" or an ARPA file. An `oov` word that the lexicon lacks is spelled
    with `oov_phone`, by default silence.
    """
    lang = Path(lang)
    Option("silence_prob", float, low=0, high=0.999).parse(silence_prob)
    for name, symbol in (
        ("--silence-phone", silence_phone),
        ("--oov", oov or "<UNK>"),
        ("--oov-phone", oov_phone or silence_phone),
    ):
        if symbol.split() != [symbol] or symbol.startswith("#") or symbol == "<eps>":
            raise InputError(f"{name} cannot be {symbol!r}")
    entries, silences = read_entries(lexicon, silence_phone)
    vocabulary = sorted({entry.word for entry in entries})
    oov = oov or next((word for word in vocabulary if word.casefold() == "<unk>"), "<UNK>")
    if oov not in vocabulary:
        silences = list(dict.fromkeys([*silences, oov_phone or silences[0]]))
        entries = sorted([*entries, Pronunciation(oov, (oov_phone or silences[0],))])
    spoken = [entry for entry in entries if not set(entry.phones) <= set(silences)]
    if not spoken:
        raise InputError(f"{lexicon}: every word is silence")
    speech = sorted({phone for entry in spoken for phone in entry.phones} - set(silences))
    if states is None:
        is_whole_word = len({e.phones for e in spoken if len(e.phones) == 1}) == len(spoken)
        states = WORD_STATES if is_whole_word else PHONE_STATES
    Option("states", int, low=1, high=1000).parse(states)

    inventory = Inventory(silences, speech, position_dependent_phones)
    entries = [entry._replace(phones=inventory.marked(entry.phones)) for entry in entries]
    marks = disambiguators(entries)
    disambig = [f"#{number}" for number in range(max(marks) + 2)]  # The last follows silence.
    phones = {
        name: i
        for i, name in enumerate(["<eps>", *inventory.silence, *inventory.nonsilence, *disambig])
    }
    names = ["<eps>", *sorted({*vocabulary, oov}), "#0", *SENTENCE_MARKS]
    words = {name: i for i, name in enumerate(names)}
    if grammar in ("loop", "isolated"):
        said = sorted({words[entry.word] for entry in spoken})
        acceptor = word_loop(said) if grammar == "loop" else one_word(said)
    else:
        acceptor = arpa_grammar(grammar, names, vocabulary)

    with exclusive(lang):
        write_symbols(lang / "phones.txt", phones)
        write_symbols(lang / "words.txt", words)
        write_lines(lang / "oov.txt", [oov])
        write_lines(lang / "oov.int", [str(words[oov])])
        _write_phone_lists(lang / "phones", phones, words, inventory, disambig, entries)
        entry_of = {
            phones[name]: int(name in inventory.silence) for row in inventory.sets for name in row
        }
        write_topology(lang / "topo", Topology((_chain(states), _silence_hmm()), entry_of))
        for name, used in (("L.fst", None), ("L_disambig.fst", marks)):
            transducer = _transducer(entries, used, phones, words, silence_prob)
            write_fst(lang / name, transducer, "olabel")
        write_fst(lang / "G.fst", acceptor, "ilabel")
    log.info("%s: %d words; %d phones of %d states", lang, len(vocabulary), len(speech), states)
    return lang


def read_entries(source: object, silence_phone: str) -> tuple[list[Pronunciation], list[str]]:
    """The entries and the silence phones, of which the first may come between words."""
    if isinstance(source, str | Path) and not is_manifest(source):
        path = Path(source)
        if path.exists() and not path.is_dir():
            return read_lexicon(path), [silence_phone]
        for lexicon in filter(Path.exists, (path / "lexiconp.txt", path / "lexicon.txt")):
            lists = filter(
                Path.exists, (path / "optional_silence.txt", path / "silence_phones.txt")
            )
            named = [
                name for file in lists for line in read_lines(file) for name in line.text.split()
            ]
            return read_lexicon(lexicon), list(dict.fromkeys(named or [silence_phone]))
    data = open_data(source)
    said = (word for words in data.transcripts.values() for word in words)
    return whole_words(said, data.name), [silence_phone]


def _chain(states: int) -> tuple[HmmState, ...]:
    return (*(HmmState(s, s, ((s, 0.75), (s + 1, 0.25))) for s in range(states)), _END)


def _silence_hmm() -> tuple[HmmState, ...]:
    """As in Kaldi, the inner states may come in any order."""
    last = SILENCE_STATES - 1
    reach = [range(last), *[range(1, last + 1)] * (last - 1)]
    inner = (HmmState(s, s, tuple((to, 1 / last) for to in reach[s])) for s in range(last))
    return (*inner, *_chain(SILENCE_STATES)[-2:])


def _transducer(
    entries: Sequence[Pronunciation],
    marks: Sequence[int] | None,
    phones: Mapping[str, int],
    words: Mapping[str, int],
    silence_prob: float,
) -> Fst:
    """Phones to words, with optional silence at the start and after each word."""
    start, between, pause, free = range(4)
    exits = [(between, -math.log1p(-silence_prob))]
    exits += [(pause, -math.log(silence_prob))] if silence_prob else []
    arcs: list[Arc] = [(start, target, 0, 0, cost) for target, cost in exits]

    def add_path(
        source: int, labels: Sequence[int], word: int, cost: float, ends: list[tuple[int, float]]
    ) -> None:
        nonlocal free
        for label in labels[:-1]:
            arcs.append((source, free, label, word, cost))
            source, free, word, cost = free, free + 1, 0, 0.0
        arcs.extend((source, target, labels[-1], word, cost + more) for target, more in ends)

    for index, entry in enumerate(entries):
        spelling = [*entry.phones, *([f"#{marks[index]}"] if marks and marks[index] else [])]
        add_path(between, [phones[name] for name in spelling], words[entry.word], entry.cost, exits)
    if silence_prob:
        add_path(pause, [1, len(phones) - 1] if marks else [1], 0, 0.0, [(between, 0.0)])
    if marks:  # Lets the grammar's back-off symbol through.
        arcs.append((between, between, phones["#0"], words["#0"], 0.0))
    return make_fst(arcs, {between: 0})


def _write_phone_lists(
    directory: Path,
    phones: Mapping[str, int],
    words: Mapping[str, int],
    inventory: Inventory,
    disambig: Sequence[str],
    entries: Sequence[Pronunciation],
) -> None:
    def numbers(names: Sequence[str]) -> Iterator[str]:
        return (str(phones[name]) for name in names)

    lists = {
        "silence": inventory.silence,
        "context_indep": inventory.silence,
        "optional_silence": inventory.silence[:1],
        "nonsilence": inventory.nonsilence,
        "disambig": disambig,
    }
    for name, members in lists.items():
        write_lines(directory / f"{name}.txt", members)
        write_lines(directory / f"{name}.int", numbers(members))
        write_lines(directory / f"{name}.csl", [":".join(numbers(members))])
    tables = {
        "sets": inventory.sets,
        "roots": inventory.sets,
        "extra_questions": inventory.questions,
    }
    for name, table in tables.items():
        start = "shared split " * (name == "roots")
        write_lines(directory / f"{name}.txt", (start + " ".join(row) for row in table))
        write_lines(directory / f"{name}.int", (start + " ".join(numbers(row)) for row in table))
    write_lines(directory / "wdisambig.txt", ["#0"])
    write_lines(directory / "wdisambig_phones.int", numbers(["#0"]))
    write_lines(directory / "wdisambig_words.int", [str(words["#0"])])
    aligned = [Pronunciation("<eps>", (inventory.silence[0],)), *entries]
    write_lines(directory / "align_lexicon.txt", (" ".join([w, w, *p]) for w, p, _ in aligned))
    rows = (" ".join([str(words[w]), str(words[w]), *numbers(p)]) for w, p, _ in aligned)
    write_lines(directory / "align_lexicon.int", rows)
    places = inventory.places()
    for suffix, names in (("txt", list(places)), ("int", list(numbers(list(places))))):
        path = directory / f"word_boundary.{suffix}"
        if places:
            write_lines(path, map(" ".join, zip(names, places.values(), strict=True)))
        else:
            path.unlink(missing_ok=True)
