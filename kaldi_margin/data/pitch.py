"""Kaldi's pitch features, which some of MFA's models take after their MFCCs.

Ghahremani et al., A Pitch Extraction Algorithm Tuned for Automatic Speech Recognition.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import Array

# These stand among the options of MFCCs. The first lists the columns, and the rest are Kaldi's.
OPTIONS = {
    "pitch": "",
    "min_f0": 50.0,
    "max_f0": 400.0,
    "penalty_factor": 0.1,
    "delta_pitch": 0.005,
}
_COLUMNS = {
    "pov": "add_pov_feature",
    "normalized": "add_normalized_log_pitch",
    "delta": "add_delta_pitch",
    "raw": "add_raw_log_pitch",
}
_LEAST_SECONDS = 0.2  # Its windows reach beyond a frame, so it finds none in less audio.


def pitch_columns(options: Mapping[str, Any] | None) -> list[str]:
    return [name for name in (options or {}).get("pitch", "").split(",") if name]


def check_pitch(values: Mapping[str, Any]) -> None:
    if not {*pitch_columns(values)} <= _COLUMNS.keys():
        raise InputError(f"--pitch must list some of {', '.join(_COLUMNS)}")
    if not (
        10 <= values["min_f0"] < values["max_f0"] <= 2000 and 1e-3 <= values["delta_pitch"] < 1
    ):
        raise InputError("--min-f0, --max-f0 or --delta-pitch is out of range")


def with_pitch(features: Array, samples: Array, values: Mapping[str, Any]) -> Array:
    """`samples` is in the range of 16-bit integers. The last frame's pitch fills any shortfall."""
    import kaldi_native_fbank as knf

    finding, processing = knf.PitchExtractionOptions(), knf.ProcessPitchOptions()
    finding.samp_freq, finding.snip_edges = values["sample_frequency"], values["snip_edges"]
    finding.frame_length_ms, finding.frame_shift_ms = values["frame_length"], values["frame_shift"]
    for name in list(OPTIONS)[1:]:
        setattr(finding, name, values[name])
    for column, name in _COLUMNS.items():
        setattr(processing, name, column in pitch_columns(values))
    missing = max(round(_LEAST_SECONDS * finding.samp_freq) - len(samples), 0)
    samples = np.pad(samples, (0, missing)).astype(np.float32)
    pitch = knf.compute_and_process_kaldi_pitch(finding, processing, samples.data)
    return np.hstack([features, pitch[np.arange(len(features)).clip(max=len(pitch) - 1)]])
