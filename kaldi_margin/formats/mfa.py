"""What an acoustic model of the Montreal Forced Aligner says of itself."""

import itertools
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from kaldi_margin._util import zips
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.options import Option, spell
from kaldi_margin._util.text import read_text

_FILES = ("meta.json", "meta.yaml")
# By MFA's name: Kaldi's, and the value that MFA takes if the model has none.
_MFCC = {
    "sample_frequency": ("sample_frequency", 16000),
    "frame_shift": ("frame_shift", 10),
    "frame_length": ("frame_length", 25),
    "snip_edges": ("snip_edges", True),
    "dither": ("dither", 0.0001),
    "preemphasis_coefficient": ("preemphasis_coefficient", 0.97),
    "num_mel_bins": ("num_mel_bins", 23),
    "low_frequency": ("low_freq", 20),
    "high_frequency": ("high_freq", 7800),
    "num_coefficients": ("num_ceps", 13),
    "cepstral_lifter": ("cepstral_lifter", 22),
    "use_energy": ("use_energy", False),
    "energy_floor": ("energy_floor", 1.0),
}
_PITCH = {"min_f0": 50, "max_f0": 800, "penalty_factor": 0.1, "delta_pitch": 0.005}
_MARKS = ("_B", "_E", "_I", "_S")


def is_mfa_model(path: Path) -> bool:
    """As a zip, or as the folder that it holds. MFA's other archives count too."""
    if path.is_dir():
        return any((path / name).exists() for name in _FILES) and (path / "final.mdl").exists()
    return any(member.name in _FILES and len(member.parts) < 3 for member in zips.members(path))


@dataclass(frozen=True)
class MfaMeta:
    """Its methods raise InputError, without the file's name."""

    fields: dict[str, Any]

    @staticmethod
    def read(directory: Path) -> "MfaMeta":
        path = next(
            filter(Path.exists, (directory / name for name in _FILES)), directory / _FILES[0]
        )
        try:
            text = read_text(path)
            # This loader makes only strings, lists and dicts, whatever tags the file has.
            fields = (
                json.loads(text) if path.suffix == ".json" else yaml.load(text, yaml.BaseLoader)
            )
            features = fields.get("features", {})
            fields["features"] = {} if features == "mfcc+deltas" else dict(features)
            fields["phones"] = sorted(map(str, fields.get("phones", ())))
        except (ValueError, TypeError, AttributeError, RecursionError, yaml.YAMLError) as error:
            raise InputError(f"{path} is damaged") from error
        return MfaMeta(fields)

    def _feature(self, default: Any, *names: str) -> Any:
        """By the first of these names that it has."""
        given = (self.fields["features"].get(name) for name in names)
        value = next((own for own in given if own not in (None, "null")), default)
        return Option(names[0], float if type(default) is int else type(default)).parse(value)

    @property
    def version(self) -> str:
        return str(self.fields.get("version", "1.0.0"))

    @property
    def silence(self) -> str:
        return str(self.fields.get("optional_silence_phone", "sil"))

    @property
    def noise(self) -> str:
        return str(self.fields.get("oov_phone", "spn"))

    def number(self, name: str, default: float) -> float:
        """One about silence, which is above 0."""
        return float(Option(name, float, low=1e-6).parse(self.fields.get(name) or default))

    @property
    def is_speaker_adapted(self) -> bool:
        return self._feature(self.version < "2", "uses_speaker_adaptation", "fmllr")

    def mfcc_options(self) -> dict[str, str]:
        if (kind := self._feature("mfcc", "type", "feature_type")) != "mfcc":
            raise InputError(f"its features are {kind}, and only MFCCs are implemented")
        if self._feature(False, "ivectors", "uses_ivectors"):
            raise InputError("it takes i-vectors, which are not implemented")
        values = {ours: self._feature(usual, name) for name, (ours, usual) in _MFCC.items()}
        values |= {"allow_downsample": True, "allow_upsample": True}
        if self._feature(False, "use_pitch", "pitch"):
            is_normalized = self._feature(True, "normalize_pitch")
            columns = {
                "pov": self._feature(True, "use_voicing"),
                "normalized": is_normalized,
                "delta": self._feature(self._numbers < (2, 0, 6), "use_delta_pitch"),
                "raw": not is_normalized,
            }
            values["pitch"] = ",".join(filter(columns.get, columns))
            values |= {name: self._feature(usual, name) for name, usual in _PITCH.items()}
        return {name: spell(value) for name, value in values.items()}

    @property
    def _numbers(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d{1,9}", self.version)[:3]))

    def pipeline_options(self) -> dict[str, str]:
        """The texts of Kaldi's option files. Only a model with `lda.mat` splices."""
        sides = {side: self._feature(3, f"splice_{side}_context") for side in ("left", "right")}
        return {
            "cmvn_opts": f"--norm-means={spell(self._feature(True, 'uses_cmvn'))}",
            "splice_opts": " ".join(f"--{side}-context={n:g}" for side, n in sides.items()),
        }

    @property
    def silences(self) -> list[str]:
        return sorted({self.silence, self.noise, "sp"} - {*self.fields["phones"]})

    def phone_table(self, count: int) -> list[str]:
        """For a model without `phones.txt`: the names of its `count` phones, as MFA orders them."""
        for marks, quiet in itertools.product(
            (_MARKS, ()), (self.silences, [self.silence, self.noise])
        ):
            names = [name + mark for name in sorted(quiet) for mark in ("", *marks)]
            names += [name + mark for name in self.fields["phones"] for mark in marks or ("",)]
            if len(names) == count:
                return ["<eps>", *names]
        raise InputError(f"the phones that it lists are not the {count} of its final.mdl")
