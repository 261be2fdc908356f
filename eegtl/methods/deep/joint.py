"""Networks that learn from the sources' labels and the target's signal together."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from eegtl.alignment.signal import align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_count, check_number
from eegtl.methods.deep.shared import SharedNetwork, mean_probabilities
from eegtl.networks.tensors import as_tensor, seeded, weights_of
from eegtl.training.settings import TrainingSettings
from eegtl.training.workspace import Workspace

if TYPE_CHECKING:
    from eegtl.networks.network import Network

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
        if self.recipe.train != "all":
            raise EegtlError("Minimum class confusion trains every layer: set model.train=all.")
        if not self.steps and (self.recipe.weights or self.recipe.input):
            raise EegtlError(
                "Without `steps`, minimum class confusion starts from noise. Set "
                "pipeline.ea_mcc.steps to go on from the shared network, or use "
                "trainer.objective._target_=eegtl.MCC."
            )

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
        self._origin = list(sources), replace(workspace, kind="joint")

    def predict_proba(self, trials: Trials) -> FloatArray:
        from eegtl.networks.network import Network
        from eegtl.training.batch_norm import adopt_statistics

        X = self.aligned_with_calibration(trials)
        networks = []
        for shared, seed in zip(self.networks_, self.seeds, strict=True):
            if self.steps:
                network = copy.deepcopy(shared)
            else:
                network = seeded(partial(Network, shared.spec), seed)
            self._train_jointly(network, X, trials)
            # The target was trained under its own statistics; a few hundred trials fix them.
            adopt_statistics(network, as_tensor(X)[:: ceil(len(X) / 256)])
            networks.append(network)
        return mean_probabilities(networks, X[len(X) - len(trials) :])

    def _train_jointly(self, network: Network, target: FloatArray, session: Trials) -> None:
        from eegtl.training.draws import RandomDraws
        from eegtl.training.fit import fit_network
        from eegtl.training.store import network_details, stored_training

        steps_per_epoch = self.steps or ceil(len(self.source_y_) / self.batch_size)
        settings = self._settings(steps_per_epoch)
        data = RandomDraws(
            self.source_X_,
            self.source_y_,
            target,
            batch_size=self.batch_size,
            steps_per_epoch=steps_per_epoch,
            seed=self.seed,
        )
        title = f"{self.model_name} with MCC"
        if not hasattr(self, "_origin"):  # a stored decoder has no run folder
            fit_network(network, data, settings, title=title)
            return
        sources, workspace = self._origin
        start = network.spec, weights_of(network.module), *self.recipe.code.values()
        trials = self.source_X_, self.source_y_, target
        stored_training(
            replace(workspace, also_seen=(session,)),
            network.module,
            lambda folder: fit_network(network, data, settings, folder, title),
            determinants=(start, trials, settings, steps_per_epoch, self.seed),
            model=self.model_name,
            sources=sources,
            settings=settings,
            seed=self.seed,
            alignment=self.alignment,
            details=network_details(network, sources, self.block),
            start=self.recipe.start,
        )

    def _settings(self, steps_per_epoch: int) -> TrainingSettings:
        """Plain Adam at a constant rate, and no validation."""
        trainer = self.recipe.training
        n_epochs = min(trainer.in_epochs(steps_per_epoch).max_epochs, _MCC_EPOCHS)
        rate = trainer.learning_rate if self.learning_rate is None else self.learning_rate
        return TrainingSettings(
            objective={"_target_": "eegtl.MCC", "temperature": self.temperature},
            optimizer={"_target_": "torch.optim.Adam", "foreach": True},
            scheduler=None,
            learning_rate=rate,
            weight_decay=0,
            max_epochs=1 if self.steps else n_epochs,
            batch_size=self.batch_size,
            validation=0,
            accelerator="cpu",
            logger=trainer.logger,
            checkpoint_seconds=trainer.checkpoint_seconds,
        )
