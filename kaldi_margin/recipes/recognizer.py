"""`recognizer.json`: which of the models of `run` transcribes, and at which LM weight."""

import json
import math
from pathlib import Path
from typing import NamedTuple

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.files import write_text
from kaldi_margin.base.text import read_text
from kaldi_margin.base.upgrades import RECOGNIZER, upgraded

_VERSION = 2
_MODELS = ("final", "nnet_final")


class Recognizer(NamedTuple):
    model: str = "final"  # its directory in EXP
    lm_weight: float = 10.0

    def write(self, exp: Path) -> None:
        write_text(
            exp / "recognizer.json", json.dumps({"version": _VERSION, **self._asdict()}) + "\n"
        )

    @staticmethod
    def read(exp: Path) -> "Recognizer":
        if not (path := exp / "recognizer.json").exists():
            return Recognizer()
        try:
            record = json.loads(read_text(path))
            _, version, record = upgraded(RECOGNIZER, record["version"], record)
            if version != _VERSION:
                raise InputError(f"{path}: written by a newer kaldi-margin; upgrade this one")
            found = Recognizer(record["model"], float(record["lm_weight"]))
            if not (0 < found.lm_weight < math.inf and found.model in _MODELS):
                raise ValueError(found)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged; repeat the `run` that wrote it") from error
        return found
