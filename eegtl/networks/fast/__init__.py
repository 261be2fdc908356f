"""braindecode's EEGNet, ShallowFBCSPNet and Deep4Net in a cheaper order of operations.

Each network has a module of functions that read the stock model's parameters and keep no
state of their own. They are written in the operations of `plain`, which `fused` compiles.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from eegtl.networks.fast import deep, eegnet, shallow, single
from eegtl.networks.fast.layers import Model
from eegtl.networks.fast.plain import Plain


class FastPath(NamedTuple):
    """One network's functions, each described where it is defined."""

    uncovered: Callable[[Model], list[str]]
    features: Callable[..., Tensor]
    summarise: Callable[[Model, Tensor], tuple[Tensor, ...]] = lambda model, X: ()
    one_trial: Callable[[Model, Tensor], Tensor | None] = lambda model, X: None
    allows_autocast: bool = True


FAST_PATHS = {
    # There is no bfloat16 FFT.
    "EEGNet": FastPath(
        eegnet.uncovered, eegnet.features, eegnet.summarise, single.features, allows_autocast=False
    ),
    "ShallowFBCSPNet": FastPath(shallow.uncovered, shallow.features),
    "Deep4Net": FastPath(deep.uncovered, deep.features),
}


def operations(X: Tensor, compiled: bool) -> Plain:
    """Return the operations for a batch: the kernels, if they are wanted and apply."""
    applies = X.is_cpu and X.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if not (compiled and applies and len(X) and _may_compile()):
        return Plain()
    from eegtl.networks.fast.fused import Fused

    return Fused(len(X))


def load_kernels() -> None:
    """Compile the kernels now, or read them from their cache, so that forked workers share them."""
    if _may_compile():
        from eegtl.networks.fast import kernels

        for each in vars(kernels).values():
            if isinstance(each, kernels.Kernel):
                _ = each.compiled


def _may_compile() -> bool:
    from numba import config

    return not vars(config)["DISABLE_JIT"]
