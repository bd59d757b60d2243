from dataclasses import dataclass
from typing import Any

from kaldi_margin import Architecture, Facts, option


@dataclass(frozen=True)
class Tdnn(Architecture):
    """A residual time-delay network, at a fraction of the frame rate."""

    name = "tdnn"

    width: int = option(256, "Units in a layer.", low=1, high=1 << 14)
    layers: int = option(6, "Number of residual layers.", low=0, high=200)
    subsampling: int = option(
        3, "The network gives one row of output for this many frames.", low=1, high=10
    )
    unit_noise: float = option(
        0.2, "In training, each unit is scaled by up to this, for an utterance.", low=0, high=1
    )

    @classmethod
    def defaults_for(cls, facts: Facts) -> dict[str, object]:
        # The weights grow as the root of the data, from a width of 256 at five hours.
        width = 64 * min(max(round(4 * (facts.hours / 5) ** 0.25), 2), 16)
        if facts.encoder:  # It has seen the context already, at half the frame rate.
            return {"width": width, "layers": 2, "subsampling": 1}
        return {"width": width, "layers": 6 if facts.hours < 30 else 9}

    def build(self, dim: int, num_pdfs: int) -> Any:
        from kaldi_margin_plugins.architectures._tdnn_layers import TdnnLayers

        sizes = self.width, self.layers, self.subsampling
        return TdnnLayers(dim, num_pdfs, *sizes, self.unit_noise)

    def stride(self) -> int:
        return self.subsampling
