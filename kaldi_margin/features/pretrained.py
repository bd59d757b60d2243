"""Running the encoders of Whisper and of the wav2vec 2.0 family, which transformers loads."""

import contextlib
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
import xxhash
from safetensors.torch import save_file
from torch import Tensor
from torch.nn import functional
from transformers.models.whisper.modeling_whisper import WhisperEncoder

from kaldi_margin._util.devices import open_device, torch_threads
from kaldi_margin._util.errors import InputError
from kaldi_margin._util.files import write_text
from kaldi_margin._util.text import without_paths
from kaldi_margin._util.types import Array
from kaldi_margin.features.encoder_files import CONFIG, EXTRACTOR, WEIGHTS, read_weights

_VECTORS_PER_SECOND = 50
_WINDOW = 1500  # vectors that an encoder sees at once: Whisper's 30 s
_LEAST_SECONDS = 0.1  # Shorter audio is padded, since the convolutions need some length.
_PROBE = 100  # vectors' worth of audio, on which the frame rate is measured
_SUITABLE = (
    "An encoder must be Whisper, or of the wav2vec 2.0 family with samples as its input and a "
    "vector every 20 ms"
)


class Pretrained(ABC):
    prefix = ""  # of the names of its weights, where they are part of a larger model's

    def __init__(self, module: Any, extractor: Any, device: torch.device) -> None:
        self.sample_rate, self.dim = int(extractor.sampling_rate), int(module.config.hidden_size)
        digest = xxhash.xxh3_128()
        for _, tensor in sorted(module.named_parameters()):
            digest.update(tensor.detach().contiguous().numpy().data)
        self.digest, self._device = digest.hexdigest(), device
        self._module, self._extractor = module.to(self._device).eval(), extractor
        self._window = _WINDOW

    @abstractmethod
    def _layers(self, samples: Array) -> list[Tensor]:
        """The outputs of the two chosen layers, [1, vectors, dim] each, for one window."""

    def other_step(self) -> float | None:
        """The milliseconds between its vectors, unless they are 20. A config does not tell."""
        due = min(_PROBE, self._window)
        samples = np.zeros(due * self.sample_rate // _VECTORS_PER_SECOND, np.float32)
        with torch.inference_mode(), torch_threads(1):
            counts = {layer.shape[1] for layer in self._layers(samples)}
        others = counts - {due - 1, due}
        return 1000 / _VECTORS_PER_SECOND * due / min(others) if others else None

    def save(self, folder: Path) -> None:
        """Write what `load_pretrained` needs, without a decoder or any head."""
        for file, part in ((CONFIG, self._module.config), (EXTRACTOR, self._extractor)):
            settings = without_paths(json.loads(part.to_json_string()))
            settings.pop("_name_or_path", None)
            write_text(folder / file, json.dumps(settings, indent=2) + "\n")
        weights = {}
        for name, tensor in self._module.state_dict().items():
            # Most were published in half precision, and lose nothing in it.
            is_half = tensor.is_floating_point() and torch.equal(tensor.half().float(), tensor)
            weights[self.prefix + name] = (tensor.half() if is_half else tensor).contiguous()
        save_file(weights, folder / WEIGHTS, {"format": "pt"})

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
    prefix = "encoder."

    def __init__(self, module: Any, extractor: Any, device: torch.device) -> None:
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
            output = layer(outputs[-1], None)  # a tuple before transformers 5.4
            outputs.append(output[0] if isinstance(output, tuple) else output)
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
        family = WhisperEncoder if is_whisper else transformers.MODEL_MAPPING[type(config)]
    if not (is_whisper or (family.main_input_name == "input_values" and "conv_stride" in config)):
        raise InputError(f"--encoder {name} is a {config.model_type} model. {_SUITABLE}")
    kind = _Whisper if is_whisper else _Wav2Vec2
    with _loading(name):
        extractor = transformers.AutoFeatureExtractor.from_pretrained(name, trust_remote_code=False)
        model, found = family.from_pretrained(
            None,
            config=config,
            state_dict=read_weights(name, kind.prefix),
            dtype=torch.float32,
            output_loading_info=True,
        )
    # The vector that masks inputs serves only in training, and would be drawn at random.
    model.masked_spec_embed = None
    if missing := sorted(set(found["missing_keys"]) - {"masked_spec_embed"}):
        raise InputError(f"--encoder {name} lacks {len(missing)} weights, such as {missing[0]}")
    place = open_device(device)
    with _loading(name):
        encoder = kind(model, extractor, place)
        step = encoder.other_step()
    if step:
        raise InputError(f"--encoder {name} gives a vector every {step:.0f} ms. {_SUITABLE}")
    return encoder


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
