"""Networks that learn from the sources' labels and the target's signal together."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from eegtl.alignment.signal import align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_count, check_number
from eegtl.methods.deep.shared import SharedNetwork, mean_probabilities
from eegtl.networks.tensors import as_tensor
from eegtl.training.workspace import Workspace

_MCC_EPOCHS = 100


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

    References
    ----------
    Jin et al. (2020). Minimum class confusion for versatile domain adaptation.
    """

    reference: str = "offline"
    steps: int | None = None
    batch_size: int = 32
    source_trials: int | None = None
    learning_rate: float | None = None
    temperature: float = 2.0
    takes_adapter = False
    takes_target_objective = False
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
