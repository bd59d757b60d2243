"""Grammars, as acceptors of word ids."""

import logging
import math
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence, Set

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import scratch_directory, write_lines
from kaldi_margin._util.text import Line, read_text, split_lines
from kaldi_margin._util.types import Array, PathLike
from kaldi_margin.formats.lang import SENTENCE_MARKS, composed, write_symbols
from kaldi_margin.lang.fst import Fst, make_fst, read_fst

log = logging.getLogger(__name__)

Ngrams = dict[tuple[str, ...], tuple[float, float]]  # log10 of the probability and the back-off

_SPACES = re.compile("[ \t]+")
_IRSTLM = {"iARPA": "intermediate (iARPA)", "qARPA": "quantized (qARPA)"}

# kaldilm logs to the terminal and ends its process on any complaint, so it gets its own.
_CONVERT = """import sys, kaldilm
kaldilm.arpa2fst(*sys.argv[1:3], disambig_symbol="#0", read_symbol_table=sys.argv[3])"""


def word_loop(words: Collection[int]) -> Fst:
    cost = math.log(len(words) + 1)
    return make_fst(((0, 0, word, word, cost) for word in words), {0: cost})


def one_word(words: Collection[int]) -> Fst:
    return make_fst(((0, 1, word, word, math.log(len(words))) for word in words), {1: 0})


def unigram(strings: Iterable[Array]) -> Fst:
    counts = Counter(word for string in strings for word in [*string.tolist(), 0])  # 0 ends one
    total = counts.total()
    costs = {word: math.log(total / count) for word, count in sorted(counts.items())}
    return make_fst(((0, 0, w, w, cost) for w, cost in costs.items() if w), {0: costs[0]})


def arpa_grammar(path: PathLike, symbols: Sequence[str], vocabulary: Collection[str]) -> Fst:
    """The language model without its n-grams of words outside the vocabulary."""
    orders = _respelled(read_arpa(path), vocabulary)
    known = {*vocabulary, *SENTENCE_MARKS}
    _check_coverage(path, {word for (word,) in orders[0]} - set(SENTENCE_MARKS), set(vocabulary))
    kept = [{words: v for words, v in order.items() if known.issuperset(words)} for order in orders]
    lines = ["\\data\\", *(f"ngram {n}={len(order)}" for n, order in enumerate(kept, 1))]
    for n, order in enumerate(kept, 1):
        lines += ["", f"\\{n}-grams:"]
        for words, (probability, back_off) in sorted(order.items()):
            lines.append(f"{probability}\t{' '.join(words)}" + f"\t{back_off}" * (n < len(kept)))
    with scratch_directory() as scratch:
        arpa, fst, table = (scratch / name for name in ("lm.arpa", "G.fst", "words.txt"))
        write_lines(arpa, [*lines, "", "\\end\\"])
        write_symbols(table, symbols)
        command = [sys.executable, "-P", "-c", _CONVERT, str(arpa), str(fst), str(table)]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if result.returncode:
            cause = result.stderr.strip().rpartition("\n")[2]
            raise InputError(f"{path}: kaldilm cannot convert it: {cause}")
        return read_fst(fst)


def _respelled(orders: list[Ngrams], vocabulary: Collection[str]) -> list[Ngrams]:
    """With accents encoded as in the vocabulary."""
    theirs = {word for (word,) in orders[0]}
    lacking = {composed(word): word for word in sorted(set(vocabulary) - theirs)}
    ours = {
        word: lacking.pop(composed(word))
        for word in sorted(theirs.difference(vocabulary))
        if composed(word) in lacking
    }
    if not ours:
        return orders
    return [{tuple(ours.get(w, w) for w in key): v for key, v in order.items()} for order in orders]


def _check_coverage(path: PathLike, theirs: set[str], ours: set[str]) -> None:
    folded = {word.casefold() for word in ours} & {word.casefold() for word in theirs}
    if len(folded) > 2 * len(ours & theirs):
        raise InputError(f"{path} and the lexicon differ in letter case; convert one of them")
    if not ours & theirs:
        raise InputError(f"{path} and the lexicon have no word in common")
    if extra := sorted(word for word in theirs - ours if word.casefold() != "<unk>"):
        words = f"{len(extra)} of {len(theirs)} words, such as {extra[0]}"
        log.warning("%s: %s, are not in the lexicon and are left out", path, words)


def read_arpa(path: PathLike, only: Set[str] | None = None) -> list[Ngrams]:
    """The n-grams of each length. Beyond the unigrams, just those of the words `only`."""
    # Toolkits keep a no-break space within a word, so only plain spaces and tabs part the fields.
    lines = split_lines(read_text(path), path, spaces=" \t")
    for line in lines:
        # A preamble may mention the mark, but not on a line of its own.
        if line.text == "\\data\\":
            break
        if kind := _IRSTLM.get(line.text.partition(" ")[0]):
            raise line.error(
                f"this is IRSTLM's {kind} format, whose numbers are not those of ARPA; "
                "compile-lm --text=yes converts an intermediate model"
            )
    else:
        raise InputError(f"{path}: not an ARPA file: it has no line \\data\\")
    declared: dict[int, int] = {}
    orders: list[Ngrams] = []
    found = Counter[int]()
    for line in lines:
        if line.text == "\\end\\":
            _check_counts(line, declared, found, orders)
            return orders
        if not orders and (count := re.fullmatch(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,12})", line.text)):
            declared[int(count[1])] = int(count[2])
        elif line.text == f"\\{len(orders) + 1}-grams:":
            orders.append({})
        else:
            _add_ngram(line, orders, only)
            found[len(orders)] += 1
    raise InputError(f"{path}: there is no line \\end\\; the file is truncated")


def _add_ngram(line: Line, orders: list[Ngrams], only: Set[str] | None) -> None:
    order, (first, *fields) = len(orders), _SPACES.split(line.text)
    words = tuple(fields[:order])
    try:
        (back_off,) = map(float, fields[order:] or ["0"])
        values = (max(float(first), -99.0), max(back_off, -99.0))
    except ValueError:
        values = (math.nan, math.nan)
    if not (order and len(words) == order and values[0] <= 1e-3 and values[1] < math.inf):
        raise line.error(f"expected a log probability and {order or 1} words: {line.text[:40]!r}")
    if words in orders[-1]:
        raise line.error(f"duplicate n-gram {' '.join(words)!r}")
    if order == 1 or only is None or all(word in only for word in words):
        orders[-1][words] = values


def _check_counts(
    end: Line, declared: Mapping[int, int], found: Mapping[int, int], orders: Sequence[Ngrams]
) -> None:
    for order in sorted(declared.keys() | found.keys()):
        if declared.get(order, 0) != found.get(order, 0):
            raise end.error(
                f"the header declares {declared.get(order, 0)} {order}-grams, but there are "
                f"{found.get(order, 0)}"
            )
    for mark in SENTENCE_MARKS:
        if not orders or (mark,) not in orders[0]:
            raise end.error(f"the language model has no {mark}")
