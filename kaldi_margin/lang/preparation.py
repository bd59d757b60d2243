"""Making a Kaldi lang directory."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Annotated

from kaldi_margin._util import layout
from kaldi_margin._util.directories import check_directory, exclusive
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import remove, write_lines
from kaldi_margin._util.options import Data, Range, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.lang import SENTENCE_MARKS, composed, write_symbols
from kaldi_margin.formats.model import write_topology
from kaldi_margin.lang.dictionary import Dictionary, read_dictionary
from kaldi_margin.lang.fst import write_fst
from kaldi_margin.lang.grammar import arpa_grammar, one_word, word_loop
from kaldi_margin.lang.lexicon import (
    END,
    START,
    Pauses,
    Pronunciation,
    Spelling,
    disambiguators,
)
from kaldi_margin.lang.transducers import Transducers
from kaldi_margin.search.transitions import NO_PDF, HmmState, Topology

log = logging.getLogger(__name__)

PLACES = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}

Rows = Sequence[Sequence[str]]

PHONE_STATES, WORD_STATES, SILENCE_STATES = 3, 8, 5
_END = HmmState(NO_PDF, NO_PDF, ())


def mark_places(phones: Sequence[str]) -> tuple[str, ...]:
    """The phones of a word, with their places."""
    return tuple(
        phone + ("_I", "_E", "_B", "_S")[2 * (at == 1) + (at == len(phones))]
        for at, phone in enumerate(phones, 1)
    )


class Inventory:
    """Unmarked silence comes between words. All forms of a row's phones share a tree."""

    def __init__(self, silences: Rows, speech: Rows, questions: Rows, has_marks: bool) -> None:
        self._has_marks = has_marks
        marks = list(PLACES) if has_marks else [""]
        quiet_marks = dict.fromkeys(["", *marks])
        quiet = {name: [name + mark for mark in quiet_marks] for name in chain(*silences)}
        spoken = {name: [name + mark for mark in marks] for name in chain(*speech)}
        self._forms = quiet | spoken
        self.sets = [self._forms_of(row) for row in (*silences, *speech)]
        self.silence, self.nonsilence = list(chain(*quiet.values())), list(chain(*spoken.values()))
        self.questions: list[Sequence[str]] = [self._forms_of(row) for row in questions]
        if has_marks:  # A tree may ask about a phone's place.
            self.questions += zip(*spoken.values(), strict=True)
            self.questions += zip(*quiet.values(), strict=True)

    def _forms_of(self, phones: Sequence[str]) -> list[str]:
        return [form for phone in phones for form in self._forms[phone]]

    def marked(self, phones: tuple[str, ...]) -> tuple[str, ...]:
        return mark_places(phones) if self._has_marks else phones

    def places(self) -> dict[str, str]:
        """What Kaldi's `word_boundary.txt` says of each phone. Empty without marks."""
        kinds = ["nonword", *PLACES.values()]
        rows = self._forms.values() if self._has_marks else []
        return {
            name: kind for row in rows for name, kind in zip(row, kinds[-len(row) :], strict=True)
        }


