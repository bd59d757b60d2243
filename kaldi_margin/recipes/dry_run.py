"""The options that `run` would use, worked out without training anything."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

from kaldi_margin._util.options import Choice, Explained, explained, spell
from kaldi_margin.lang.language import WORDS, Language
from kaldi_margin.lang.preparation import PHONE_STATES, SILENCE_STATES, WORD_STATES
from kaldi_margin.models.gmm import GmmHmm
from kaldi_margin.plugin.settings import Facts
from kaldi_margin.training.method import Method, fitted_to_graph


def foresee_options(
    choose: Callable[[Facts], Method], language: Language, own: Mapping[str, Choice]
) -> dict[str, Explained]:
    """`own` has the options of `run` itself.

    Whether the ML model has mixtures is not certain until it is trained. So where that matters, a
    source also names the value of the less likely case.
    """
    states = WORD_STATES if language.spelling == WORDS else PHONE_STATES
    derived = {
        "lexicon": Choice.derived(language.spelling, "the transcripts"),
        "grammar": Choice.derived(language.grammar or "trigram or loop", "the transcripts"),
        "states": Choice.derived(states, "the lexicon, or the lack of one"),
    }
    found = explained({**own, **{n: c for n, c in derived.items() if own[n].value is None}})
    least = _count_units(language) * found["states"].value + SILENCE_STATES
    is_single = found["system"].value in ("auto", "mono") and found["totgauss"].value <= least
    is_isolated = all(len(words) <= 1 for words in language.sentences)
    cases = (
        Facts(isolated_words=is_isolated, single_gaussians=s) for s in (is_single, not is_single)
    )
    likely, other = (fitted_to_graph(choose(f), GmmHmm, math.inf, Path()).choices for f in cases)
    case = "mixtures" if is_single else "single Gaussians"
    for name, (value, source, _) in likely.items():
        if other[name].value != value:
            source += f" ({spell(other[name].value)} if the ML model has {case})"
        found[name] = Explained(value, source)
    return found


def _count_units(language: Language) -> int:
    """The phones, letters or whole words that get an HMM."""
    if language.given:
        return len({phone for entry in language.given.lexicon.entries for phone in entry.phones})
    return len(language.counts if language.spelling == WORDS else language.alphabet)
