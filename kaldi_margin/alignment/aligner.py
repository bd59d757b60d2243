"""The best path of one transcript, and adapting to speakers by such paths."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kaldi_margin._util.errors import Skip
from kaldi_margin._util.types import Array
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.lang.transcripts import TranscriptCompiler
from kaldi_margin.models.adaptation import adapt
from kaldi_margin.models.model import AcousticModel
from kaldi_margin.search.beam import Beams, search
from kaldi_margin.search.loglikes import Loglikes
from kaldi_margin.search.posterior import Posterior
from kaldi_margin.search.transitions import TransitionModel

_LONG, _MAX_ACTIVE = 6000, 250  # frames; the states that are then alive in each


@dataclass(eq=False)
class Aligner:
    compiler: TranscriptCompiler
    transitions: TransitionModel
    model: AcousticModel
    silence: list[int]  # the phones whose likelihoods `boost_silence` multiplies
    beam: float
    boost_silence: float

    def __post_init__(self) -> None:
        self._beams, boost = Beams(self.beam, 0.0), self.boost_silence
        pdf_of = self.transitions.pdf
        is_silence = np.isin(pdf_of, pdf_of[np.isin(self.transitions.phone, self.silence)])
        is_silence[0] = False
        # A transition takes one frame, so a boost of that frame's score is a cut in its cost.
        self._acwt, costs = self.model.scales.acoustic, self.transitions.costs
        self._costs = costs(self.model.scales.self_loop) - self._acwt * np.log(boost) * is_silence

    def __call__(self, features: Array, words: Array) -> Array:
        """The best transition-ids, [frames], for features [frames, dim] and these word ids."""
        return self.best_path(self.model.loglikes(features), words)

    def best_path(self, loglikes: Loglikes, words: Array) -> Array:
        return self.path_and_loops(loglikes, words)[0]

    def path_and_loops(self, loglikes: Loglikes, words: Array) -> tuple[Array, Array]:
        """The transition-ids, and the first frame and the end of each phone loop, [loops, 2]."""
        graph, beams = self.compiler(words, self._costs), self._beams
        if loglikes.num_frames > _LONG:  # Or a search that fails would take frames times states.
            beams = replace(beams, max_active=_MAX_ACTIVE)
        if (lattice := search(graph, loglikes, self.transitions.pdf, self._acwt, beams)) is None:
            raise Skip("too few frames for its transcript, or no path within the beam")
        arcs = lattice.best_arcs(self._acwt)
        edges = lattice.spans.starts[arcs[lattice.words[arcs] != 0]]
        return lattice.spans.join(arcs), edges.reshape(-1, 2)

    def posterior(self, features: Array, words: Array | None) -> Posterior:
        assert words is not None
        return Posterior.of_alignment(self(features, words))


def make_aligner(
    experiment: Experiment,
    transitions: TransitionModel,
    model: AcousticModel,
    beam: float,
    boost_silence: float,
) -> Aligner:
    compiler, silence = experiment.transcript_compiler, experiment.lang.optional_silence
    return Aligner(compiler, transitions, model, silence, beam, boost_silence)


def adapt_by_aligning(
    experiment: Experiment, workers: Workers, beam: float = 40.0, boost_silence: float = 1.0
) -> None:
    """Give the experiment's features their speakers' transforms, from the transcripts."""
    adapt(
        experiment.features,
        experiment.directory.adaptation_models,
        partial(make_aligner, experiment, beam=beam, boost_silence=boost_silence),
        workers,
        transcripts=experiment.transcripts,
        silence=experiment.lang.silence,
        silence_weight=0.0,
        rounds=1,
    )