@checked
def prepare_lang(
    lexicon: Data,
    lang: PathLike,
    *,
    grammar: Annotated[PathLike, "ARPA|loop|isolated"] = "loop",
    states: Annotated[int, Range(1, 1000)] | None = None,
    silence_phone: str = "SIL",
    silence_prob: Annotated[float, Range(0, 0.999)] = 0.5,
    oov: str | None = None,
    oov_phone: str | None = None,
    position_dependent_phones: bool = False,
) -> Path:
    """Make a Kaldi lang directory: the words, the phones, their HMMs and a grammar.

    It writes `L.fst`, `G.fst`, `words.txt`, `phones.txt`, `topo` and the lists in `phones`.

    Parameters
    ----------
    lexicon
        A lexicon or a Kaldi dict directory. Given a file of words alone or transcribed data, each
        word becomes a model of its own.
    lang
        The directory to write.
    grammar
        An ARPA language model; or any string of words; or exactly one word.
    states
        The HMM states of a phone. The default is 3, or 8 for whole words. Silence has 5.
    silence_phone
        The phone that may come between words. A dict directory's `optional_silence.txt` overrides
        it.
    silence_prob
        Its probability there, unless the lexicon gives one. 0 leaves it out.
    oov
        The word that stands for unknown words. The default is the lexicon's `<unk>` in any letter
        case, or else `<UNK>`.
    oov_phone
        The phone that spells that word, if the lexicon lacks it. The default is the silence between
        words.
    position_dependent_phones
        Whether to mark each phone with its place in the word: `_B`, `_I`, `_E` or `_S`.

    Returns
    -------
    pathlib.Path
        The directory `lang`.

    Raises
    ------
    InputError
        If the lexicon or language model is missing or malformed, or an option is out of range.

    Examples
    --------
    >>> import kaldi_margin as km
    >>> lang = km.prepare_lang("corpus/lexicon.txt", "work/lang", grammar="isolated")
    >>> (lang / "words.txt").read_text().splitlines()[:4]
    ['<eps> 0', '<UNK> 1', 'EIGHT 2', 'FIVE 3']
    """
    check_directory(lang := Path(lang), layout.LANG)
    for name, symbol in (
        ("--silence-phone", silence_phone),
        ("--oov", oov or "<UNK>"),
        ("--oov-phone", oov_phone or silence_phone),
    ):
        if symbol.split() != [symbol] or symbol.startswith("#") or symbol == "<eps>":
            raise InputError(f"{name} cannot be {symbol!r}")
    dictionary = read_dictionary(lexicon, composed(silence_phone))
    entries, silences = dictionary.lexicon.entries, dictionary.silences
    vocabulary = sorted({entry.word for entry in entries})
    oov = _oov_word(oov, vocabulary)
    if oov not in vocabulary:
        phone = composed(oov_phone or dictionary.optional_silence)
        if phone not in chain(*silences, *dictionary.speech or ()):
            silences = [*silences, [phone]]
        entries = sorted([*entries, Pronunciation(oov, (phone,))])
    quiet = set(chain(*silences))
    spoken = [entry for entry in entries if not quiet.issuperset(entry.phones)]
    if not spoken:
        raise InputError(f"{lexicon}: every word is silence")
    used = {phone for entry in spoken for phone in entry.phones}
    speech = dictionary.speech or [[phone] for phone in sorted(used - quiet)]
    if states is None:
        distinct = {(composed(entry.word), entry.phones) for entry in spoken}
        is_whole_word = len({e.phones for e in spoken if len(e.phones) == 1}) == len(distinct)
        # A phone recognizer lists its phones, and each is a word too.
        are_phones = dictionary.speech and all(e.phones == (composed(e.word),) for e in spoken)
        states = WORD_STATES if is_whole_word and not are_phones else PHONE_STATES
        if states == WORD_STATES and dictionary.lexicon.lines:
            log.info("Each word has a model of its own, with %d states. --states sets that", states)

    inventory = Inventory(silences, speech, dictionary.questions, position_dependent_phones)
    places = inventory.places() or dictionary.places
    if places and (unplaced := sorted({*inventory.silence, *inventory.nonsilence} - set(places))):
        raise InputError(f"{lexicon}: word_boundary.txt lacks the phone {unplaced[0]}")
    pauses = _pauses(dictionary, entries, inventory, silence_prob)
    entries = [entry._replace(phones=inventory.marked(entry.phones)) for entry in entries]
    # The last is for silence.
    disambig = [f"#{number}" for number in range(max(disambiguators(entries)) + 2)]
    phones = {
        name: i
        for i, name in enumerate(["<eps>", *inventory.silence, *inventory.nonsilence, *disambig])
    }
    # A word's number does not depend on how its accents are encoded.
    ordered = sorted({*vocabulary, oov}, key=lambda word: (composed(word), word))
    names = ["<eps>", *ordered, "#0", *SENTENCE_MARKS]
    words = {name: i for i, name in enumerate(names)}
    if grammar in ("loop", "isolated"):
        said = sorted({words[entry.word] for entry in spoken})
        acceptor = word_loop(said) if grammar == "loop" else one_word(said)
    else:
        acceptor = arpa_grammar(grammar, names, vocabulary)

    with exclusive(lang, layout.LANG):
        write_symbols(lang / "phones.txt", phones)
        write_symbols(lang / "words.txt", words)
        write_lines(lang / "oov.txt", [oov])
        write_lines(lang / "oov.int", [str(words[oov])])
        silence = dictionary.optional_silence
        _write_phone_lists(lang / "phones", phones, inventory, silence, disambig, places)
        write_word_lists(lang / "phones", phones, words, silence, entries)
        entry_of = {
            phones[name]: int(name in inventory.silence) for row in inventory.sets for name in row
        }
        write_topology(lang / "topo", Topology((_chain(states), _silence_hmm()), entry_of))
        Transducers(entries, phones, words, phones[silence], len(phones) - 1).write(lang, pauses)
        write_fst(lang / "G.fst", acceptor, "ilabel")
    num_phones = sum(map(len, speech))
    log.info("%s: %d words; %d phones of %d states", lang, len(vocabulary), num_phones, states)
    return lang


