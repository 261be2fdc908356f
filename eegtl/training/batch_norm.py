"""Batch norm's running statistics: how fast they follow, and whose they are.

In training mode, each batch moves them by

    running <- (1 - momentum) * running + momentum * batch
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import ceil
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.optim.swa_utils import update_bn

if TYPE_CHECKING:
    from eegtl.networks.network import Network


def batch_norms(network: nn.Module) -> list[_BatchNorm]:
    """Return the network's batch norms, in the order in which they were added."""
    return [layer for layer in network.modules() if isinstance(layer, _BatchNorm)]


@contextmanager
def with_momentum(network: nn.Module, momentum: float | None) -> Iterator[None]:
    """Give the batch norms this momentum for a while; None leaves them their own."""
    momenta = {} if momentum is None else dict.fromkeys(batch_norms(network), momentum)
    with _momenta(momenta):
        yield


@contextmanager
def fresh_statistics(network: nn.Module, n_steps: float) -> Iterator[None]:
    """Let batch norm remember no more than about 1% of a training of `n_steps`.

    EEGNet's momentum of 0.01 suits tens of thousands of steps. In a short training it leaves
    running statistics that describe earlier weights.
    """
    momenta = {}
    for layer in batch_norms(network):
        if layer.momentum is not None:
            momenta[layer] = max(layer.momentum, min(0.5, 100 / n_steps))
    with _momenta(momenta):
        yield


def adopt_statistics(network: Network, X: Tensor) -> Tensor:
    """Replace the statistics by those of the batch `X`, and return its logits under them."""
    layers = batch_norms(network)
    for layer in layers:
        layer.train()
    try:
        with torch.no_grad(), with_momentum(network, 1.0):
            return network.infer(X)
    finally:
        for layer in layers:
            layer.eval()


def measure_statistics(module: nn.Module, sessions: Sequence[Tensor], batch_size: int) -> None:
    """Replace the statistics by their mean over the sessions' batches, for data of any size."""
    batches: list[Tensor] = []
    for X in sessions:
        # Of equal size, since each batch counts alike.
        batches += X.tensor_split(ceil(len(X) / batch_size))
    update_bn(batches, module)


@contextmanager
def _momenta(momenta: Mapping[_BatchNorm, float]) -> Iterator[None]:
    own = {layer: layer.momentum for layer in momenta}
    for layer, momentum in momenta.items():
        layer.momentum = momentum
    try:
        yield
    finally:
        for layer in own:
            layer.momentum = own[layer]
