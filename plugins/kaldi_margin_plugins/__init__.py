"""The built-in criteria, optimizers and architecture. They use only the public API."""

from kaldi_margin import Architecture, Criterion, Optimizer, hookimpl
from kaldi_margin_plugins.architectures.tdnn import Tdnn
from kaldi_margin_plugins.criteria.ammi import Ammi
from kaldi_margin_plugins.criteria.large_margin import LargeMargin
from kaldi_margin_plugins.criteria.lme import Lme
from kaldi_margin_plugins.criteria.mce import Mce
from kaldi_margin_plugins.criteria.md import Md
from kaldi_margin_plugins.criteria.memmi import Memmi
from kaldi_margin_plugins.criteria.mmi import Mmi
from kaldi_margin_plugins.criteria.mpe import Mpe
from kaldi_margin_plugins.criteria.mpfe import Mpfe
from kaldi_margin_plugins.criteria.mwe import Mwe
from kaldi_margin_plugins.criteria.perceptron import Perceptron
from kaldi_margin_plugins.criteria.slme import Slme
from kaldi_margin_plugins.criteria.smbr import Smbr
from kaldi_margin_plugins.criteria.sme import Sme
from kaldi_margin_plugins.optimizers.adam import Adam
from kaldi_margin_plugins.optimizers.cg import ConjugateGradient
from kaldi_margin_plugins.optimizers.cls import ConstrainedLineSearch
from kaldi_margin_plugins.optimizers.ebw import Ebw
from kaldi_margin_plugins.optimizers.gpd import Gpd
from kaldi_margin_plugins.optimizers.sgd import Sgd


@hookimpl
def kaldi_margin_criteria() -> list[type[Criterion]]:
    return [
        LargeMargin,
        Mmi,
        Mpfe,
        Smbr,
        Mpe,
        Mwe,
        Md,
        Mce,
        Lme,
        Slme,
        Sme,
        Ammi,
        Memmi,
        Perceptron,
    ]


@hookimpl
def kaldi_margin_optimizers() -> list[type[Optimizer]]:
    return [Adam, Ebw, ConstrainedLineSearch, Gpd, Sgd, ConjugateGradient]


@hookimpl
def kaldi_margin_architectures() -> list[type[Architecture]]:
    return [Tdnn]
