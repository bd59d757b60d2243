"""The file of a phone model: a record with the fields of `PhoneModel`."""

import dataclasses

import numpy as np

from kaldi_margin._util.errors import InputError
from kaldi_margin._util.types import PathLike
from kaldi_margin.formats.records import read_record, write_record
from kaldi_margin.papers.phones.model import POOLINGS, PhoneModel

_KIND, _VERSION = "kaldi-margin phone model", 1
MAX_DURATION = 10_000
_ARRAYS = {
    "matrices": np.float64,
    "transitions": np.float64,
    "allowed": np.bool_,
    "durations": np.float64,
    "limits": np.int32,
}


def write_phone_model(path: PathLike, model: PhoneModel) -> None:
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    write_record(path, _KIND, _VERSION, fields)


def read_phone_model(path: PathLike) -> PhoneModel:
    stored = read_record(path, _KIND, _VERSION)
    try:
        model = PhoneModel(
            **{name: str(stored[name]) for name in ("kind", "pooling", "features")},  # type: ignore[arg-type]
            **{name: tuple(map(str, stored[name])) for name in ("phones", "silence")},  # type: ignore[arg-type]
            **{name: stored[name].astype(dtype, order="C") for name, dtype in _ARRAYS.items()},
            states=int(stored["states"]),
            offset=float(stored["offset"]),
        )
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{path}: the phone model is damaged ({error!r})") from error
    defect = model.find_defect()
    if model.kind not in ("hmm", "smm") or model.pooling not in POOLINGS:
        defect = "an unknown kind or pooling"
    if not defect and not ((model.limits >= 1) & (model.limits <= MAX_DURATION)).all():
        defect = f"a duration limit outside 1 to {MAX_DURATION}"
    if defect:
        raise InputError(f"{path}: the phone model has {defect}")
    return model
