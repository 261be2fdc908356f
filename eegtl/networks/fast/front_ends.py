"""The convolutions with which EEGTCNet, ATCNet, CTNet and EEGConformer begin.

Each function returns what one layer of the stock model would. The model's own forward pass does
the rest, and its own dropout layers draw the masks.
"""

import math
from collections.abc import Callable

from torch import Tensor, nn

from eegtl.networks.fast import temporal
from eegtl.networks.fast.layers import Model, merged_filters
from eegtl.networks.fast.plain import Plain


def with_front_end(model: Model, name: str, compute: Callable[[], Tensor]) -> nn.Module:
    """Return a twin of `model` that shares its layers, and calls `compute` for the one named."""
    twin = object.__new__(type(model))
    vars(twin).update(vars(model))
    twin._modules = model._modules | {name: _StandIn(getattr(model, name), compute)}
    return twin


class _StandIn(nn.Module):
    def __init__(self, stock: nn.Module, compute: Callable[[], Tensor]) -> None:
        super().__init__()
        self.stock = stock  # where the model looks for its batch norms
        self.compute = compute

    def forward(self, _: Tensor) -> Tensor:
        return self.compute()


def eegtcnet_uncovered(model: Model) -> list[str]:
    return _unless_elu(model.eegnet_tc.activation, "activation")


def eegtcnet_summary(model: Model, X: Tensor) -> tuple[Tensor, ...]:
    return temporal.summarise(X, model.kern_length)


def eegtcnet(model: Model, ops: Plain, X: Tensor, *summary: Tensor) -> Tensor:
    """`eegnet_tc`. Unlike EEGNet it has an ELU before the spatial filter, which so comes second."""
    block = model.eegnet_tc
    taps = block.conv1.weight.flatten(1)
    scale, shift = temporal.norm_as_affine(taps, block.bn1, X, summary)
    spatial = block.depthwise_conv.weight.flatten(1)
    y = ops.filter_elu_mix(ops.signal(X), taps * scale[:, None], shift, spatial)
    x = ops.norm_elu_mean(y, None, block.bn2, _length(block.pool1))

    y = ops.filter(_dropped(ops, x, block.drop1), block.separable_conv_depthwise.weight.flatten(1))
    y = ops.mix(y, block.separable_conv_pointwise.weight.flatten(1))
    x = ops.norm_elu_mean(y, None, block.bn3, _length(block.pool2))
    return block.drop2(ops.trials(x).unsqueeze(3))


def atcnet_summary(model: Model, X: Tensor) -> tuple[Tensor, ...]:
    return temporal.summarise(X, _odd(_length(model.conv_block.conv1)))


def atcnet(model: Model, ops: Plain, X: Tensor, *summary: Tensor) -> Tensor:
    """`conv_block`."""
    *layers, drop = model.conv_block.children()
    return drop(_two_blocks(layers, ops, X, summary).unsqueeze(3))


def ctnet_uncovered(model: Model) -> list[str]:
    return _unless_elu(model.cnn.eegnet_module[4], "activation_patch")


def ctnet_summary(model: Model, X: Tensor) -> tuple[Tensor, ...]:
    return temporal.summarise(X, _odd(model.kernel_size))


def ctnet(model: Model, ops: Plain, X: Tensor, *summary: Tensor) -> Tensor:
    """`cnn`."""
    *layers, drop = model.cnn.eegnet_module
    return model.cnn.projection(drop(_two_blocks(layers, ops, X, summary).unsqueeze(2)))


def conformer_uncovered(model: Model) -> list[str]:
    return _unless_elu(model.patch_embedding.shallownet[3], "activation")


def conformer(model: Model, ops: Plain, X: Tensor) -> Tensor:
    """`patch_embedding`, which is ShallowNet's with an ELU for the square."""
    conv_time, conv_space, norm, _, pool, drop = model.patch_embedding.shallownet
    kernel, bias = merged_filters(conv_time, conv_space.weight.squeeze(3))
    y = ops.convolve(ops.signal(X), kernel)
    x = ops.norm_elu_mean(y, bias + conv_space.bias, norm, _length(pool), pool.stride[1])
    return model.patch_embedding.projection(drop(ops.trials(x).unsqueeze(2)))


def _two_blocks(layers: list[Model], ops: Plain, X: Tensor, summary: tuple[Tensor, ...]) -> Tensor:
    """EEGNet's blocks with "same" padding, the second one with a full convolution."""
    conv_time, norm_time, conv_space, norm_1, _, pool_1, drop, conv, norm_2, _, pool_2 = layers
    # For an even filter, "same" pads one sample less on the left. A first tap of zero does that.
    taps = conv_time.weight.flatten(1)
    taps = nn.functional.pad(taps, (_odd(taps.shape[1]) - taps.shape[1], 0))
    y, offset = temporal.filter_norm_mix(ops, X, taps, norm_time, conv_space, summary)
    x = ops.trials(ops.norm_elu_mean(y, offset, norm_1, _length(pool_1)))

    x = drop(x.unsqueeze(3)).squeeze(3)
    n_taps = _length(conv)
    padded = nn.functional.pad(x, ((n_taps - 1) // 2, n_taps // 2))
    y = ops.convolve(ops.signal(padded), conv.weight.flatten(2))
    return ops.trials(ops.norm_elu_mean(y, None, norm_2, _length(pool_2)))


def _dropped(ops: Plain, x: Tensor, drop: nn.Dropout) -> Tensor:
    return ops.signal(drop(ops.trials(x)))


def _length(layer: Model) -> int:
    """The samples that a convolution or a pool spans, whichever axis is its time."""
    return math.prod(layer.kernel_size)


def _odd(n_taps: int) -> int:
    return n_taps + 1 - n_taps % 2


def _unless_elu(activation: nn.Module, option: str) -> list[str]:
    return [] if type(activation) is nn.ELU else [option]
