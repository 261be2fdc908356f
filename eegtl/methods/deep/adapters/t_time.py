"""Test-time information maximisation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_count, check_number
from eegtl.methods.base import Access
from eegtl.methods.deep.adapters.base import Adapter
from eegtl.methods.deep.shared import SharedNetwork

if TYPE_CHECKING:
    from torch import Tensor

    from eegtl.networks.network import Network


@dataclass(kw_only=True, eq=False)
class TTimeAdapter(Adapter):
    """Answer a trial, then take one Adam step toward sure and diverse answers.

    With ``p_i = softmax(logits_i / temperature)`` for the window's trials and the entropy H,

        loss = mean_i H(p_i) - H(mean_i p_i)

    The second term assumes balanced classes.

    Parameters
    ----------
    window : int
        Each step learns from this many of the latest trials.
    learning_rate : float
        A tenth of the paper's by default.
    temperature : float
    momentum : float or None
        Of the batch norms while they adapt; None keeps the model's own. EEGNet's 0.01 would leave
        statistics that describe earlier weights.

    References
    ----------
    Li et al. (2024). T-TIME: Test-time information maximization ensemble for plug-and-play BCIs.
    """

    window: int = 8
    learning_rate: float = 1e-4
    temperature: float = 2.0
    momentum: float | None = 0.1
    target_access = Access.STREAM_UNLABELLED
    stored_fields = ("optimizer_", "n_steps_")

    def __post_init__(self) -> None:
        check_count("window", self.window, minimum=2)
        check_number("learning_rate", self.learning_rate, zero=True)
        check_number("temperature", self.temperature)
        if self.momentum is not None:
            check_number("momentum", self.momentum, zero=True)
            if self.momentum > 1:
                raise EegtlError(f"momentum must be at most 1, not {self.momentum}.")

    def calibrate(self, network: Network, trials: Trials) -> None:
        from eegtl.training.adaptation import AdamState

        self.optimizer_ = AdamState.start(network)
        self.n_steps_ = 0

    def update(self, network: Network, X: Tensor) -> None:
        from eegtl.training.adaptation import information_loss, training_mode

        if len(X) < self.window:
            return
        self.n_steps_ += 1
        seed = 1_000_003 * self.seed_ + self.n_steps_
        with training_mode(network, seed, self.momentum):
            loss = information_loss(network.infer(X), self.temperature)
            self.optimizer_.step(network, loss, self.learning_rate)


@dataclass(kw_only=True, eq=False)
class TTime(SharedNetwork):
    """Running EA and a `TTimeAdapter` with these settings."""

    reference: str = "running"
    window: int = 8
    learning_rate: float = 1e-4
    temperature: float = 2.0
    momentum: float | None = 0.1
    takes_adapter = False
    stored_fields = ("optimizers_", "n_steps_")  # of older decoders
    added_fields: ClassVar[dict[str, Any]] = {"momentum": None}
    revision = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reference != "running":
            raise EegtlError("TTime needs reference=running.")

    def chosen_adapter(self) -> Adapter:
        return TTimeAdapter(
            window=self.window,
            learning_rate=self.learning_rate,
            temperature=self.temperature,
            momentum=self.momentum,
        )

    def check_restored(self) -> None:
        super().check_restored()
        if optimizers := vars(self).pop("optimizers_", None):
            n_steps = vars(self).pop("n_steps_")
            for adapter, optimizer in zip(self.adapters_, optimizers, strict=True):
                vars(adapter).update(optimizer_=optimizer, n_steps_=n_steps)
