"""A first layer like EEGNet's: the same filters in time at every electrode, then a batch norm.

The tensor of every filter at every electrode is never built. The batch norm's statistics follow
from the mean and Gram matrix of the input's windows. Filters are padded by ``n_taps // 2``.
"""

import torch
from torch import Tensor, nn

from eegtl.networks.fast.layers import (
    BatchStatistics,
    Model,
    scale_and_shift,
    uses_batch_statistics,
)
from eegtl.networks.fast.plain import Plain, fft_length, filtered_length


def summarise(X: Tensor, n_taps: int) -> tuple[Tensor, ...]:
    """Return each trial's sum, autocorrelation, and last and first samples."""
    n_times = X.shape[2]
    n_fft, reach = fft_length(n_times, n_taps), (n_taps - 1) // 2
    spectra = torch.view_as_real(torch.fft.rfft(X, n_fft))
    power = spectra.square().sum(1).sum(2)
    autocorrelation = torch.fft.irfft(power, n_fft)[:, :n_taps].contiguous()
    last, first = X[..., max(n_times - reach, 0) :], X[..., :reach]
    missing = reach - first.shape[2]
    ends = [nn.functional.pad(last, (missing, 0)), nn.functional.pad(first, (0, missing))]
    return spectra[:, :, 0, 0].sum(1), autocorrelation, torch.stack(ends, 2)


def norm_as_affine(
    taps: Tensor, norm: Model, X: Tensor, summary: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    """Return the scale and shift that `norm` gives the output of each row of `taps`."""
    batch = None
    if uses_batch_statistics(norm):
        batch = _filtered_moments(taps, X.shape[2], *(summary or summarise(X, taps.shape[1])))
    return scale_and_shift(norm, batch)


def filter_norm_mix(
    ops: Plain, X: Tensor, taps: Tensor, norm: Model, mixer: Model, summary: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    """Return the output of the spatial filters `mixer` as a signal, and each channel's offset.

    All three layers are linear, so the electrodes can be mixed before the filtering.
    """
    scale, shift = norm_as_affine(taps, norm, X, summary)
    spatial = mixer.weight.flatten(1)  # the property applies a max-norm constraint
    depth = len(spatial) // len(taps)
    offset = (spatial.sum(1).view(-1, depth) * shift[:, None]).flatten()
    y = ops.mix(ops.signal(X), spatial)
    return ops.filter(y, (taps * scale[:, None]).repeat_interleave(depth, 0)), offset


def _filtered_moments(
    taps: Tensor, n_times: int, sums: Tensor, autocorrelation: Tensor, ends: Tensor
) -> BatchStatistics:
    """Return the moments of the temporal filters' outputs without computing those outputs.

    All the windows that touch a trial have a Toeplitz Gram matrix. Those that hang over its
    ends by more than the padding are not outputs: subtract them. They are the windows of the
    last samples, ``n_taps - 1`` zeros and the first samples.
    """
    n_taps, reach = taps.shape[1], ends.shape[3]
    n_values = len(ends) * ends.shape[1] * filtered_length(n_times, n_taps)
    ends, gap = ends.flatten(0, 1).transpose(0, 1), taps.new_zeros(n_taps - 1, n_taps - 1)
    (last_sums, first_sums), (last_gram, first_gram) = ends.sum(1), ends.mT @ ends
    seam_sums = torch.cat([last_sums, gap.diagonal(), first_sums])
    seam_gram = torch.block_diag(last_gram, gap, first_gram)
    size = len(seam_sums)
    surplus_sums = seam_sums.as_strided((2 * reach, n_taps), (1, 1)).sum(0)
    surplus_gram = seam_gram.as_strided((2 * reach, n_taps, n_taps), (size + 1, size, 1)).sum(0)

    by_lag = autocorrelation.sum(0)
    toeplitz = torch.cat([by_lag.flip(0), by_lag[1:]]).unfold(0, n_taps, 1).flip(0)
    window_mean = (sums.sum() - surplus_sums) / n_values
    window_gram = (toeplitz - surplus_gram) / n_values
    covariance = torch.addr(window_gram, window_mean, window_mean, alpha=-1)
    return BatchStatistics(taps @ window_mean, (taps @ covariance * taps).sum(1), n_values)
