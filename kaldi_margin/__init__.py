"""Large-margin and discriminative training of GMM-HMM speech recognizers.

`__init__.pyi` lists the whole public API. Each name is imported when it is first used, so that
`import kaldi_margin` and the command line's help stay quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
