"""Batches made by indexing whole tensors, without a DataLoader's work for each trial."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import ceil
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from eegtl.arrays import FloatArray, IntArray
from eegtl.errors import EegtlError, check_count, check_number
from eegtl.networks.tensors import as_tensor
from eegtl.training.aligned_sources import AlignedOnDemand
from eegtl.training.augmentations import Augmentation, augmented, build_augmentations
from eegtl.training.devices import fits_on, send
from eegtl.training.sampling import balanced_batches, draw_validation

# From trials to the network's inputs: the trials, then summaries with a row per trial.
Prepare = Callable[[Tensor], tuple[Tensor, ...]]
_SUMMARISED_AT_ONCE = 256


@dataclass
class Batch:
    """Trials and their labels. It unpacks as `X, y = batch`.

    Attributes
    ----------
    X : tensor, shape (n_trials, n_chans, n_times)
    y : tensor, shape (n_trials,), or None
    domains : tensor, shape (n_trials,), or None
        Each trial's subject, from 0 to `n_domains` - 1.
    summaries : tuple of tensors
        What a fast path has computed from `X` in advance.
    target : Batch or None
        As many of the target's trials, without labels, if the objective asks for them.
    """

    X: Tensor
    y: Tensor | None = None
    domains: Tensor | None = None
    n_domains: int = 1
    summaries: tuple[Tensor, ...] = ()
    target: "Batch | None" = None

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.X, self.y)[index]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.X, self.y))

    @property
    def prepared(self) -> tuple[Tensor, ...]:
        """The network's inputs. The summaries no longer hold once `X` was changed in place."""
        if self.summaries and self.X._version == 0:
            return self.X, *self.summaries
        return (self.X,)

    def to(self, device: torch.device, non_blocking: bool = True) -> Self:
        """Return the batch on `device`."""
        return replace(
            self,
            X=send(self.X, device),
            y=None if self.y is None else send(self.y, device),
            domains=None if self.domains is None else send(self.domains, device),
            summaries=tuple(send(each, device) for each in self.summaries),
            target=None if self.target is None else self.target.to(device),
        )


@dataclass
class Batches:
    """What Lightning needs of a loader."""

    count: int
    make: Callable[[], Iterator[Batch]]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Batch]:
        return self.make()


class Rows(list[Tensor]):
    """Examples that stay where they are in memory, and act as one tensor when a batch is drawn."""

    device = torch.device("cpu")

    @property
    def nbytes(self) -> int:
        return len(self) * self[0].nbytes

    def index_select(self, dim: int, index: Tensor) -> Tensor:
        return torch.stack([self[number] for number in index.tolist()], dim)

    def to(self, device: torch.device) -> "Rows | Tensor":
        return self if device == self.device else torch.stack(self).to(device)


class OnDisk(AlignedOnDemand):
    """Trials that are read and aligned when a batch is drawn, and act as one tensor."""

    device = torch.device("cpu")

    def index_select(self, dim: int, index: Tensor) -> Tensor:
        batch = torch.empty(len(index), *self.trials[0][0].shape, dtype=torch.float32)
        self.fill(batch.numpy(), index.numpy())
        return batch


# Whatever has a row for each example.
Examples: TypeAlias = Tensor | Rows | OnDisk
# The rows of a batch: of the sources, and of the target.
Draw: TypeAlias = tuple[Tensor, Tensor | None]


