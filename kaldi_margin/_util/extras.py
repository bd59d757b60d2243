"""The packages that only some commands need."""

import importlib.util

from kaldi_margin._util.errors import Error

_PACKAGES = {
    "nnet": ("torch", "safetensors"),
    "encoders": ("torch", "safetensors", "transformers"),
}


def require_extra(extra: str, what: str) -> None:
    """Raise an error that names the extra, unless its packages are installed."""
    for package in _PACKAGES[extra]:
        if importlib.util.find_spec(package) is None:
            raise Error(
                f'{what} needs {package}, which comes with an extra: pip install ".[{extra}]" in '
                "the source"
            )
