"""The parts of network training, each by itself: layers, schedules, Muon and augmentation."""

import numpy as np
import pytest
import torch

import kaldi_margin as km
from kaldi_margin.models.descent import Distortion, augment
from kaldi_margin.models.network_learner import orthogonalized
from kaldi_margin.training.method import choose_schedule
from kaldi_margin_plugins.architectures.tdnn import Tdnn


def test_sizes_and_schedules_follow_the_hours():
    def chosen(hours):
        architecture, schedule, _ = choose_schedule(None, {}, km.Facts(network=True, hours=hours))
        return architecture.width, -schedule.num_epochs, schedule.batch_seconds

    assert all(a < b for a, b in zip(chosen(0.5), chosen(5), strict=True))
    assert choose_schedule(None, {}, km.Facts(network=True, hours=5))[0] == Tdnn()
    assert chosen(500)[0] > 2 * chosen(5)[0]


@pytest.mark.parametrize("subsampling", [1, 3])
def test_padding_does_not_reach_an_utterances_rows(subsampling):
    torch.manual_seed(0)
    layers = Tdnn(width=8, subsampling=subsampling).build(4, 5).eval()
    torch.nn.init.normal_(layers.output.weight)
    features = torch.randn(2, 40, 4)
    features[1, 17:] = 0
    alone = layers(features[1:, :17], torch.tensor([17]))[0]
    torch.testing.assert_close(layers(features, torch.tensor([40, 17]))[1, : len(alone)], alone)


@pytest.mark.parametrize("shape", [(16, 48), (48, 16)])
def test_muons_direction_has_the_gradients_singular_vectors_and_even_values(shape):
    gradient = torch.randn(shape, generator=torch.Generator().manual_seed(0)) * 37
    left, _, right = torch.linalg.svd(gradient, full_matrices=False)
    core = left.T @ orthogonalized(gradient) @ right.T
    torch.testing.assert_close(core, core.diag().diag(), atol=1e-4, rtol=0)
    assert 0.6 < core.diag().min() < core.diag().max() < 1.25


@pytest.mark.parametrize("frames", [1, 2, 200])
@pytest.mark.parametrize("tempo", [-1, 1])
@pytest.mark.parametrize("distortion", [None, Distortion()])
def test_augmentation_says_where_each_frame_went(frames, tempo, distortion):
    # Each frame holds its own number, in a dimension that is too wide for the noise to matter.
    inputs, mean = np.arange(frames, dtype=np.float32)[:, None], np.float32([-9])
    random = np.random.default_rng(frames)
    changed, nearest = augment(inputs, mean, np.float32([1e-3]), 1.0, tempo, 3, random, distortion)
    assert len(changed) == pytest.approx(frames * np.exp(-0.15 * tempo), abs=3)
    moved = changed[nearest, 0]
    is_kept = moved != -9
    if is_kept.sum() > 2:  # The linear map scales all frames alike.
        line = np.polyfit(inputs[is_kept, 0], moved[is_kept], 1)
        assert np.abs(np.polyval(line, inputs[is_kept, 0]) - moved[is_kept])[2:].max() < 1.5