class ArrayDataModule(LightningDataModule):
    """Labelled examples held in memory, a stratified share of them for validation.

    It asks the trainer's module what a batch must hold: summaries for a fast path, equally many
    trials of each domain, or unlabelled trials too.

    Parameters
    ----------
    chunks : callable
        Yields the examples, in the order of `y`, a few at a time.
    balance : bool
        Weigh the classes equally in the loss and the validation accuracy.
    domains : array or None
        Each example's domain, counted from 0.
    unlabelled : array or None
        The target's examples, for an objective that reads them.
    may_validate : boolean array or None
        The examples that validation may draw from; by default all.
    copy : bool
        False draws the batches from the chunks themselves, which suits those that exist anyway.
    """

    def __init__(
        self,
        chunks: Callable[[], Iterator[FloatArray]],
        y: IntArray,
        n_classes: int,
        *,
        batch_size: int = 64,
        validation: float = 0.2,
        seed: int = 0,
        balance: bool = False,
        augmentations: Any = (),
        domains: IntArray | None = None,
        unlabelled: FloatArray | None = None,
        may_validate: np.ndarray | None = None,
        copy: bool = True,
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        check_number("validation", validation, zero=True)
        if validation >= 1:
            raise EegtlError(f"validation must be below 1, not {validation}.")
        self.chunks, self.y, self.n_classes = chunks, y, n_classes
        self.batch_size, self.seed, self.balance = batch_size, seed, balance
        self.augmentations: Sequence[Augmentation] = build_augmentations(augmentations)
        self.domains = np.zeros(len(y), np.int64) if domains is None else domains
        self.n_domains = int(self.domains.max()) + 1
        self.unlabelled, self.copy = unlabelled, copy
        held_out = draw_validation(y, validation, seed, may_validate)
        self.train_index = torch.from_numpy(np.flatnonzero(~held_out))
        self.val_index = torch.from_numpy(np.flatnonzero(held_out))
        self.device = torch.device("cpu")
        # The trials, labels and domains, then the summaries.
        self.tensors: tuple[Any, ...] = ()
        self.target_tensors: tuple[Tensor, ...] = ()
        self._passes = 0

    def class_weights(self) -> Tensor | None:
        """Return each class's weight in the loss.

        Returns
        -------
        tensor, shape (n_classes,), or None
            None where every trial counts alike.
        """
        if not self.balance:
            return None
        counts = np.bincount(self.y, minlength=self.n_classes).clip(min=1)
        return torch.tensor(len(self.y) / (self.n_classes * counts), dtype=torch.float32)

    def setup(self, stage: str = "fit") -> None:
        """Align the sources, and bring them to the trainer's device if they fit there.

        Parameters
        ----------
        stage : str
            Lightning's.
        """
        if stage in ("test", "predict"):  # these serve the target
            return
        if not self.tensors:
            labels = (torch.tensor(each, dtype=torch.int64) for each in (self.y, self.domains))
            self.tensors = (self._gather(), *labels)
        if self.trainer is None or stage != "fit":
            return
        # Another module than in the last fit needs other summaries.
        self.tensors, self.target_tensors = self.tensors[:3], ()
        prepare = getattr(self.trainer.lightning_module, "prepare_inputs", None)
        if prepare is not None and not self.augmentations:
            self.tensors += _summaries(self.tensors[0], prepare)
        if self._asks_for("uses_target"):
            X = as_tensor(self._unlabelled())
            self.target_tensors = (X, *_summaries(X, prepare)) if prepare else (X,)
        self._place(self.trainer.strategy.root_device)

    def release(self) -> None:
        """Free the aligned trials. The next `setup` makes them again."""
        self.tensors, self.target_tensors = (), ()

    def train_dataloader(self) -> Batches:
        """Serve the training trials in a new order in each epoch; under DDP, this process's share.

        Returns
        -------
        iterable of batches
        """
        return Batches(self._count(self.train_index, self._processes[1]), self._train_batches)

    def val_dataloader(self) -> Batches:
        """Serve the source trials that were held out. Under DDP, each process gets all of them.

        Returns
        -------
        iterable of batches
        """
        count = self._count(self.val_index)
        parts = self.val_index.tensor_split(count) if count else ()
        return Batches(count, lambda: self._served([(part, None) for part in parts]))

    def _epoch_seed(self, epoch: int) -> int | None:
        """The seed of an epoch's dropout in eegtl's own runs. None goes on from the last epoch."""
        return self._random(epoch)[0]

    def _unlabelled(self) -> FloatArray:
        if self.unlabelled is None or len(self.unlabelled) < 2:
            raise EegtlError(
                "The objective reads the target's trials, and there are none that it may see. "
                'Give a target, with calibration trials or with reference="offline".'
            )
        return self.unlabelled

    def _asks_for(self, wish: str) -> bool:
        module = None if self.trainer is None else self.trainer.lightning_module
        return bool(getattr(getattr(module, "objective", None), wish, False))

    @property
    def _processes(self) -> tuple[int, int]:
        """The rank of this process, and how many there are."""
        if self.trainer is None:
            return 0, 1
        return self.trainer.global_rank, self.trainer.world_size

    def _count(self, index: Tensor, n_processes: int = 1) -> int:
        return ceil(len(index) / (self.batch_size * n_processes))

    def _gather(self) -> Examples:
        """Fill the tensor chunk by chunk, so that the data is never held twice."""
        chunks = map(as_tensor, self.chunks())
        if not self.copy:
            return Rows(row for chunk in chunks for row in chunk)
        X, start = None, 0
        for chunk in chunks:
            if X is None:
                X = chunk.new_empty((len(self.y), *chunk.shape[1:]))
            X[start : start + len(chunk)] = chunk
            start += len(chunk)
        assert X is not None
        return X

    def _place(self, device: torch.device) -> None:
        """Serve batches on `device`, and keep all data there if it fits."""
        self.device = device
        if isinstance(self.tensors[0], OnDisk):
            return
        size = sum(each.nbytes for each in (*self.tensors, *self.target_tensors))
        # Augmentations stay on the CPU: they wait for a GPU's answers, and some need float64.
        if not self.augmentations and fits_on(device, size):
            self.tensors = tuple(each.to(device) for each in self.tensors)
            self.target_tensors = tuple(each.to(device) for each in self.target_tensors)

    def _random(self, epoch: int) -> tuple[int, np.random.Generator]:
        """Return a seed for an epoch's dropout, and the random stream of its batches."""
        random = np.random.default_rng([self.seed, epoch])
        return int(random.integers(2**31)), random

    def _train_batches(self) -> Iterator[Batch]:
        epoch = self._passes if self.trainer is None else self.trainer.current_epoch
        self._passes += 1
        _, random = self._random(epoch)
        rank, n_processes = self._processes
        for augmentation in self.augmentations:
            if hasattr(augmentation, "rng"):
                augmentation.rng = np.random.RandomState(random.integers(2**31) + rank)
        # All processes draw the same batches, and each takes every n-th.
        own_draws = islice(self._draws(random), rank, None, n_processes)
        yield from self._served(own_draws, train=True)

    def _served(self, draws: Iterable[Draw], train: bool = False) -> Iterator[Batch]:
        """Yield the batches. While one is in use, the disk fetches the next."""
        if not self.tensors:
            self.setup()
        if not isinstance(self.tensors[0], OnDisk):
            # One at a time: a draw may share its random stream with the step before it.
            yield from (self._batch(*draw, train) for draw in draws)
            return
        draws = list(draws)
        for number, draw in enumerate(draws, start=1):
            batch = self._batch(*draw, train)
            if number < len(draws):
                self.tensors[0].read_ahead(draws[number][0].numpy())
            yield batch

    def _draws(self, random: np.random.Generator) -> Iterator[Draw]:
        for index in self._source_draws(random):
            target_index = None
            if self.target_tensors:
                rows = random.permutation(len(self.target_tensors[0]))[: len(index)]
                target_index = torch.tensor(rows)
            yield index, target_index

    def _source_draws(self, random: np.random.Generator) -> Sequence[Tensor]:
        n_processes = self._processes[1]
        count = n_processes * self._count(self.train_index, n_processes)
        if self._asks_for("balanced_domains"):
            index = self.train_index.numpy()
            draws = balanced_batches(self.domains[index], self.batch_size, count, random)
            return [torch.from_numpy(index[draw]) for draw in draws]
        order = self.train_index[random.permutation(len(self.train_index))]
        # Batches of equal size: a last one of a trial or two would upset batch norm.
        return order.tensor_split(count)

    def _batch(
        self, index: Tensor, target_index: Tensor | None = None, train: bool = False
    ) -> Batch:
        X, y, domains, *summaries = _rows(self.tensors if train else self.tensors[:3], index)
        if train:
            X, y = augmented(X, y, self.augmentations, self.n_classes)
        target = None
        if target_index is not None:
            target_X, *target_summaries = _rows(self.target_tensors, target_index)
            target = Batch(target_X, summaries=tuple(target_summaries))
        return Batch(X, y, domains, self.n_domains, tuple(summaries), target).to(self.device)


def _rows(tensors: Sequence[Examples], index: Tensor) -> list[Tensor]:
    index = send(index, tensors[0].device)
    return [tensor.index_select(0, index) for tensor in tensors]


def _summaries(X: Examples, prepare: Prepare) -> tuple[Tensor, ...]:
    """Return what `prepare` adds to the trials, with a row for each of them."""
    wholes: list[Tensor] = []
    for index in torch.arange(len(X), device=X.device).split(_SUMMARISED_AT_ONCE):
        _, *parts = prepare(X.index_select(0, index))
        if not parts:
            break
        if not wholes:
            wholes = [part.new_empty((len(X), *part.shape[1:]), device=X.device) for part in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[index] = part.to(X.device)
    return tuple(wholes)
