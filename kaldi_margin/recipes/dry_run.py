"""The options that `run` would use, worked out without training anything."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldi_margin.base.run_record import DERIVED, GIVEN
from kaldi_margin.base.types import PathLike
from kaldi_margin.graphs.dictionary import read_dictionary
from kaldi_margin.graphs.lang import PHONE_STATES, SILENCE_STATES, WORD_STATES
from kaldi_margin.plugin.dataset import DataSet
from kaldi_margin.plugin.method import DEFAULT, Choice
from kaldi_margin.plugin.options import Facts, spell
from kaldi_margin.words.plan import Request, make_plan


def foresee_options(
    request: Request, train: DataSet, own: Mapping[str, Any], defaults: Mapping[str, Any]
) -> dict[str, Choice]:
    """`own` has the options of `run` itself, and `defaults` their values if they are not given.

    Whether the ML model has mixtures is not certain until it is trained. So where that matters, a
    source also names the value of the less likely case.
    """
    texts = [words for words in train.references.values() if words]
    is_isolated = all(len(words) == 1 for words in texts)
    choices = {n: Choice(v, DEFAULT if v == defaults[n] else GIVEN) for n, v in own.items()}
    if own["grammar"] is None:
        grammar = "isolated" if is_isolated else "loop"
        choices["grammar"] = Choice(grammar, f"{DERIVED} the transcripts")
    if own["states"] is None:
        states = PHONE_STATES if own["lexicon"] else WORD_STATES
        choices["states"] = Choice(states, f"{DERIVED} the lexicon, or the lack of one")
    units = _count_phones(own["lexicon"]) if own["lexicon"] else len({w for t in texts for w in t})
    has_room = own["totgauss"] > units * choices["states"].value + SILENCE_STATES
    is_single = own["system"] in ("auto", "mono") and not has_room

    facts = Facts(isolated_words=is_isolated, single_gaussians=is_single)
    other_facts = dataclasses.replace(facts, single_gaussians=not is_single)
    likely, other = (
        make_plan(request, case).fitted_to(math.inf, Path()).method.choices()
        for case in (facts, other_facts)
    )
    case = "mixtures" if is_single else "single Gaussians"
    for name, (value, source) in likely.items():
        if other[name].value != value:
            source += f" ({spell(other[name].value)} if the ML model has {case})"
        choices[name] = Choice(value, source)
    return choices


def _count_phones(lexicon: PathLike) -> int:
    return len(
        {p for entry in read_dictionary(Path(lexicon)).lexicon.entries for p in entry.phones}
    )
