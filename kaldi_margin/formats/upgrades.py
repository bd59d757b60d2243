"""Bringing the records that earlier releases stored up to today's versions.

Every reader passes its record through `records.upgraded`, so no other code knows of an old format.
"""

from collections.abc import Callable
from typing import Any

RUN = "kaldi-margin run"
CACHE = "kaldi-margin cache"
RECOGNIZER = "kaldi-margin recognizer"
STAGES = "kaldi-margin stages"
ARCHIVE = "kaldi-margin recognizer archive"
CHECKPOINT = "kaldi-margin checkpoint"
NETWORK_CHECKPOINT = "kaldi-margin network checkpoint"
ML_CHECKPOINT = "kaldi-margin ML checkpoint"

Record = tuple[str, int, Any]  # its format's name, its version, and its content

_RELEASE = "0.1.0"  # Both releases that wrote version 1 had this number.
# The first of them lacked these options. The values say what it did.
_GMM_OPTIONS = {
    "max_drift": 0.0,
    "jitter_frames": 1,
    "dropout": 0.0,
    "sparse_steps": False,
    "start_from": "none",
}
_PHONE_OPTIONS = {"tune": False, "seed_lm_weight": 1.0, "seed_penalty": 0.0}


def _run_1(old: dict[str, Any]) -> Record:
    """Version 2 names the kind of model and each option's source, and has only flags as options."""
    options, derived = dict(old["options"]), {}
    is_phone_model = "pooling" in options  # No plugin could take that name.
    sources = dict.fromkeys(options, f"release {_RELEASE}")
    if is_phone_model:
        # The user's own choice if it was recorded, and otherwise one that the run must keep.
        sources["tune"] = "given" if "tune" in options else f"release {_RELEASE}"
        options = _PHONE_OPTIONS | options | {"model": options["kind"]}
        derived = {name: options.pop(name) for name in ("seed_lm_weight", "seed_penalty")}
        del options["kind"]
    else:
        options = _GMM_OPTIONS | options
        if options.get("competitors") == "kept":
            sources["competitors"] = "follows from there being a graph"
    new = {
        "kind": "phone model" if is_phone_model else "gmm-hmm",
        "options": options,
        "sources": {name: sources.get(name, f"release {_RELEASE}") for name in options},
        "inputs": old.get("inputs", {}),
        "derived": derived,
        "adaptation_model": None if is_phone_model else "0.mdl",
        "release": _RELEASE,
    }
    return RUN, 2, new


def _run_2(old: dict[str, Any]) -> Record:
    """Version 3 lists the options that had their defaults, which only their sources' words told."""
    sources = {name: old["sources"].get(name, "given") for name in old["options"]}
    defaults = [n for n, text in sources.items() if not text.startswith(("given", "follows from"))]
    return RUN, 3, old | {"defaults": defaults}


def _checkpoint_1(old: dict[str, Any]) -> Record:
    """Version 2 holds the run's whole record. ML training has a format of its own."""
    history = old["history"]
    if list(old["options"]) == ["run"]:
        own = {"run": old["options"]["run"], "iteration": len(history) - 1, "gmms": old["model"]}
        return ML_CHECKPOINT, 1, own | old["optimizer_state"]
    new = {name: old[name] for name in ("model", "optimizer_state", "history", "dev_hypotheses")}
    new["searched"] = history[-1].get("searched", len(history) - 1)
    return CHECKPOINT, 2, new | {"run": _run_1(old)[2]}


def _stages_1(old: dict[str, Any]) -> Record:
    """Version 2 says which stages each one read. Its directories have ledgers."""
    started = list(old["started"])
    return STAGES, 2, old | {"reads": {name: [] for name in started}, "without_ledgers": started}


STEPS: dict[tuple[str, int], Callable[[Any], Record]] = {
    (RUN, 1): _run_1,
    (RUN, 2): _run_2,
    (CHECKPOINT, 1): _checkpoint_1,
    (CHECKPOINT, 2): lambda old: (CHECKPOINT, 3, old | {"run": _run_2(old["run"])[2]}),
    (NETWORK_CHECKPOINT, 1): lambda old: (CHECKPOINT, 2, old),  # Its arrays lie beside it.
    (CACHE, 1): lambda old: (CACHE, 2, old | {"is_half": False}),
    (RECOGNIZER, 1): lambda old: (RECOGNIZER, 2, old | {"model": "final", "spelling": "lexicon"}),
    (RECOGNIZER, 2): lambda old: (RECOGNIZER, 3, old | {"calibration": None, "streams": False}),
    (STAGES, 1): _stages_1,
    (ARCHIVE, 1): lambda old: (ARCHIVE, 2, old),  # Its network names an encoder that lies outside.
}
