import pytest
import torch
from torch.nn.functional import conv1d

from eegtl.networks.p300 import P300CNN


@pytest.mark.parametrize(
    ("n_chans", "n_times", "stride"), [(64, 160, 16), (8, 45, 5), (10, 14, 2), (3, 23, 3)]
)
def test_it_is_a_strided_convolution_batch_norm_and_relu(n_chans, n_times, stride):
    torch.manual_seed(0)
    cnn, X = P300CNN(n_chans, n_times, 2, relu_offset=0.5), torch.randn(6, n_chans, n_times)
    kernels = cnn.convolution.weight.reshape(-1, n_chans, stride)
    maps = cnn.norm(conv1d(cnn.input_norm(X), kernels, stride=stride))
    expected = cnn.dense(((maps + 0.5).relu() - 0.5).mT.flatten(1))
    torch.testing.assert_close(cnn.features(X), expected, atol=1e-4, rtol=0)


def test_the_kernels_start_orthogonal_and_blind_to_fast_noise():
    kernels = P300CNN(16, 160, 2).convolution.weight.detach()
    torch.testing.assert_close(kernels @ kernels.T, torch.eye(20))
    torch.testing.assert_close(kernels @ (-1.0) ** torch.arange(256), torch.zeros(20))
