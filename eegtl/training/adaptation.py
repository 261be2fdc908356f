"""Adapting a network to unlabelled trials."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.optim.adam import adam

from eegtl.networks.network import Network
from eegtl.training.batch_norm import with_momentum


@dataclass(eq=False)
class AdamState:
    """Adam's moments as plain tensors, which a decoder can store in mid-stream."""

    first: list[Tensor]
    second: list[Tensor]
    steps: list[Tensor]

    @classmethod
    def start(cls, network: Network) -> Self:
        parameters = _trainable(network)
        return cls(
            first=[torch.zeros_like(parameter) for parameter in parameters],
            second=[torch.zeros_like(parameter) for parameter in parameters],
            steps=[torch.zeros(()) for _ in parameters],
        )

    def step(self, network: Network, loss: Tensor, learning_rate: float) -> None:
        parameters = _trainable(network)
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        with torch.no_grad():
            adam(
                parameters,
                list(gradients),
                self.first,
                self.second,
                [],
                self.steps,
                foreach=True,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=learning_rate,
                weight_decay=0.0,
                eps=1e-8,
                maximize=False,
            )


def _trainable(network: Network) -> list[Tensor]:
    return [parameter for parameter in network.parameters() if parameter.requires_grad]


@contextmanager
def training_mode(network: Network, seed: int, momentum: float | None = None) -> Iterator[None]:
    """Batch statistics and dropout, the latter from a random stream of its own."""
    with torch.random.fork_rng([]), torch.enable_grad(), with_momentum(network, momentum):
        torch.default_generator.manual_seed(seed)
        network.train()
        try:
            yield
        finally:
            network.eval()


def information_loss(logits: Tensor, temperature: float) -> Tensor:
    """T-TIME's loss: each answer should be sure, and all of them together diverse."""
    log_p = (logits / temperature).log_softmax(dim=1)
    mean_p = log_p.exp().mean(dim=0)
    return _entropy(log_p).mean() + (mean_p * mean_p.clamp(min=1e-12).log()).sum()


def _entropy(log_p: Tensor) -> Tensor:
    return -(log_p.exp() * log_p).sum(dim=1)
