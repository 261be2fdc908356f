"""Training and fine-tuning the feature extractor of Kilani et al. (2024)."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.digest import digest
from eegtl.methods.p300.settings import CnnSettings, Stage
from eegtl.networks.p300 import P300CNN
from eegtl.networks.tensors import as_tensor, in_batches, seeded, weights_of, with_weights
from eegtl.training.batch_norm import measure_statistics
from eegtl.training.settings import TrainingSettings
from eegtl.training.workspace import Workspace

MODEL_NAME = "p300_cnn"
_CHUNK = 1024


@dataclass(frozen=True, eq=False)
class TrainedCnn:
    """A `P300CNN` as its constructor's keywords and its weights, which a decoder can store."""

    options: dict[str, Any]
    weights: dict[str, FloatArray]

    @classmethod
    def of(cls, options: dict[str, Any], module: P300CNN) -> Self:
        return cls(options, weights_of(module))

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @cached_property
    def digest(self) -> str:
        return digest(self.options, self.weights)

    @cached_property
    def module(self) -> P300CNN:
        return with_weights(lambda: P300CNN(**self.options), self.weights)

    def features(self, X: FloatArray) -> FloatArray:
        return in_batches(self.module.features, X, _CHUNK)

    def target_scores(self, trials: Trials) -> FloatArray:
        """Return the log-odds of a target, with batch norm measured on these trials."""
        module = copy.deepcopy(self.module)
        _measure_batch_norm(module, [trials])
        return np.diff(in_batches(module, trials.X, _CHUNK))[:, 0]

    def finetuned(self, trials: Trials, settings: CnnSettings, seed: int) -> Self:
        """Return a copy trained further on `trials`, with the convolution frozen."""
        module = copy.deepcopy(self.module)
        module.input_norm.requires_grad_(False)
        module.convolution.requires_grad_(False)
        _train(module, [trials], settings.training("finetune"), seed, None)
        return self.of(self.options, module)


def train_cnn(
    domains: Sequence[Trials], settings: CnnSettings, stage: Stage, workspace: Workspace, seed: int
) -> TrainedCnn:
    """Return a CNN trained from scratch on `domains`, from the workspace if it is there."""
    from eegtl.training.store import stored_training

    info, (_, n_chans, n_times) = domains[0].info, domains[0].X.shape
    options: dict[str, Any] = {
        "n_chans": n_chans,
        "n_times": n_times,
        "n_outputs": len(info.classes),
        "n_kernels": settings.n_kernels,
        "n_features": settings.n_features,
        "relu_offset": settings.relu_offset,
    }
    module = seeded(lambda: P300CNN(**options), seed)
    training = settings.training(stage)
    stored_training(
        workspace,
        module,
        lambda folder: _train(module, domains, training, seed, folder),
        determinants=(MODEL_NAME, options, training, seed, list(domains)),
        model=MODEL_NAME,
        sources=domains,
        settings=training,
        seed=seed,
        details={"options": options},
    )
    return TrainedCnn.of(options, module)


def _train(
    module: P300CNN,
    domains: Sequence[Trials],
    settings: TrainingSettings,
    seed: int,
    folder: Path | None,
) -> None:
    # Here, so that a calibrated decoder predicts without loading Lightning.
    from eegtl.training.datamodule import TrialsDataModule
    from eegtl.training.fit import fit_network

    data = TrialsDataModule(
        domains, batch_size=settings.batch_size, validation=settings.validation, seed=seed
    )
    fit_network(module, data, settings, folder, MODEL_NAME)
    _measure_batch_norm(module, domains)


def _measure_batch_norm(module: P300CNN, domains: Sequence[Trials]) -> None:
    """Replace the running statistics, which after a few steps still recall other data."""
    measure_statistics(module, [as_tensor(domain.X) for domain in domains], _CHUNK)
