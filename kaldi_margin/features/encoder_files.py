"""The files of a pretrained encoder, in a folder or on the Hugging Face hub.

We read the weights ourselves. Given a name, transformers asks the hub to convert a model that has
no safetensors, and it unpickles whatever a config or an index points it to.
"""

import json
import os
from pathlib import Path
from typing import Any

CONFIG, EXTRACTOR, WEIGHTS = "config.json", "preprocessor_config.json", "model.safetensors"
ENCODER_FILES = (CONFIG, EXTRACTOR, WEIGHTS)
_INDEX = f"{WEIGHTS}.index.json"  # of weights in several files


def read_weights(name: str, prefix: str) -> dict[str, Any]:
    """The tensors whose names begin with `prefix`, after any "model.", by the rest of the name."""
    from safetensors import safe_open

    weights = {}
    for file in _weight_files(name):
        with safe_open(file, "pt") as tensors:
            for key in tensors.keys():  # noqa: SIM118
                if (own := key.removeprefix("model.")).startswith(prefix):
                    weights[own.removeprefix(prefix)] = tensors.get_tensor(key)
    return weights


def _weight_files(name: str) -> list[Path]:
    if whole := _find(name, WEIGHTS):
        return [whole]
    if not (index := _find(name, _INDEX)):
        raise FileNotFoundError(f"it has no {WEIGHTS}, and weights in other forms are not read")
    files = []
    for shard in sorted(set(json.loads(index.read_bytes())["weight_map"].values())):
        if Path(shard).name != shard or not (file := _find(name, shard)):
            raise FileNotFoundError(f"it has no {shard}, which {_INDEX} lists")
        files.append(file)
    return files


def _find(name: str, file: str) -> Path | None:
    if os.path.isdir(name):
        return path if (path := Path(name, file)).is_file() else None
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import EntryNotFoundError

    try:
        return Path(hf_hub_download(name, file))
    except EntryNotFoundError:
        return None
