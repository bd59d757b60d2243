"""`run.json`: all that shaped a training run."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import write_text
from kaldi_margin._util.text import read_text
from kaldi_margin._util.version import VERSION
from kaldi_margin.formats.upgrades import RUN, check_version, upgraded

FORMAT_VERSION = 2
# How the source of an option begins if the user set it, or if it follows from the inputs.
GIVEN, DERIVED = "given", "follows from"


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    kind: str  # of model: "gmm-hmm", "phone model" or "network"
    options: Mapping[str, Any]  # by their names in the Python call
    sources: Mapping[str, str]  # Where each option's value came from.
    inputs: Mapping[str, str]  # a digest of each
    derived: Mapping[str, Any] = field(default_factory=dict)  # values that no option sets
    adaptation_model: str | None = None  # the file by which new speakers' fMLLR is estimated
    release: str = VERSION

    @property
    def defaults(self) -> dict[str, Any]:
        """The options that had their default."""
        return {
            name: value
            for name, value in self.options.items()
            if not self.sources.get(name, GIVEN).startswith((GIVEN, DERIVED))
        }

    def write(self, exp: Path) -> None:
        content = {"version": FORMAT_VERSION, **dataclasses.asdict(self)}
        write_text(exp / "run.json", json.dumps(content, indent=2) + "\n")

    @staticmethod
    def read(exp: Path) -> "RunRecord":
        path = exp / "run.json"
        try:
            content = json.loads(read_text(path))
            _, version, content = upgraded(RUN, content.pop("version"), content)
            check_version(path, version, FORMAT_VERSION)
            return RunRecord(**content)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: not a record of kaldi-margin, or a damaged one") from error