def _oov_word(given: str | None, vocabulary: Sequence[str]) -> str:
    """As the lexicon writes it, if it does."""
    if not given:
        return next((word for word in vocabulary if word.casefold() == "<unk>"), "<UNK>")
    if given in vocabulary:
        return given
    return next((word for word in vocabulary if composed(word) == composed(given)), given)


def _pauses(
    dictionary: Dictionary,
    entries: Sequence[Pronunciation],
    inventory: Inventory,
    silence_prob: float,
) -> float | dict[Spelling, Pauses]:
    """Those of each marked entry if the lexicon has any, with `silence_prob` filling the gaps."""
    given = {**dictionary.lexicon.pauses, **dictionary.edges}
    if not given:
        return silence_prob
    if not silence_prob:
        log.warning("--silence-prob is 0, so the lexicon's probabilities of silence are ignored")
        return silence_prob
    usual = Pauses(silence_prob)
    return {key: given.get(key, usual) for key in (START, END)} | {
        (entry.word, inventory.marked(entry.phones)): given.get(entry.spelling, usual)
        for entry in entries
    }


def _chain(states: int) -> tuple[HmmState, ...]:
    return (*(HmmState(s, s, ((s, 0.75), (s + 1, 0.25))) for s in range(states)), _END)


def _silence_hmm() -> tuple[HmmState, ...]:
    """As in Kaldi, the inner states may come in any order."""
    last = SILENCE_STATES - 1
    reach = [range(last), *[range(1, last + 1)] * (last - 1)]
    inner = (HmmState(s, s, tuple((to, 1 / last) for to in reach[s])) for s in range(last))
    return (*inner, *_chain(SILENCE_STATES)[-2:])


def _write_phone_lists(
    directory: Path,
    phones: Mapping[str, int],
    inventory: Inventory,
    optional_silence: str,
    disambig: Sequence[str],
    places: Mapping[str, str],
) -> None:
    def numbers(names: Sequence[str]) -> Iterator[str]:
        return (str(phones[name]) for name in names)

    lists = {
        "silence": inventory.silence,
        "context_indep": inventory.silence,
        "optional_silence": [optional_silence],
        "nonsilence": inventory.nonsilence,
        "disambig": disambig,
    }
    for name, members in lists.items():
        write_lines(directory / f"{name}.txt", members)
        write_lines(directory / f"{name}.int", numbers(members))
        write_lines(directory / f"{name}.csl", [":".join(numbers(members))])
    tables: dict[str, Sequence[Sequence[str]]] = {
        "sets": inventory.sets,
        "roots": inventory.sets,
        "extra_questions": inventory.questions,
    }
    for name, table in tables.items():
        start = "shared split " * (name == "roots")
        write_lines(directory / f"{name}.txt", (start + " ".join(row) for row in table))
        write_lines(directory / f"{name}.int", (start + " ".join(numbers(row)) for row in table))
    for suffix, names in (("txt", list(places)), ("int", list(numbers(list(places))))):
        path = directory / f"word_boundary.{suffix}"
        if places:
            write_lines(path, map(" ".join, zip(names, places.values(), strict=True)))
        else:
            remove(path)


def write_word_lists(
    directory: Path,
    phones: Mapping[str, int],
    words: Mapping[str, int],
    optional_silence: str,
    entries: Sequence[Pronunciation],
) -> None:
    write_lines(directory / "wdisambig.txt", ["#0"])
    write_lines(directory / "wdisambig_phones.int", [str(phones["#0"])])
    write_lines(directory / "wdisambig_words.int", [str(words["#0"])])
    aligned = [Pronunciation("<eps>", (optional_silence,)), *entries]
    write_lines(directory / "align_lexicon.txt", (" ".join([w, w, *p]) for w, p, _ in aligned))
    rows = ([words[w], words[w], *(phones[name] for name in p)] for w, p, _ in aligned)
    write_lines(directory / "align_lexicon.int", (" ".join(map(str, row)) for row in rows))
