"""Large-margin and discriminative training of GMM-HMM speech recognizers.

The names below are the whole public API. Each is imported when it is first used, so that
`import kaldi_margin` and the command line's help stay quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kaldi_margin.base.errors import Error as Error
    from kaldi_margin.base.errors import InputError as InputError
    from kaldi_margin.base.errors import PluginError as PluginError
    from kaldi_margin.base.types import Array as Array
    from kaldi_margin.data.preparation import prepare_data as prepare_data
    from kaldi_margin.evaluation.decoding import Decoding as Decoding
    from kaldi_margin.evaluation.decoding import decode as decode
    from kaldi_margin.evaluation.edits import edit_distance as edit_distance
    from kaldi_margin.evaluation.errors import ErrorRate as ErrorRate
    from kaldi_margin.evaluation.errors import score as score
    from kaldi_margin.evaluation.report import report as report
    from kaldi_margin.graphs.compiler import mkgraph as mkgraph
    from kaldi_margin.graphs.lang import prepare_lang as prepare_lang
    from kaldi_margin.info import info as info
    from kaldi_margin.ml.alignment import Alignment as Alignment
    from kaldi_margin.ml.alignment import align as align
    from kaldi_margin.ml.monophones import train_ml as train_ml
    from kaldi_margin.models.gmm import Gmms as Gmms
    from kaldi_margin.models.gmm import Moments as Moments
    from kaldi_margin.models.gmm import Statistics as Statistics
    from kaldi_margin.models.parameters import Coordinates as Coordinates
    from kaldi_margin.phones.decoding import PhoneDecoding as PhoneDecoding
    from kaldi_margin.phones.decoding import decode_phones as decode_phones
    from kaldi_margin.phones.train import train_phones as train_phones
    from kaldi_margin.plugin.criterion import Criterion as Criterion
    from kaldi_margin.plugin.dataset import DataSet as DataSet
    from kaldi_margin.plugin.hooks import hookimpl as hookimpl
    from kaldi_margin.plugin.listing import plugins as plugins
    from kaldi_margin.plugin.optimizer import Optimizer as Optimizer
    from kaldi_margin.plugin.optimizer import Problem as Problem
    from kaldi_margin.plugin.options import option as option
    from kaldi_margin.plugin.score import Path as Path
    from kaldi_margin.plugin.score import Score as Score
    from kaldi_margin.plugin.score import logsumexp as logsumexp
    from kaldi_margin.plugin.space import FrameGain as FrameGain
    from kaldi_margin.plugin.space import Space as Space
    from kaldi_margin.recipes.compare import compare as compare
    from kaldi_margin.recipes.demo import demo as demo
    from kaldi_margin.recipes.results import Result as Result
    from kaldi_margin.recipes.results import Results as Results
    from kaldi_margin.recipes.run import run as run
    from kaldi_margin.training.loop import Training as Training
    from kaldi_margin.words.denlats import make_denlats as make_denlats
    from kaldi_margin.words.train import train as train
    from kaldi_margin.words.validation import Validation as Validation
    from kaldi_margin.words.validation import validate as validate
else:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__():
        return __all__


_HOMES = {
    "edit_distance": "evaluation.edits",
    "Error": "base.errors",
    "InputError": "base.errors",
    "PluginError": "base.errors",
    "Array": "base.types",
    "Alignment": "ml.alignment",
    "align": "ml.alignment",
    "prepare_data": "data.preparation",
    "make_denlats": "words.denlats",
    "mkgraph": "graphs.compiler",
    "prepare_lang": "graphs.lang",
    "train_ml": "ml.monophones",
    "Decoding": "evaluation.decoding",
    "decode": "evaluation.decoding",
    "ErrorRate": "evaluation.errors",
    "score": "evaluation.errors",
    "info": "info",
    "PhoneDecoding": "phones.decoding",
    "decode_phones": "phones.decoding",
    "report": "evaluation.report",
    "Gmms": "models.gmm",
    "Moments": "models.gmm",
    "Statistics": "models.gmm",
    "Coordinates": "models.parameters",
    "Criterion": "plugin.criterion",
    "DataSet": "plugin.dataset",
    "hookimpl": "plugin.hooks",
    "plugins": "plugin.listing",
    "Optimizer": "plugin.optimizer",
    "Problem": "plugin.optimizer",
    "option": "plugin.options",
    "Path": "plugin.score",
    "Score": "plugin.score",
    "logsumexp": "plugin.score",
    "FrameGain": "plugin.space",
    "Space": "plugin.space",
    "compare": "recipes.compare",
    "demo": "recipes.demo",
    "Result": "recipes.results",
    "Results": "recipes.results",
    "run": "recipes.run",
    "Training": "training.loop",
    "train": "words.train",
    "train_phones": "phones.train",
    "Validation": "words.validation",
    "validate": "words.validation",
}
if not TYPE_CHECKING:  # A type checker goes by the imports above.
    __all__ = sorted(_HOMES)
