"""The operations of `Plain` on compiled kernels, for float32 on a CPU.

Convolutions work by overlap-save. Time is cut into overlapping blocks, and at each frequency of
a block a convolution across channels is one matrix product.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from eegtl.networks.fast import kernels
from eegtl.networks.fast.lanes import LANES
from eegtl.networks.fast.layers import (
    BatchStatistics,
    Model,
    dropout_factors,
    track,
    uses_batch_statistics,
)
from eegtl.networks.fast.plain import Plain, filtered_length
from eegtl.networks.fast.threads import threads_for

_CACHED_VALUES = 2**21  # the spectra that a convolution's backward pass works on at once


class Fused(Plain):
    """The operations for one batch, whose signals are laid out as `kernels` describes."""

    def __init__(self, n_trials: int) -> None:
        self.n_trials = n_trials
        self.used = _used_lanes(n_trials)

    def signal(self, trials: Tensor) -> Tensor:
        return _Signal.apply(trials)

    def trials(self, x: Tensor) -> Tensor:
        return _as_trials(x, self.n_trials)

    def mix(self, x: Tensor, weights: Tensor) -> Tensor:
        # In column order, because BLAS then finds the weights' gradient sooner.
        return (weights.T.contiguous().T @ x.flatten(1)).view(-1, *x.shape[1:])

    def filter(self, x: Tensor, taps: Tensor) -> Tensor:
        return _Filter.apply(x, *_filter_plan(x, taps))

    def filter_elu_mix(self, x: Tensor, taps: Tensor, shifts: Tensor, weights: Tensor) -> Tensor:
        return _FilterEluMix.apply(x, shifts, weights.contiguous(), *_filter_plan(x, taps))

    def convolve(self, x: Tensor, kernel: Tensor) -> Tensor:
        n_out, n_in, n_taps = kernel.shape
        blocks = _plan(x.shape[2] - n_taps + 1, n_taps, n_in * n_out / (n_in + n_out))
        return _Convolve.apply(x, kernel, blocks)

    def norm_elu_mean(
        self, y: Tensor, offset: Tensor | None, norm: Model, size: int, stride: int | None = None
    ) -> Tensor:
        return self._norm_pool(y, offset, norm, _mean_pool(kernels.ELU_MEAN, size, stride or size))

    def norm_elu_max(self, y: Tensor, offset: Tensor | None, norm: Model, size: int) -> Tensor:
        return self._norm_pool(y, offset, norm, _Pool(kernels.ELU_MAX, size))

    def norm_square_mean(
        self, y: Tensor, offset: Tensor | None, norm: Model, size: int, stride: int
    ) -> Tensor:
        return self._norm_pool(y, offset, norm, _mean_pool(kernels.SQUARE_MEAN, size, stride))

    def dropout(self, x: Tensor, layer: nn.Dropout) -> Tensor:
        if not layer.training or layer.p in (0, 1):
            return layer(x)
        shape = (self.n_trials, len(x), x.shape[2])
        return x * self.signal(dropout_factors(shape, layer.p, x.dtype))

    def _norm_pool(self, y: Tensor, offset: Tensor | None, norm: Model, pool: "_Pool") -> Tensor:
        offset = y.new_zeros(len(y)) if offset is None else offset
        n_values = self.n_trials * y.shape[2] if uses_batch_statistics(norm) else 0
        return _NormPool.apply(y, offset, norm.weight, norm.bias, norm, self.used, n_values, pool)


class _Pool(NamedTuple):
    kind: int
    cell: int
    window: int = 1
    stride: int = 1


def _mean_pool(kind: int, size: int, stride: int) -> _Pool:
    cell = math.gcd(size, stride)  # the longest stretch that no window splits
    return _Pool(kind, cell, size // cell, stride // cell)


class _Blocks(NamedTuple):
    """How a convolution is cut up."""

    length: int  # inputs of one block, a power of two
    n_taps: int
    n_steps: int  # outputs in all

    @property
    def step(self) -> int:
        """Outputs of one block."""
        return self.length - self.n_taps + 1

    @property
    def n_blocks(self) -> int:
        return -(-self.n_steps // self.step)


@cache
def _plan(n_steps: int, n_taps: int, n_mixed: float) -> _Blocks:
    """Return the cheapest blocks: short ones overlap more, and long ones cost more to transform.

    `n_mixed` is the number of products for each value that is transformed.
    """

    def cost(blocks: _Blocks) -> float:
        per_value = math.log2(blocks.length) + n_mixed / 2
        return blocks.length * (blocks.n_blocks * per_value + n_mixed / 2)

    shortest = max(2, (n_taps - 1).bit_length())
    return min((_Blocks(2 ** (shortest + more), n_taps, n_steps) for more in range(4)), key=cost)


def _filter_plan(x: Tensor, taps: Tensor) -> tuple[Tensor, _Blocks]:
    """Return the filters' responses, and the blocks that they are for."""
    n_taps = taps.shape[1]
    blocks = _plan(filtered_length(x.shape[2], n_taps), n_taps, n_mixed=0)
    return taps @ _tap_responses(blocks.length, n_taps).flatten(1), blocks


