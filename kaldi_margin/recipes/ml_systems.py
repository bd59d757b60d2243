"""The ML systems that `run` climbs, from monophones to SAT, each sized by the amount of speech."""

import dataclasses
import logging
import statistics
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from kaldi_margin._util.text import read_keyed
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.alignment.forced import write_alignment
from kaldi_margin.data.sources import open_data
from kaldi_margin.features.preparation import read_lengths
from kaldi_margin.features.transforms import MIN_FRAMES
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.directory import FINAL_MDL
from kaldi_margin.recipes.stages import Stages, files_in
from kaldi_margin.recognizer.directory import BOUNDARIES
from kaldi_margin.training.ml.monophones import train_boundary_model, train_ml
from kaldi_margin.training.ml.triphones import train_deltas, train_lda_mllt, train_sat

log = logging.getLogger(__name__)

SYSTEMS = ("mono", "deltas", "lda-mllt", "sat")
_ENOUGH_FOR_TRIPHONES = 60_000  # frames
_AMPLE = 450_000  # Monophones that serve only to align need no more, and the last system wins.
# Kaldi's 35 and 40 iterations take over twice as long.
_MONOPHONE_ITERATIONS = 16  # unless they are the last system
_SCHEDULES: dict[bool, dict[str, Any]] = {  # by whether it is a recognizer's last system
    False: {"num_iters": 13, "max_iter_inc": 9, "realign_iters": "5 10"},
    True: {"num_iters": 18, "max_iter_inc": 13, "realign_iters": "5 10 15"},
}
_FRAMES_PER_LEAF, _FRAMES_PER_GAUSSIAN = 750, 125
_USUAL_FRAMES = 2_000_000  # Beyond this, a model grows as the root of its data.


class MlSystems:
    def __init__(
        self,
        exp: Path,
        data: Path,
        lang: Path,
        stages: Stages,
        totgauss: int,
        running: Mapping[str, Any],
        only_aligns: bool = False,
    ) -> None:
        self._exp, self._data, self._lang, self._stages = exp, data, lang, stages
        self._totgauss, self._running, self._only_aligns = totgauss, running, only_aligns
        self._lengths = read_lengths(data)
        self._frames = sum(self._lengths.values())
        self._hurries = self._frames >= _ENOUGH_FOR_TRIPHONES  # Or Kaldi's schedule takes seconds.
        self.has_ample_speech = self._frames > _AMPLE

    def plan(self, wanted: str, whole_words: bool, has_dev: bool) -> tuple[str, ...]:
        if wanted != "auto":
            return SYSTEMS[: SYSTEMS.index(wanted) + 1]
        if self._frames < _ENOUGH_FOR_TRIPHONES or (whole_words and not has_dev):
            cause = (
                "so little speech" if has_dev or not whole_words else "whole words and no dev set"
            )
            log.info("With %s, training stops at monophones", cause)
            return SYSTEMS[:1]
        by_speaker = Counter[str]()
        for key, line in read_keyed(self._data / "utt2spk").items():
            by_speaker[line.text] += self._lengths.get(key, 0)
        if statistics.median(by_speaker.values()) < MIN_FRAMES:
            log.info("Most speakers say too little to be adapted to, so SAT is left out")
            return SYSTEMS[:-1]
        return SYSTEMS

    def climb(self, plan: tuple[str, ...], dev_errors: Callable[[Path], int] | None) -> Path:
        """The best system's directory. Without `dev_errors`, that is the last.

        All are trained, since those that gain nothing may lead to one that does.
        """
        errors: list[float] = []
        for at, system in enumerate(plan):
            if at == 0:
                self._monophones(is_last=len(plan) == 1)
            else:
                self._triphones(system, self._exp / plan[at - 1], is_last=at == len(plan) - 1)
            errors.append(dev_errors(self._exp / system) if dev_errors else -at)
        return self._exp / plan[errors.index(min(errors))]

    def train_boundary_model(self) -> None:
        place = self._exp / BOUNDARIES
        train = partial(train_boundary_model, self._data, self._lang, place)
        self._stages.run(place / FINAL_MDL, self._basis(), None, train)

    def _basis(self) -> list[Path]:
        """The files that every ML system depends on."""
        return [*files_in(self._data), *(f for f in files_in(self._lang) if f.name != "G.fst")]

    def _monophones(self, is_last: bool) -> None:
        """Unless they are the last system, they serve only to align, and a subset will do."""

        def train() -> None:
            data, keys, total = open_data(self._data), set(), 0
            # Short utterances align best from a flat start.
            for key in sorted(self._lengths, key=self._lengths.__getitem__):
                if is_last or total < _AMPLE:
                    keys.add(key)
                    total += self._lengths[key]
            speakers = {key: speaker for key, speaker in data.speakers.items() if key in keys}
            subset = dataclasses.replace(data, speakers=speakers)
            train_ml(subset, self._lang, mono, **options, **self._running)

        mono, options = self._exp / "mono", dict[str, Any](totgauss=self._totgauss)
        if self._hurries and not is_last:
            options["num_iters"] = _MONOPHONE_ITERATIONS // (2 if self._only_aligns else 1)
        self._stages.run(mono / FINAL_MDL, self._basis(), options, train)

    def _align_all(self, model: Path, ali: Path) -> None:
        """So weak a model's fits would only raise false alarms."""
        running = dict(self._running)
        max_skipped, experiment = (
            running.pop("max_skipped"),
            Experiment(self._data, self._lang, model, None),
        )
        write_alignment(
            experiment, Workers(**running, directory=ali), max_skipped, measures_fit=False
        )

    def _triphones(self, system: str, previous: Path, is_last: bool) -> None:
        data, lang, exp, ali = self._data, self._lang, self._exp / system, previous
        if previous.name == "mono":
            ali, inputs = self._exp / "mono_ali", [*self._basis(), previous / FINAL_MDL]
            self._stages.run(
                ali / "ali.1.gz", inputs, None, partial(self._align_all, previous, ali)
            )
        frames = min(self._frames, (self._frames * _USUAL_FRAMES) ** 0.5)
        frames *= 0.7 if system == "deltas" else 1  # It serves mostly to align.
        sizes = (
            max(round(frames / _FRAMES_PER_LEAF), 1),
            max(round(frames / _FRAMES_PER_GAUSSIAN), 1),
        )
        steps: dict[str, Callable[..., Path]] = {
            "deltas": train_deltas,
            "lda-mllt": partial(train_lda_mllt, splice_opts="--left-context=3 --right-context=3"),
            "sat": train_sat,
        }

        schedule = _SCHEDULES[is_last and not self._only_aligns] if self._hurries else {}

        def train() -> None:
            log.info("For %d frames: up to %d leaves and %d Gaussians", self._frames, *sizes)
            steps[system](*sizes, data, lang, ali, exp, **schedule, **self._running)

        self._stages.run(
            exp / FINAL_MDL, [*self._basis(), *files_in(ali)], (sizes, schedule), train
        )
