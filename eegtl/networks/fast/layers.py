"""Stock layers as the fast paths need them."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from eegtl.errors import EegtlError

# A stock braindecode model. Its layers are attributes that a type checker cannot see.
Model: TypeAlias = Any


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Return a context that suspends autocast on the tensor's device."""
    kind = like.device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


class BatchStatistics(NamedTuple):
    """A batch's mean and biased variance per channel, each over `n_values` values."""

    mean: Tensor
    variance: Tensor
    n_values: int


def uses_batch_statistics(norm: nn.BatchNorm2d) -> bool:
    return norm.training or norm.running_mean is None


def require_values(n_values: int) -> None:
    if n_values < 2:
        raise EegtlError("Batch norm needs more than one value per channel: use a larger batch.")


@torch.no_grad()
def track(norm: Model, batch: BatchStatistics) -> None:
    """Update the running statistics as the layer's own forward pass would."""
    require_values(batch.n_values)
    if not (norm.training and norm.track_running_stats):
        return
    norm.num_batches_tracked.add_(1)
    weight = norm.momentum
    if weight is None:
        weight = norm.num_batches_tracked.to(norm.running_mean.dtype).reciprocal()
    if norm.running_mean is not None:
        norm.running_mean.lerp_(batch.mean, weight)
        norm.running_var.lerp_(batch.variance * (batch.n_values / (batch.n_values - 1)), weight)


def scale_and_shift(norm: Model, batch: BatchStatistics | None) -> tuple[Tensor, Tensor]:
    """Return `scale` and `shift` such that ``norm(y) == scale * y + shift``.

    `batch` describes `y`, or is None where the layer uses its running statistics.
    """
    if batch is None:
        mean, variance = norm.running_mean, norm.running_var
    else:
        track(norm, batch)
        mean, variance = batch.mean, batch.variance.clamp(min=0)
    scale = (variance + norm.eps).rsqrt() * norm.weight
    return scale, torch.addcmul(norm.bias, mean, scale, value=-1)


def combined_convolution(model: Model) -> tuple[Tensor, Tensor]:
    """Return the kernel (n_filters, n_chans, n_taps) and bias of the first two filters."""
    both = model.conv_time_spat
    return merged_filters(both.conv_time, both.conv_spat.weight.squeeze(2))


def merged_filters(temporal: Model, spatial: Tensor) -> tuple[Tensor, Tensor]:
    """Merge a convolution in time with the weights (n_out, n_filters, n_chans) that follow it."""
    with full_precision(spatial):
        return spatial.mT @ temporal.weight.flatten(1), spatial.sum(2) @ temporal.bias


def dropout(layer: nn.Dropout, x: Tensor) -> Tensor:
    """Apply `layer`, cutting each 64-bit random number into several: a CPU draws them slowly."""
    if not layer.training or layer.p in (0, 1) or x.device.type != "cpu":
        return layer(x)
    return x * dropout_factors(x.shape, layer.p, x.dtype)


def dropout_factors(shape: tuple[int, ...], p: float, dtype: torch.dtype) -> Tensor:
    """Return 0 with probability `p`, and otherwise ``1 / (1 - p)``."""
    piece = torch.int8 if (p * 256).is_integer() else torch.int32
    bits, size = torch.iinfo(piece).bits, math.prod(shape)
    words = torch.empty(-(-size * bits // 64), dtype=torch.int64).random_(-(2**63), None)
    draws = words.view(piece)[:size].view(shape).to(dtype)
    return draws.ge_((p - 0.5) * 2**bits).mul_(1 / (1 - p))
