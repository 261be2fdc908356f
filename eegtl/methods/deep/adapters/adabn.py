"""Adaptive batch normalisation."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_count
from eegtl.methods.base import Access
from eegtl.methods.deep.adapters.base import Adapter
from eegtl.methods.deep.shared import SharedNetwork
from eegtl.progress import say_once

if TYPE_CHECKING:
    from torch import Tensor

    from eegtl.networks.network import Network


@dataclass(kw_only=True, eq=False)
class AdaBNAdapter(Adapter):
    """Batch norm takes its statistics from the target's latest trials.

    Each layer computes ``gamma * (x - mean) / sqrt(variance + eps) + beta`` with the sources'
    gamma and beta, and with the mean and variance of the window.

    Parameters
    ----------
    window : int
    minimum : int
        Until there are this many trials, the sources' statistics stay.

    References
    ----------
    Li et al. (2018). Adaptive batch normalization for practical domain adaptation.
    """

    window: int = 64
    minimum: int = 8
    target_access = Access.STREAM_UNLABELLED

    def __post_init__(self) -> None:
        check_count("window", self.window, minimum=2)

    def calibrate(self, network: Network, trials: Trials) -> None:
        from eegtl.training.batch_norm import batch_norms

        if not batch_norms(network):
            say_once(f"{network.spec.name} has no batch norm to adapt.", logging.WARNING)

    def logits(self, network: Network, X: Tensor) -> Tensor:
        from eegtl.training.batch_norm import adopt_statistics

        fewest = min(max(self.minimum, 2), self.window)
        if len(X) < fewest:
            return super().logits(network, X)
        return adopt_statistics(network, X)


@dataclass(kw_only=True, eq=False)
class AdaptiveBatchNorm(SharedNetwork):
    """Running EA and an `AdaBNAdapter` with these settings."""

    reference: str = "running"
    window: int = 64
    minimum: int = 8
    takes_adapter = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reference != "running":
            raise EegtlError("AdaptiveBatchNorm needs reference=running.")

    def chosen_adapter(self) -> Adapter:
        return AdaBNAdapter(window=self.window, minimum=self.minimum)
