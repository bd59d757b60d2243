"""Cutting utterances at their pauses."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kaldi_margin as km
from helpers import directories
from kaldi_margin.training.experiment import WordExperiment


def prepared(seconds):
    (place := Path(f"cache{seconds}")).mkdir(exist_ok=True)
    cache = WordExperiment(*directories()).prepare(place, False, True, 1, seconds)
    return [cache.load(index) for index in range(len(cache))]


def stretches_of(whole, stretches):
    """(first frame, frame after the last, stretch), in order."""
    pattern = re.compile(rf"{whole.key}, frames (\d+) to (\d+)")
    found = ((pattern.fullmatch(stretch.key), stretch) for stretch in stretches)
    return sorted((int(match[1]), int(match[2]) + 1, s) for match, s in found if match)


def test_stretches_share_out_the_words_and_overlap_only_in_pauses(tiny):
    experiment, wholes, stretches = WordExperiment(*directories()), prepared(0), prepared(0.1)
    phones = experiment.directory.transitions.phone
    uncut = {stretch.key for stretch in stretches} & {whole.key for whole in wholes}
    assert 0 < len(uncut) < len(wholes)
    for whole in (whole for whole in wholes if whole.key not in uncut):
        firsts, ends, parts = zip(*stretches_of(whole, stretches), strict=True)
        assert (firsts[0], ends[-1]) == (0, len(whole.features))
        assert_array_equal(np.concatenate([part.words for part in parts]), whole.words)
        for first, end, part in zip(firsts, ends, parts, strict=True):
            assert_array_equal(part.features, whole.features[first:end])
            assert_array_equal(part.alignment, whole.alignment[first:end])
        for first, end in zip(firsts[1:], ends, strict=False):
            assert set(phones[whole.alignment[first:end]]) == {*experiment.lang.optional_silence}


def test_each_stretch_has_the_words_that_the_lexicon_gives_its_phones(tiny):
    experiment = WordExperiment(*directories())
    lines = Path("data/lang/phones/align_lexicon.int").read_text().splitlines()
    spellings = {int(row[0]): row[2:] for row in map(str.split, lines)}
    transitions = experiment.directory.transitions
    for stretch in prepared(0.1):
        said = transitions.phone[stretch.alignment[transitions.phone_starts(stretch.alignment)]]
        said = [str(phone) for phone in said if phone not in experiment.lang.silence]
        assert said == [phone for word in stretch.words for phone in spellings[word]]


def test_no_stretch_is_shorter_than_was_asked(tiny):
    stretches = [stretch for stretch in prepared(0.6) if ", frames" in stretch.key]
    assert min(len(stretch.features) for stretch in stretches) > 60
    assert len(prepared(0.1)) > len(prepared(0.6)) > len(prepared(60)) == len(prepared(0))


@pytest.mark.parametrize("criterion", ["large-margin", "lme"])
def test_every_criterion_and_first_stage_trains_on_stretches(tiny, criterion):
    count, options = len(prepared(0.1)), {"criterion": criterion, "stretch": 0.1, "num_iters": 1}
    training = km.train(*directories(), "work/margin", **options)
    for stage in filter(None, (training.start, training)):
        found = json.loads(stage.model.with_name("diagnostics.json").read_text())
        assert len(found["margins_after"]) == count


def test_lattices_of_whole_utterances_are_refused(tiny, cli):
    message = cli.error("train", "--criterion", "mmi", "--stretch", 1, *directories(), "work/mmi")
    assert "--stretch needs --competitors kept or graph" in message
