"""Networks that adapt to the target's unlabelled trials: as they arrive, or all at once."""

import copy
import logging
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, ClassVar

import numpy as np
from scipy.special import softmax

from eegtl.alignment.signal import align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_count, check_number
from eegtl.methods.deep.shared import SharedNetwork, mean_probabilities
from eegtl.networks.tensors import as_tensor
from eegtl.progress import say_once
from eegtl.training.workspace import Workspace

_MCC_EPOCHS = 100


@dataclass(kw_only=True, eq=False)
class StreamAdaptation(SharedNetwork):
    """Running EA, with the last `window` trials at hand and copies of the networks to change."""

    reference: str = "running"
    window: int = 8
    stored_fields: ClassVar[tuple[str, ...]] = ("recent_", "adapted_")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("window", self.window, minimum=2)
        if self.reference != "running":
            raise EegtlError(f"{type(self).__name__} needs reference=running.")

    def calibrate(self, trials: Trials) -> None:
        super().calibrate(trials)
        self.recent_ = np.array(trials.X[-self.window :])
        self.adapted_ = copy.deepcopy(self.networks_)

    def predict_proba(self, trials: Trials) -> FloatArray:
        return np.stack([self._take_in(trial) for trial in trials.X[:, None]])

    def _take_in(self, trial: FloatArray) -> FloatArray:
        self.recent_ = np.concatenate([self.recent_[1 - self.window :], trial])
        return self.decide(self.running_.update(trial).transform(self.recent_))

    @abstractmethod
    def decide(self, recent: FloatArray) -> FloatArray:
        """Return the probabilities of the last of these freshly aligned trials, and adapt."""


@dataclass(kw_only=True, eq=False)
class AdaptiveBatchNorm(StreamAdaptation):
    """Batch norm takes its statistics from the target's last `window` trials (Li et al. 2018).

    Parameters
    ----------
    window : int
    minimum : int
        Until there are this many trials, the sources' statistics stay.
    """

    window: int = 64
    minimum: int = 8

    def calibrate(self, trials: Trials) -> None:
        from eegtl.training.batch_norm import batch_norms

        super().calibrate(trials)
        if not batch_norms(self.networks_[0]):
            say_once(f"{self.model_name} has no batch norm to adapt.", logging.WARNING)

    def decide(self, recent: FloatArray) -> FloatArray:
        from eegtl.training.batch_norm import adopt_statistics

        if len(recent) < min(max(self.minimum, 2), self.window):
            return mean_probabilities(self.adapted_, recent[-1:])[0]
        logits = [adopt_statistics(net, as_tensor(recent))[-1].numpy() for net in self.adapted_]
        return softmax(np.array(logits, dtype=np.float64), axis=1).mean(axis=0)


@dataclass(kw_only=True, eq=False)
class TTime(StreamAdaptation):
    """Predict, then take one Adam step toward sure and diverse answers (Li et al. 2024).

    The diversity term assumes balanced classes.

    Parameters
    ----------
    window : int
        Each step learns from this many of the latest trials.
    learning_rate : float
        A tenth of the paper's by default.
    temperature : float
        Divides the logits in the loss.
    momentum : float or None
        Of the batch norms while they adapt; None keeps the model's own. EEGNet's 0.01 would leave
        statistics that describe earlier weights.
    """

    learning_rate: float = 1e-4
    temperature: float = 2.0
    momentum: float | None = 0.1
    stored_fields = ("optimizers_", "n_steps_")
    added_fields: ClassVar[dict[str, Any]] = {"momentum": None}
    revision = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("learning_rate", self.learning_rate, zero=True)
        check_number("temperature", self.temperature)
        if self.momentum is not None:
            check_number("momentum", self.momentum, zero=True)
            if self.momentum > 1:
                raise EegtlError(f"momentum must be at most 1, not {self.momentum}.")

    def calibrate(self, trials: Trials) -> None:
        from eegtl.training.adaptation import AdamState

        super().calibrate(trials[:0])
        self.optimizers_ = [AdamState.start(network) for network in self.adapted_]
        self.n_steps_ = 0
        for trial in trials.X[:, None]:
            self._take_in(trial)

    def decide(self, recent: FloatArray) -> FloatArray:
        from eegtl.training.adaptation import information_loss, training_mode

        answer = mean_probabilities(self.adapted_, recent[-1:])[0]
        if len(recent) == self.window:
            self.n_steps_ += 1
            for network, optimizer in zip(self.adapted_, self.optimizers_, strict=True):
                with training_mode(network, 1_000_003 * self.seed + self.n_steps_, self.momentum):
                    loss = information_loss(network.infer(as_tensor(recent)), self.temperature)
                    optimizer.step(network, loss, self.learning_rate)
        return answer


