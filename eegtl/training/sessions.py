"""Batches of one session each, which train a network whose batch norms follow the session."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from eegtl.data.trials import Trials
from eegtl.training.datamodule import TrialsDataModule


class SessionDataModule(TrialsDataModule):
    """Each batch is from one session, so that batch norm removes what sessions differ in.

    Training batches are blended by mixup.
    """

    def __init__(self, domains: Sequence[Trials], **options: Any) -> None:
        super().__init__(domains, **options)
        self.session = torch.from_numpy(np.repeat(range(len(domains)), list(map(len, domains))))
        self.augmentations = [*self.augmentations, self._mixup]

    def _count(self, index: Tensor, n_processes: int = 1) -> int:
        return int((self.session[index].bincount() / self.batch_size).ceil().sum())

    def _source_draws(self, random: np.random.Generator) -> Sequence[Tensor]:
        order = self.train_index[random.permutation(len(self.train_index))]
        batches: list[Tensor] = []
        for session in self.session[order].unique():
            own = order[self.session[order] == session]
            batches += own.tensor_split(self._count(own))
        return [batches[number] for number in torch.randperm(len(batches)).tolist()]

    def _mixup(self, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        share = math.sin(math.pi / 2 * torch.rand(()).item()) ** 2  # Beta(1/2, 1/2)
        labels = one_hot(y, self.n_classes).float()
        # A blend of unrelated signals is weaker than either, and power is what tells the class.
        X = X.lerp(X.roll(1, 0), share) / math.hypot(share, 1 - share)
        return X, labels.lerp(labels.roll(1, 0), share)
