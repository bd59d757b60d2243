"""Large-margin and discriminative training of GMM-HMM speech recognizers.

The names below are the whole public API. Each is imported when it is first used, so that
`import kaldi_margin` and the command line's help stay quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kaldi_margin.base.edits import edit_distance as edit_distance
    from kaldi_margin.base.errors import Error as Error
    from kaldi_margin.base.errors import InputError as InputError
    from kaldi_margin.base.errors import PluginError as PluginError
    from kaldi_margin.base.types import Array as Array
    from kaldi_margin.evaluation.decoding import Decoding as Decoding
    from kaldi_margin.evaluation.decoding import decode as decode
    from kaldi_margin.evaluation.errors import ErrorRate as ErrorRate
    from kaldi_margin.evaluation.errors import score as score
    from kaldi_margin.evaluation.report import report as report
    from kaldi_margin.models.gmm import Gmms as Gmms
    from kaldi_margin.models.gmm import Moments as Moments
    from kaldi_margin.models.gmm import Statistics as Statistics
    from kaldi_margin.models.parameters import Coordinates as Coordinates
    from kaldi_margin.plugin.criterion import Criterion as Criterion
    from kaldi_margin.plugin.dataset import DataSet as DataSet
    from kaldi_margin.plugin.hooks import hookimpl as hookimpl
    from kaldi_margin.plugin.optimizer import Optimizer as Optimizer
    from kaldi_margin.plugin.optimizer import Problem as Problem
    from kaldi_margin.plugin.options import option as option
    from kaldi_margin.plugin.score import Path as Path
    from kaldi_margin.plugin.score import Score as Score
    from kaldi_margin.plugin.score import logsumexp as logsumexp
    from kaldi_margin.plugin.space import FrameGain as FrameGain
    from kaldi_margin.plugin.space import Space as Space
    from kaldi_margin.training.loop import Training as Training
    from kaldi_margin.training.train import train as train
else:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__():
        return __all__


_HOMES = {
    "edit_distance": "base.edits",
    "Error": "base.errors",
    "InputError": "base.errors",
    "PluginError": "base.errors",
    "Array": "base.types",
    "Decoding": "evaluation.decoding",
    "decode": "evaluation.decoding",
    "ErrorRate": "evaluation.errors",
    "score": "evaluation.errors",
    "report": "evaluation.report",
    "Gmms": "models.gmm",
    "Moments": "models.gmm",
    "Statistics": "models.gmm",
    "Coordinates": "models.parameters",
    "Criterion": "plugin.criterion",
    "DataSet": "plugin.dataset",
    "hookimpl": "plugin.hooks",
    "Optimizer": "plugin.optimizer",
    "Problem": "plugin.optimizer",
    "option": "plugin.options",
    "Path": "plugin.score",
    "Score": "plugin.score",
    "logsumexp": "plugin.score",
    "FrameGain": "plugin.space",
    "Space": "plugin.space",
    "Training": "training.loop",
    "train": "training.train",
}
if not TYPE_CHECKING:  # A type checker goes by the imports above.
    __all__ = sorted(_HOMES)