@dataclass(kw_only=True, eq=False)
class ClassConfusion(SharedNetwork):
    """Train with the minimum class confusion loss on all of the target's trials (Jin et al. 2020).

    As published, a fresh network learns from the sources' labels and the target's signal together,
    so each target session costs a training. `active_networks` gives the sources' shared network.

    Parameters
    ----------
    steps : int or None
        None trains from the start, for the trainer's budget but at most the published 100 epochs.
        A number continues the shared network for that many steps, which is far cheaper.
    batch_size : int
        Of the sources' trials, and again of the target's.
    source_trials : int or None
        About this many are kept, equally many per class and session; None keeps all.
    learning_rate : float or None
        None takes the trainer's.
    temperature : float
        Divides the target's logits in the loss.
    """

    reference: str = "offline"
    steps: int | None = None
    batch_size: int = 32
    source_trials: int | None = None
    learning_rate: float | None = None
    temperature: float = 2.0
    stored_fields = ("source_X_", "source_y_")
    revision = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("batch_size", self.batch_size)
        for name in ("steps", "source_trials"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.learning_rate is not None:
            check_number("learning_rate", self.learning_rate, zero=True)
        check_number("temperature", self.temperature)
        if self.reference != "offline" or self.alignment == "none":
            raise EegtlError("Minimum class confusion needs reference=offline and an alignment.")

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        super().fit(sources, workspace)
        random = np.random.default_rng(self.seed)
        n_groups = len(sources) * len(sources[0].info.classes)
        share = self.source_trials and ceil(self.source_trials / n_groups)
        X, y = [], []
        for source in sources:
            members = [np.flatnonzero(source.labels == c) for c in np.unique(source.labels)]
            kept = np.concatenate([random.permutation(each)[:share] for each in members])
            X.append(align(source.X, self.alignment, self.block)[kept])
            y.append(source.labels[kept])
        self.source_X_, self.source_y_ = np.concatenate(X), np.concatenate(y)

    def predict_proba(self, trials: Trials) -> FloatArray:
        import torch

        from eegtl.training.adaptation import minimise_confusion, untrained_like
        from eegtl.training.batch_norm import adopt_statistics

        X = self.aligned_with_calibration(trials)
        target, rate = as_tensor(X), self.learning_rate
        networks = [
            copy.deepcopy(network) if self.steps else untrained_like(network, seed)
            for network, seed in zip(self.networks_, self.seeds, strict=True)
        ]
        for network in networks:
            minimise_confusion(
                network,
                (as_tensor(self.source_X_), torch.tensor(self.source_y_, dtype=torch.int64)),
                target,
                steps=self.steps or self._joint_steps(),
                batch_size=self.batch_size,
                learning_rate=self.recipe.training.learning_rate if rate is None else rate,
                temperature=self.temperature,
                seed=self.seed,
            )
            # The target was trained under its own statistics; a few hundred trials fix them.
            adopt_statistics(network, target[:: -(-len(target) // 256)])
        return mean_probabilities(networks, X[len(X) - len(trials) :])

    def _joint_steps(self) -> int:
        per_epoch = ceil(len(self.source_y_) / self.batch_size)
        return per_epoch * min(self.recipe.training.in_epochs(per_epoch).max_epochs, _MCC_EPOCHS)
