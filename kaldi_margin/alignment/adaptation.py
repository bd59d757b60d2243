"""An experiment's aligner, and adapting to its speakers by their transcripts."""

from functools import partial

from kaldi_margin.alignment.aligner import Aligner
from kaldi_margin.alignment.experiment import Experiment
from kaldi_margin.jobs.runners import Workers
from kaldi_margin.models.adaptation import adapt
from kaldi_margin.search.loglikes import AcousticModel
from kaldi_margin.search.transitions import TransitionModel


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
