"""Some of braindecode's networks in a cheaper order of operations.

Each network has functions that read the stock model's parameters and keep no
state of their own. They are written in the operations of `plain`, which `fused` compiles.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from eegtl.networks.fast import deep, eegnet, front_ends, shallow, single
from eegtl.networks.fast.layers import Model
from eegtl.networks.fast.plain import Plain
from eegtl.startup import only_decodes

_FEWEST_FOR_KERNELS = 8  # raw trials; fewer leave most of the kernels' lanes idle


class FastPath(NamedTuple):
    """One network's functions, each described where it is defined.

    `features` gives the last layer's input, or else the output of the layer named `front_end`.
    """

    uncovered: Callable[[Model], list[str]]
    features: Callable[..., Tensor]
    summarise: Callable[[Model, Tensor], tuple[Tensor, ...]] = lambda model, X: ()
    one_trial: Callable[[Model, Tensor], Tensor | None] = lambda model, X: None
    allows_autocast: bool = True
    front_end: str | None = None


FAST_PATHS = {
    # There is no bfloat16 FFT.
    "EEGNet": FastPath(
        eegnet.uncovered, eegnet.features, eegnet.summarise, single.features, allows_autocast=False
    ),
    "ShallowFBCSPNet": FastPath(shallow.uncovered, shallow.features),
    "Deep4Net": FastPath(deep.uncovered, deep.features),
    "EEGConformer": FastPath(
        front_ends.conformer_uncovered, front_ends.conformer, front_end="patch_embedding"
    ),
    "EEGTCNet": FastPath(
        front_ends.eegtcnet_uncovered,
        front_ends.eegtcnet,
        front_ends.eegtcnet_summary,
        allows_autocast=False,
        front_end="eegnet_tc",
    ),
    "ATCNet": FastPath(
        lambda model: [],
        front_ends.atcnet,
        front_ends.atcnet_summary,
        allows_autocast=False,
        front_end="conv_block",
    ),
    "CTNet": FastPath(
        front_ends.ctnet_uncovered,
        front_ends.ctnet,
        front_ends.ctnet_summary,
        allows_autocast=False,
        front_end="cnn",
    ),
}


def operations(X: Tensor, compiled: bool) -> Plain:
    """Return the operations for a batch: the kernels, if they are wanted and apply."""
    applies = X.is_cpu and X.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if not (compiled and applies and len(X) and _may_compile()):
        return Plain()
    from eegtl.networks.fast.fused import Fused

    return Fused(len(X))


def infers_on_kernels(X: Tensor) -> bool:
    """Whether the kernels are wanted for these raw trials. One session would not repay loading."""
    return len(X) >= _FEWEST_FOR_KERNELS and not only_decodes()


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