def _angles(length: int) -> Tensor:
    """Return the tree of angles: 2k and 2k + 1 are the halves of k, and the leaves frequencies."""
    angles = [0, math.pi / 2]
    for node in range(2, length):
        angles.append(angles[node // 2] / 2 + math.pi * (node % 2))
    return torch.tensor(angles, dtype=torch.float64)


@cache
@torch.inference_mode(False)
def _roots(length: int) -> Tensor:
    angles = _angles(length)[::2]
    return torch.stack([angles.cos(), angles.sin()], 1).float()


@cache
@torch.inference_mode(False)  # first asked for in validation, it must still serve in training
def _tap_responses(length: int, n_taps: int) -> Tensor:
    """Return each tap's response, shape (n_taps, 2, n_frequencies), with the inverse's scale."""
    angles = -torch.outer(torch.arange(n_taps), _angles(length)[length // 2 :])
    return (torch.stack([angles.cos(), angles.sin()], 1) * (2 / length)).float()


@cache
@torch.inference_mode(False)
def _used_lanes(n_trials: int) -> Tensor:
    """Return 1 for each lane that holds a trial and 0 for the rest, shape (n_groups, LANES)."""
    return (torch.arange(n_trials + -n_trials % LANES) < n_trials).view(-1, LANES).float()


def _new(*shape: int) -> Tensor:
    return torch.empty(*shape, LANES, dtype=torch.float32)


def _as_trials(x: Tensor, n_trials: int) -> Tensor:
    return x.permute(1, 3, 0, 2).contiguous().flatten(0, 1)[:n_trials]


class _Signal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, trials: Tensor) -> Tensor:
        ctx.n_trials, n_channels, n_times = trials.shape
        x = _new(n_channels, -(-ctx.n_trials // LANES), n_times)
        kernels.to_lanes.on(threads_for(x.numel()), trials.contiguous(), x)
        return x

    @staticmethod
    def backward(ctx: Any, by_x: Tensor) -> Tensor:
        return _as_trials(by_x, ctx.n_trials)


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, responses: Tensor, blocks: _Blocks) -> Tensor:
        spectra = _new(len(x), x.shape[1] * blocks.n_blocks, blocks.length)
        y = _new(*x.shape[:2], blocks.n_steps)
        ctx.n_threads = threads_for(x.numel())
        scratch = _new(ctx.n_threads, blocks.length)
        ctx.cutting = _roots(blocks.length), blocks.step, blocks.n_taps // 2, scratch
        kernels.filter_forward.on(ctx.n_threads, x, responses, *ctx.cutting, spectra, y)
        ctx.save_for_backward(spectra, responses)
        ctx.shape = x.shape[:3]
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_y: Tensor) -> tuple[Tensor | None, ...]:
        spectra, responses = ctx.saved_tensors
        by_x, by_responses = _new(*ctx.shape), _new(*responses.shape).zero_()
        kernels.filter_backward.on(
            ctx.n_threads, by_y.contiguous(), spectra, responses, *ctx.cutting, by_responses, by_x
        )
        return by_x, by_responses.sum(2), None


class _FilterEluMix(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, shifts: Tensor, weights: Tensor, responses: Tensor, blocks: _Blocks
    ) -> Tensor:
        inputs = x, responses, shifts, weights
        y = _new(len(weights), x.shape[1], blocks.n_steps).zero_()
        ctx.n_threads = min(threads_for(x.numel() * len(responses)), len(responses))
        scratch = _new(ctx.n_threads, 4, blocks.length)
        ctx.cutting = _roots(blocks.length), blocks.step, blocks.n_taps // 2, scratch
        kernels.filter_elu_mix_forward.on(ctx.n_threads, *inputs, *ctx.cutting, y)
        ctx.save_for_backward(*inputs)
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_y: Tensor) -> tuple[Tensor | None, ...]:
        x, *parameters = ctx.saved_tensors
        by_x = _new(len(x) if ctx.needs_input_grad[0] else 0, *x.shape[1:3]).zero_()
        by_lane = [_new(*each.shape).zero_() for each in parameters]
        n_threads = 1 if len(by_x) else ctx.n_threads
        kernels.filter_elu_mix_backward.on(
            n_threads, by_y.contiguous(), x, *parameters, *ctx.cutting, *by_lane, by_x
        )
        by_responses, by_shifts, by_weights = (each.sum(-1) for each in by_lane)
        return by_x if len(by_x) else None, by_shifts, by_weights, by_responses, None


def _responses(kernel: Tensor, length: int, sign: int) -> Tensor:
    """Return the `responses` of `convolve`, or with a `sign` of -1 their conjugates."""
    cos, sin = _tap_responses(length, kernel.shape[2]).permute(1, 2, 0)
    factors = torch.stack([cos, sign * sin], 1).flatten(0, 1)
    return torch.bmm(factors.expand(len(kernel), -1, -1), kernel.mT.contiguous())


def _convolve(
    x: Tensor, responses: Tensor, cuts: tuple[int, ...], rows: range, y: Tensor
) -> Tensor:
    """Fill these rows of `y`, and return their spectra in `x`."""
    length = responses.shape[1]
    spectra = _new(length // 2, len(rows), 2 * len(x))
    n_threads = threads_for(spectra.numel())
    cutting = _roots(length), cuts, rows.start, _new(n_threads, 2, length)
    kernels.convolve.on(n_threads, x, responses, *cutting, spectra, y)
    return spectra


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, kernel: Tensor, blocks: _Blocks) -> Tensor:
        n_rows = x.shape[1] * blocks.n_blocks
        n_chunks = -(-n_rows * LANES * blocks.length * (len(x) + len(kernel)) // _CACHED_VALUES)
        size = -(-n_rows // n_chunks)
        ctx.chunks = [range(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
        ctx.blocks, ctx.shape = blocks, x.shape[1:3]
        y = _new(len(kernel), x.shape[1], blocks.n_steps)
        cuts = blocks.n_blocks, blocks.step, blocks.length, blocks.step
        responses = _responses(kernel, blocks.length, 1)
        ctx.save_for_backward(
            kernel, *(_convolve(x, responses, cuts, rows, y) for rows in ctx.chunks)
        )
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_y: Tensor) -> tuple[Tensor | None, ...]:
        (kernel, *kept), blocks, by_y = ctx.saved_tensors, ctx.blocks, by_y.contiguous()
        n_out, n_in, n_taps = kernel.shape
        by_x = _new(n_in if ctx.needs_input_grad[0] else 0, *ctx.shape)
        cuts = blocks.n_blocks, blocks.step, blocks.step, blocks.length
        responses = _responses(kernel.transpose(0, 1)[: len(by_x)], blocks.length, -1)
        factors = _tap_responses(blocks.length, n_taps).mT.flatten(1)
        by_responses = by_y.new_empty(blocks.length, n_out, n_in)
        by_taps = by_y.new_zeros(n_taps, n_out * n_in)
        for rows, spectra in zip(ctx.chunks, kept, strict=True):
            by_products = _convolve(by_y, responses, cuts, rows, by_x)
            n_threads = threads_for(spectra.numel())
            kernels.response_gradient.on(n_threads, by_products, spectra, by_responses)
            by_taps.addmm_(factors, by_responses.flatten(1))
        return by_x if len(by_x) else None, by_taps.T.view_as(kernel), None


class _NormPool(torch.autograd.Function):
    """Standardises by the batch's `n_values` values, or by the running statistics if that is 0."""

    @staticmethod
    def forward(
        ctx: Any,
        y: Tensor,
        offset: Tensor,
        gain: Tensor,
        bias: Tensor,
        norm: Model,
        used: Tensor,
        n_values: int,
        pool: _Pool,
    ) -> Tensor:
        if n_values:
            moments = y.new_empty(2, len(y))
        else:
            moments = torch.stack([norm.running_mean - offset, norm.running_var])
        n_cells = y.shape[2] // pool.cell
        pooled = _new(*y.shape[:2], (n_cells - pool.window) // pool.stride + 1)
        ctx.n_threads = threads_for(y.numel())
        ctx.settings = float(norm.eps), tuple(pool), _new(ctx.n_threads, n_cells), moments
        kernels.norm_pool_forward.on(
            ctx.n_threads, y, used, n_values, gain, bias, *ctx.settings, pooled
        )
        if n_values:
            track(norm, BatchStatistics(moments[0] + offset, moments[1], n_values))
        ctx.save_for_backward(y, used, gain, bias)
        ctx.n_values = n_values
        return pooled

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_pooled: Tensor) -> tuple[Tensor | None, ...]:
        y, used, gain, bias = ctx.saved_tensors
        by_y, by_affine = torch.empty_like(y), y.new_empty(2, len(y))
        kernels.norm_pool_backward.on(
            ctx.n_threads,
            by_pooled.contiguous(),
            y,
            used,
            ctx.n_values,
            gain,
            bias,
            *ctx.settings,
            by_affine,
            by_y,
        )
        by_gain, by_bias = by_affine
        eps, *_, (_, variance) = ctx.settings
        # The batch's mean cancels the offset.
        by_offset = 0 * by_bias if ctx.n_values else by_bias * gain * (variance + eps).rsqrt()
        return by_y, by_offset, by_gain, by_bias, None, None, None, None
