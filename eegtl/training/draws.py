"""Batches that are drawn afresh for each step, and not dealt out from a shuffled epoch."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from eegtl.arrays import FloatArray, IntArray
from eegtl.training.batches import ArrayDataModule


class RandomDraws(ArrayDataModule):
    """Each step takes a random batch of the sources, and one of the target.

    The draws share one random stream with the dropout, from the first step to the last. Stored
    decoders train as they predict, and their answers depend on this order.
    """

    def __init__(
        self,
        X: FloatArray,
        y: IntArray,
        unlabelled: FloatArray,
        *,
        batch_size: int,
        steps_per_epoch: int,
        seed: int,
    ) -> None:
        super().__init__(
            lambda: iter([X]),
            y,
            int(y.max()) + 1,
            batch_size=batch_size,
            validation=0,
            seed=seed,
            unlabelled=unlabelled,
            copy=False,
        )
        self.steps_per_epoch = steps_per_epoch

    def _count(self, index: Tensor, n_processes: int = 1) -> int:
        return self.steps_per_epoch if len(index) else 0

    def _epoch_seed(self, epoch: int) -> int | None:
        return self.seed if epoch == 0 else None

    def _draws(self, random: np.random.Generator) -> Iterator[tuple[Tensor, Tensor | None]]:
        for _ in range(self.steps_per_epoch):
            source_rows = torch.randperm(len(self.y))[: self.batch_size]
            target_rows = torch.randperm(len(self.target_tensors[0]))[: self.batch_size]
            yield source_rows, target_rows
