"""Between arrays and any torch module: inference in batches, and weights that can be stored.

Importing this loads no torch.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from eegtl.arrays import FloatArray

if TYPE_CHECKING:
    from torch import Tensor, nn

M = TypeVar("M", bound="nn.Module")


def as_tensor(X: FloatArray) -> Tensor:
    """Return a float32 tensor, which shares the array's memory where it can."""
    import torch

    return torch.from_numpy(np.require(X, np.float32, ["C", "W"]))


def in_batches(function: Callable[[Tensor], Tensor], X: FloatArray, size: int = 128) -> FloatArray:
    """Apply a network, or a part of one, to any number of trials, without gradients."""
    import torch

    with torch.no_grad():
        batches = (as_tensor(X[start : start + size]) for start in range(0, len(X), size))
        return np.concatenate([function(batch).numpy() for batch in batches])


def weights_of(module: nn.Module) -> dict[str, FloatArray]:
    """Return a copy of the module's state dict, as arrays."""
    return {
        name: np.array(each.cpu().numpy(), order="C") for name, each in module.state_dict().items()
    }


def seeded(build: Callable[[], M], seed: int) -> M:
    """Build a module with this seed's initial weights, leaving the caller's random stream."""
    import torch

    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        return build()


def with_weights(build: Callable[[], M], weights: Mapping[str, Any], keep_types: bool = False) -> M:
    """Build a module and give it stored weights. The caller's random stream stays as it is."""
    import torch

    with torch.random.fork_rng([]):
        module = build()
    state = {name: torch.tensor(np.asarray(each)) for name, each in weights.items()}
    module.load_state_dict(state, assign=keep_types)
    return module.eval()
