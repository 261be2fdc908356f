"""The P300 feature extractor of Kilani et al. (2024)."""

from math import ceil

import torch
from torch import Tensor, nn

# The paper's strides, 16 of 160 samples and 5 of 45, cut a trial into about ten pieces.
_PIECES = 10


class P300CNN(nn.Module):
    """Batch norm, one convolution, batch norm, ReLU, and two dense layers.

    Each kernel spans all channels and a tenth of the trial, and moves by its own length.

    Parameters
    ----------
    relu_offset : float
        How many standard deviations below the mean the ReLU's knee starts out. The biases around
        the ReLU can undo it, so it changes where training starts and not what can be learnt.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        n_kernels: int = 20,
        n_features: int = 128,
        relu_offset: float = 3.0,
    ) -> None:
        super().__init__()
        self.stride, self.relu_offset = ceil(n_times / _PIECES), relu_offset
        self.input_norm = nn.BatchNorm1d(n_chans)
        # Windows that do not overlap make the convolution one matrix product, the faster on a CPU.
        self.convolution = nn.Linear(n_chans * self.stride, n_kernels, bias=False)
        self.norm = nn.BatchNorm1d(n_kernels)
        self.dense = nn.Linear(n_kernels * (n_times // self.stride), n_features)
        self.classifier = nn.Linear(n_features, n_outputs)
        # Orthogonal layers pass on what the source does not need, and the target may.
        self.convolution.weight.data = _slow_kernels(n_kernels, n_chans, self.stride)
        nn.init.orthogonal_(self.dense.weight)

    def features(self, X: Tensor) -> Tensor:
        """Map (n_trials, n_chans, n_times) to the first dense layer's (n_trials, n_features)."""
        windows = self.input_norm(X).unfold(2, self.stride, self.stride).transpose(1, 2)
        maps = self.norm(self.convolution(windows.flatten(2).flatten(0, 1)))
        return self.dense(maps.clamp(min=-self.relu_offset).reshape(len(X), -1))

    def forward(self, X: Tensor) -> Tensor:
        return self.classifier(self.features(X))


def _slow_kernels(n_kernels: int, n_chans: int, length: int) -> Tensor:
    """Return orthogonal kernels that are constant over each half, since an ERP is slow."""
    n_parts = min(2, length)
    parts = nn.init.orthogonal_(torch.empty(n_kernels, n_chans, n_parts))
    kernels = parts[..., torch.arange(length) * n_parts // length]
    return kernels.flatten(1) * (n_parts / length) ** 0.5
