"""Running the encoders of Whisper and of the wav2vec 2.0 family, which transformers loads."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import transformers
import xxhash
from torch import Tensor
from torch.nn import functional

from kaldi_margin.base.errors import InputError
from kaldi_margin.base.types import Array
from kaldi_margin.networks.devices import open_device, torch_threads

_VECTORS_PER_SECOND = 50
_WINDOW = 1500  # vectors that an encoder sees at once: Whisper's 30 s
_LEAST_SECONDS = 0.1  # Shorter audio is padded, since the convolutions need some length.
# Pickled weights and a model's own code could both run anything.
_SAFELY = {"trust_remote_code": False, "use_safetensors": True, "dtype": torch.float32}


class Pretrained(ABC):
    def __init__(self, module: Any, extractor: Any, device: str) -> None:
        self.sample_rate, self.dim = int(extractor.sampling_rate), int(module.config.hidden_size)
        digest = xxhash.xxh3_128()
        for _, tensor in sorted(module.named_parameters()):
            digest.update(tensor.detach().contiguous().numpy().data)
        self.digest, self._device = digest.hexdigest(), open_device(device)
        self._module, self._extractor = module.to(self._device).eval(), extractor
        self._window = _WINDOW

    @abstractmethod
    def _layers(self, samples: Array) -> list[Tensor]:
        """The outputs of the two chosen layers, [1, vectors, dim] each, for one window."""

    def encode(self, samples: Array) -> Array:
        """A vector for every 20 ms, [vectors, 2 * dim] in half precision.

        Long audio is taken in overlapping windows, and each vector from the middle of one.
        """
        hop, context = self.sample_rate // _VECTORS_PER_SECOND, self._window // 15
        samples = np.pad(
            samples, (0, max(int(_LEAST_SECONDS * self.sample_rate) - len(samples), 0))
        )
        parts, first = list[Tensor](), 0
        with torch.inference_mode(), torch_threads(1):
            while True:
                end = (first + self._window) * hop
                layers = self._layers(samples[first * hop : end].astype(np.float32))
                joined = torch.cat([functional.layer_norm(x[0], (self.dim,)) for x in layers], 1)
                is_last = end >= len(samples)
                parts.append(
                    joined[context if first else 0 : None if is_last else self._window - context]
                )
                if is_last:
                    return torch.cat(parts).half().cpu().numpy()
                first += self._window - 2 * context


class _Whisper(Pretrained):
    def __init__(self, module: Any, extractor: Any, device: str) -> None:
        super().__init__(module, extractor, device)
        self._window = module.config.max_source_positions

    def _layers(self, samples: Array) -> list[Tensor]:
        # Its own forward insists on 30 s, and padding to that would cost most of the time.
        options = {"padding": "longest", "sampling_rate": self.sample_rate, "return_tensors": "pt"}
        mel, encoder = self._extractor(samples, **options).input_features, self._module
        hidden = functional.gelu(encoder.conv1(mel.to(self._device)))
        hidden = functional.gelu(encoder.conv2(hidden)).transpose(1, 2)
        outputs = [hidden + encoder.embed_positions.weight[: hidden.shape[1]]]
        for layer in encoder.layers:
            outputs.append(layer(outputs[-1], None))
        return [outputs[round(2 * len(encoder.layers) / 3)], outputs[-1]]


class _Wav2Vec2(Pretrained):
    def _layers(self, samples: Array) -> list[Tensor]:
        inputs = self._extractor(samples, sampling_rate=self.sample_rate, return_tensors="pt")
        values = inputs.input_values.to(self._device)
        outputs = self._module(values, output_hidden_states=True).hidden_states
        # Without fine-tuning, the last layers turn back toward the signal.
        return [outputs[round(share * (len(outputs) - 1))] for share in (0.5, 0.8)]


def load_pretrained(name: str, device: str) -> Pretrained:
    """From a name on the Hugging Face hub, or a folder that `save_pretrained` wrote."""
    with _loading(name):
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    is_whisper = config.model_type == "whisper"
    if not is_whisper and getattr(config, "inputs_to_logits_ratio", None) != 320:
        raise InputError(
            f"--encoder {name} is a {config.model_type} model. An encoder must be Whisper, or of "
            "the wav2vec 2.0 family with a vector every 20 ms"
        )
    with _loading(name):
        model, found = transformers.AutoModel.from_pretrained(
            name, output_loading_info=True, **_SAFELY
        )
        extractor = transformers.AutoFeatureExtractor.from_pretrained(name, trust_remote_code=False)
    # The vector that masks inputs serves only in training, and would be drawn at random.
    model.masked_spec_embed = None
    unused = ("masked_spec_embed", "decoder.")
    if missing := [key for key in found["missing_keys"] if not key.startswith(unused)]:
        raise InputError(f"--encoder {name} lacks {len(missing)} weights, such as {missing[0]}")
    if is_whisper:
        return _Whisper(model.get_encoder(), extractor, device)
    return _Wav2Vec2(model, extractor, device)


@contextlib.contextmanager
def _loading(name: str) -> Iterator[None]:
    """Keep transformers' reports out of the log, and word its failures."""
    settings: Any = transformers.utils.logging
    level, has_bars = settings.get_verbosity(), settings.is_progress_bar_enabled()
    settings.set_verbosity_error()
    settings.disable_progress_bar()
    try:
        yield
    except Exception as error:  # The hub's client and the file readers raise many kinds.
        cause = str(error).strip().partition("\n")[0][:300]
        raise InputError(f"--encoder {name} cannot be loaded: {cause}") from error
    finally:
        settings.set_verbosity(level)
        if has_bars:
            settings.enable_progress_bar()
