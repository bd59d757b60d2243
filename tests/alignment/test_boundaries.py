"""Where boundaries are put, and learning that from corrections."""

import shutil

import numpy as np
import pytest

import kaldi_margin as km
import tones
from kaldi_margin.alignment.boundaries import StateString
from kaldi_margin.search.dag import posteriors
from kaldi_margin.training.boundaries import alignment_lattice
from readers import Tier, write_tiers


def test_more_silence_at_the_end_makes_no_boundary_late(recognizer, tmp_path):
    truth = tones.make_corpus(tmp_path / "in", 20, seed=1)
    km.align_audio(recognizer, tmp_path / "in", tmp_path / "out")
    errors = tones.errors(tmp_path / "out", truth)
    assert abs(errors.mean()) < 2
    assert np.abs(errors).mean() < 5


def test_boundaries_lie_between_the_frames(recognizer, tmp_path):
    """On a grid of 10 ms, a boundary could follow a shift of 3 ms only by 0 or by 10."""
    samples, _ = tones.say(words := ["bad", "cede", "abc"], np.random.default_rng(2))
    tones.save(tmp_path / "in/s/early", samples, words)
    tones.save(tmp_path / "in/s/late", np.r_[samples[:24], samples], words)
    phones = km.align_audio(recognizer, tmp_path / "in", tmp_path / "out").phones
    shifts = [b[1] - a[1] for a, b in zip(phones["early"], phones["late"], strict=True)][1:]
    assert np.median(shifts) == pytest.approx(0.003, abs=0.0015)


def test_the_lattice_of_alignments_has_the_posteriors_of_the_chain():
    random = np.random.default_rng(0)
    path = np.arange(14).repeat(random.integers(1, 5, 14))
    states = StateString(np.arange(1, 15), np.arange(14) // 3, path)
    scores, chain = random.standard_normal((len(path), 14)), states.trellis()
    lattice = alignment_lattice(states, change := random.standard_normal(len(path)))
    cells, found = (lattice.spans.starts, lattice.spans.tids - 1), np.zeros_like(scores)
    np.add.at(found, cells, posteriors(lattice.dag, scores[cells] - lattice.graph_costs)[1])
    scores -= np.diff(change, append=0)[:, None] * states.owners
    assert found == pytest.approx(chain.tied_posteriors(scores, np.arange(14)))


def shifted(truth):
    """As by someone who hears the end of every `b` 25 ms later."""
    return {
        name: [
            (
                p,
                start + 0.025 * (at > 0 and own[at - 1][::2] == ("b", start)),
                end + 0.025 * (p == "b"),
            )
            for at, (p, start, end) in enumerate(own)
        ]
        for name, own in truth.items()
    }


def write_corrections(folder, truth, tier="phones"):
    for name, phones in truth.items():
        write_tiers(folder / f"{name}.TextGrid", [Tier(tier, phones)], phones[-1][2] + 0.5)


def test_corrections_move_the_boundaries_of_other_recordings(recognizer, tmp_path):
    corrected = shifted(tones.make_corpus(tmp_path / "seen", 90, seed=3))
    write_corrections(tmp_path / "corrected", corrected)
    archive = km.export(recognizer, tmp_path / "a.zip")
    taught = km.learn_boundaries(
        archive, tmp_path / "seen", tmp_path / "corrected", tmp_path / "new"
    )
    truth = shifted(tones.make_corpus(tmp_path / "unseen", 20, seed=4))
    is_b = np.array([phone == "b" for own in truth.values() for phone, _, _ in own])
    sizes = []
    for exp in (recognizer, km.update(taught, tmp_path / "updated", grammar="loop")):
        km.align_audio(exp, tmp_path / "unseen", tmp_path / "out")
        sizes.append(np.abs(tones.errors(tmp_path / "out", truth))[:, 1])
    assert sizes[1][is_b].mean() < 0.6 * sizes[0][is_b].mean()
    assert sizes[1][~is_b].mean() < 6
    assert (taught / "final/final.mdl").read_bytes() == (
        recognizer / "final/final.mdl"
    ).read_bytes()


def test_corrections_that_cannot_be_used_are_named(recognizer, tmp_path, cli):
    truth, grids = tones.make_corpus(tmp_path / "in", 4, seed=5), tmp_path / "grids"
    command = "learn-boundaries", recognizer, tmp_path / "in", grids, tmp_path / "new"
    assert "no such directory" in cli.error(*command)
    write_corrections(grids, {"other": truth["s/0"]})
    assert "no TextGrid or ELAN file has the name of a recording" in cli.error(*command)
    write_corrections(grids, truth, "segments")
    assert "0.TextGrid has no tier named 'phones'" in cli.error(*command)
    write_corrections(grids, {n: [("zz", *x[1:]) for x in own] for n, own in truth.items()})
    assert "'zz' is not a phone of the recognizer" in cli.error(*command)
    assert not (tmp_path / "new/recognizer.json").exists()

    # In a flat folder, with one odd label, a phone of a single frame, and a pause that has a name.
    shutil.rmtree(grids)
    (_, start, end), *rest = truth["s/0"]
    truth["s/0"] = [("sil", 0, start), ("zz", start, end - 0.01), ("a", end - 0.01, end), *rest]
    write_corrections(grids, {name[2:]: own for name, own in truth.items()}, "s - Phones")
    assert "'zz' is not a phone of the recognizer (1 of" in cli(*command).err
    assert "would be lost" in cli.error(*command[:-1], recognizer)


@pytest.mark.parametrize("stray", ["e", "dbe"])
def test_a_sound_that_the_text_lacks_moves_no_word(recognizer, tmp_path, stray):
    random = np.random.default_rng(6)
    first, before = tones.say(["cab"], random, trail=0.1)
    sound = np.concatenate([tones.say([phone], random, 0, 0)[0] for phone in (stray * 5)[:5]])
    second, after = tones.say(["ace"], random)
    tones.save(tmp_path / "in/s/0", np.r_[first, sound, second], ["cab", "ace"])
    km.align_audio(recognizer, tmp_path / "in", tmp_path / "out")
    offset = (len(first) + len(sound)) / tones.RATE
    truth = before + [(phone, offset + start, offset + end) for phone, start, end in after]
    assert np.abs(tones.errors(tmp_path / "out", {"s/0": truth})).max() < 30
