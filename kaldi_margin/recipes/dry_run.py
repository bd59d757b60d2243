"""The options that `run` would use, worked out without training anything."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldi_margin._util.options import spell
from kaldi_margin.formats.records import DERIVED, GIVEN
from kaldi_margin.lang.language import WORDS, Language
from kaldi_margin.lang.preparation import PHONE_STATES, SILENCE_STATES, WORD_STATES
from kaldi_margin.plugin.settings import Facts
from kaldi_margin.training.method import DEFAULT, Choice
from kaldi_margin.training.plan import Request, make_plan


def foresee_options(
    request: Request, language: Language, own: Mapping[str, Any], defaults: Mapping[str, Any]
) -> dict[str, Choice]:
    """`own` has the options of `run` itself, and `defaults` their values if they are not given.

    Whether the ML model has mixtures is not certain until it is trained. So where that matters, a
    source also names the value of the less likely case.
    """
    is_isolated = all(len(words) <= 1 for words in language.sentences)
    choices = {n: Choice(v, DEFAULT if v == defaults[n] else GIVEN) for n, v in own.items()}
    if own["lexicon"] is None:
        choices["lexicon"] = Choice(language.spelling, f"{DERIVED} the transcripts")
    if own["grammar"] is None:
        choices["grammar"] = Choice(
            language.grammar or "trigram or loop", f"{DERIVED} the transcripts"
        )
    if own["states"] is None:
        states = WORD_STATES if language.spelling == WORDS else PHONE_STATES
        choices["states"] = Choice(states, f"{DERIVED} the lexicon, or the lack of one")
    units = _count_units(language)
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


def _count_units(language: Language) -> int:
    """The phones, letters or whole words that get an HMM."""
    if language.given:
        return len({phone for entry in language.given.lexicon.entries for phone in entry.phones})
    return len(language.counts if language.spelling == WORDS else language.alphabet)
