"""Fine-tuning of the whole network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from eegtl.data.trials import Trials
from eegtl.errors import check_choice, check_count, check_number
from eegtl.methods.base import Access
from eegtl.methods.deep.adapters.base import Adapter
from eegtl.networks.tensors import as_tensor

if TYPE_CHECKING:
    from eegtl.networks.network import Network

_MOMENTUM = 0.1  # EEGNet's own 0.01 would leave statistics that describe earlier weights


@dataclass(kw_only=True, eq=False)
class FineTuneAdapter(Adapter):
    """Train every layer on the target's labelled calibration, and keep a share of the change.

    Adam takes the weights from `start` to `tuned`. With n calibration trials, the network gets

        start + n / (n + prior_trials) * (tuned - start)

    So a few labels move it little, and none leave it as it is. The classes count equally, and one
    that the calibration lacks is left out of the loss.

    Parameters
    ----------
    learning_rate : float
    steps : int
        Each learns from `batch_size` trials, drawn at random.
    batch_size : int
    batch_norm : "target" or "frozen"
        Learn the calibration's statistics along with the weights, or keep the sources'.
    prior_trials : float
        How many of the target's trials the sources' weights are worth. 0 keeps the whole change.

    References
    ----------
    Wortsman et al. (2022). Robust fine-tuning of zero-shot models. They mix with a fixed share.
    """

    learning_rate: float = 4e-3
    steps: int = 100
    batch_size: int = 32
    batch_norm: str = "target"
    prior_trials: float = 48
    target_access = Access.CALIBRATION_LABELLED

    def __post_init__(self) -> None:
        check_number("learning_rate", self.learning_rate, zero=True)
        check_count("steps", self.steps)
        check_count("batch_size", self.batch_size, minimum=2)
        check_choice("batch_norm", self.batch_norm, ("frozen", "target"))
        check_number("prior_trials", self.prior_trials, zero=True)

    def calibrate(self, network: Network, trials: Trials) -> None:
        if len(set(trials.labels)) < 2:
            return  # there is nothing to tell apart
        start = {name: tensor.clone() for name, tensor in network.state_dict().items()}
        self._train(network, trials)
        share = len(trials) / (len(trials) + self.prior_trials)
        for name, tuned in network.state_dict().items():
            if tuned.is_floating_point():
                tuned.copy_(start[name].lerp(tuned, share))

    def _train(self, network: Network, trials: Trials) -> None:
        import torch
        from torch.nn.functional import cross_entropy

        from eegtl.training.adaptation import AdamState, training_mode
        from eegtl.training.batch_norm import batch_norms

        present, y, counts = torch.tensor(trials.labels).unique(
            return_inverse=True, return_counts=True
        )
        prepared = network.prepare(as_tensor(trials.X))
        optimizer = AdamState.start(network)
        with training_mode(network, self.seed_, _MOMENTUM):
            if self.batch_norm == "frozen":
                for layer in batch_norms(network):
                    layer.eval()
            for _ in range(self.steps):
                batch = torch.randperm(len(y))[: self.batch_size]
                logits = network(*(tensor[batch] for tensor in prepared))
                loss = cross_entropy(logits[:, present], y[batch], weight=1 / counts)
                optimizer.step(network, loss, self.learning_rate)
