"""EEGNet on the one trial of a live decision. In NumPy, whose calls cost less than torch's."""

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from eegtl.arrays import FloatArray
from eegtl.networks.fast.layers import Model, uses_batch_statistics
from eegtl.networks.fast.plain import filtered_length

_BLOCK = 32


def _applies(model: Model, X: Tensor) -> bool:
    if len(X) != 1 or torch.is_grad_enabled() or not X.is_cpu or X.dtype != torch.float32:
        return False
    norms = (model.bnorm_temporal, model.bnorm_1, model.bnorm_2)
    drops = model.drop_1.training or model.drop_2.training
    return not drops and not any(map(uses_batch_statistics, norms))


def features(model: Model, X: Tensor) -> Tensor | None:
    """Return what `eegnet.features` does, or None unless this is inference on one trial."""
    if not _applies(model, X):
        return None
    scale, shift = (each.repeat(model.D, axis=0) for each in _affine(model.bnorm_temporal))
    spatial = _matrix(model.conv_spatial)
    taps = _matrix(model.conv_temporal).repeat(model.D, axis=0) * scale
    y = _filter(spatial @ X.detach().numpy()[0], taps) + spatial.sum(axis=1, keepdims=True) * shift
    x = _norm_elu_mean(y, model.bnorm_1, model.pool1_kernel_size)
    y = _matrix(model.conv_separable_point) @ _filter(x, _matrix(model.conv_separable_depth))
    x = _norm_elu_mean(y, model.bnorm_2, model.pool2_kernel_size)
    return torch.from_numpy(x[None, :, None])


def _matrix(layer: Model) -> FloatArray:
    weight = layer.weight.numpy()
    return weight.reshape(len(weight), -1)


def _affine(norm: Model) -> tuple[FloatArray, FloatArray]:
    scale = norm.weight.numpy() / np.sqrt(norm.running_var.numpy() + norm.eps)
    return scale[:, None], (norm.bias.numpy() - norm.running_mean.numpy() * scale)[:, None]


def _filter(x: FloatArray, taps: FloatArray) -> FloatArray:
    """As `Plain.filter`: blocks of the signal times a Toeplitz matrix, which beats an FFT here."""
    (n_rows, n_times), n_taps = x.shape, taps.shape[1]
    n_out, span = filtered_length(n_times, n_taps), _BLOCK + n_taps - 1
    n_blocks = -(-n_out // _BLOCK)
    padded = np.zeros((n_rows, n_blocks * _BLOCK + n_taps - 1), x.dtype)
    padded[:, n_taps // 2 :][:, :n_times] = x
    row, step = padded.strides
    blocks = as_strided(padded, (n_rows, n_blocks, span), (row, _BLOCK * step, step)).copy()
    # Each row of the matrix is the one before it, shifted by one.
    shifted = np.zeros((n_rows, _BLOCK, span + 1), x.dtype)
    shifted[..., :n_taps] = taps[:, None]
    toeplitz = shifted.reshape(n_rows, -1)[:, : _BLOCK * span].reshape(n_rows, _BLOCK, span)
    return (blocks @ toeplitz.mT).reshape(n_rows, -1)[:, :n_out]


def _norm_elu_mean(y: FloatArray, norm: Model, size: int) -> FloatArray:
    scale, shift = _affine(norm)
    y = y[:, : y.shape[1] // size * size] * scale + shift
    elu = np.maximum(y, np.exp(np.minimum(y, 0)) - 1)
    return (elu.reshape(-1, size) @ np.full(size, 1 / size, y.dtype)).reshape(len(y), -1)
