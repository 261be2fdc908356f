"""The operations that the fast paths are made of, in plain torch.

They serve every device and precision, need no compilation, and define what `fused` computes.
"""

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from eegtl.networks.fast.layers import Model, dropout, require_values, uses_batch_statistics


def filtered_length(n_times: int, n_taps: int) -> int:
    """Return the length after a convolution padded by ``n_taps // 2`` on each side."""
    return n_times + 1 - n_taps % 2


def fft_length(n_times: int, n_taps: int) -> int:
    """Return a quick length at which a circular convolution does not wrap round."""
    return next_fast_len(n_times + n_taps - 1, real=True)


class Plain:
    """Operations on signals, which here are tensors (n_trials, n_channels, n_times)."""

    def signal(self, trials: Tensor) -> Tensor:
        """Return (n_trials, n_channels, n_times) as a signal."""
        return trials

    def trials(self, x: Tensor) -> Tensor:
        """Return a signal as (n_trials, n_channels, n_times)."""
        return x

    def mix(self, x: Tensor, weights: Tensor) -> Tensor:
        """Combine the channels with `weights`, shape (n_out, n_in)."""
        # Not matmul, which would copy `x` into a transposed layout.
        return torch.bmm(weights.expand(len(x), -1, -1), x)

    def filter(self, x: Tensor, taps: Tensor) -> Tensor:
        """Convolve each channel with its own row of `taps`, padded by ``n_taps // 2``."""
        n_times, n_taps = x.shape[2], taps.shape[1]
        n_fft, delay = fft_length(n_times, n_taps), (n_taps - 1) // 2
        spectra = torch.fft.rfft(x, n_fft) * torch.fft.rfft(taps.flip(1), n_fft)
        return torch.fft.irfft(spectra, n_fft).narrow(2, delay, filtered_length(n_times, n_taps))

    def filter_elu_mix(self, x: Tensor, taps: Tensor, shifts: Tensor, weights: Tensor) -> Tensor:
        """Filter every channel with each row of `taps`, add its shift, apply ELU, and mix.

        `weights` has shape (n_filters * depth, n_channels): `depth` rows for each filter.
        """
        outputs = []
        for own_taps, shift, own_weights in zip(
            taps, shifts, weights.chunk(len(taps)), strict=True
        ):
            activity = nn.functional.elu(self.filter(x, own_taps[None]) + shift)
            outputs.append(self.mix(activity, own_weights))
        return torch.cat(outputs, 1)

    def convolve(self, x: Tensor, kernel: Tensor) -> Tensor:
        """Convolve across channels, without padding; `kernel` is (n_out, n_in, n_taps)."""
        return nn.functional.conv1d(x, kernel)

    def norm_elu_mean(
        self, y: Tensor, offset: Tensor | None, norm: Model, size: int, stride: int | None = None
    ) -> Tensor:
        """Add an `offset` to each channel; then batch norm, ELU and an average pool."""
        return _mean_pool(nn.functional.elu(_normalise(y, offset, norm)), size, stride or size)

    def norm_elu_max(self, y: Tensor, offset: Tensor | None, norm: Model, size: int) -> Tensor:
        """The same with a max pool, which can go before the ELU."""
        return nn.functional.elu(nn.functional.max_pool1d(_normalise(y, offset, norm), size))

    def norm_square_mean(
        self, y: Tensor, offset: Tensor | None, norm: Model, size: int, stride: int
    ) -> Tensor:
        """The same with a square for the ELU."""
        return _mean_pool(_normalise(y, offset, norm).square(), size, stride)

    def dropout(self, x: Tensor, layer: nn.Dropout) -> Tensor:
        return dropout(layer, x)


def _normalise(y: Tensor, offset: Tensor | None, norm: Model) -> Tensor:
    if uses_batch_statistics(norm):
        require_values(len(y) * y.shape[2])
        if offset is not None:
            # The batch's mean cancels it. Adam would take full steps along rounding noise.
            offset = offset.detach() + 0 * offset
    return norm((y if offset is None else y + offset[:, None]).unsqueeze(2)).squeeze(2)


def _mean_pool(x: Tensor, size: int, stride: int) -> Tensor:
    return nn.functional.avg_pool1d(x, size, stride)
