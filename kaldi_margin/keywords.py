"""The types of `**options`.

Type checkers read `keywords.pyi` instead, which lists the built-in options. At run time, the
options are those of whichever plugins are installed.
"""

from typing import Any

ChainOptions = NetworkOptions = PhoneOptions = StreamingOptions = TrainOptions = Any
