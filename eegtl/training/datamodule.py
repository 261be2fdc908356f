"""People's trials in, aligned batches out."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
import torch

from eegtl.alignment.signal import KINDS, Aligner, RunningAligner, align
from eegtl.arrays import FloatArray
from eegtl.data.calibration import check_amount, first_trials
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_choice
from eegtl.networks.tensors import as_tensor
from eegtl.training.aligned_sources import AlignedSource, keeps_in_memory
from eegtl.training.batches import ArrayDataModule, Batch, Batches, Examples, OnDisk
from eegtl.training.settings import check_in_memory


class TrialsDataModule(ArrayDataModule):
    """A Lightning data module that aligns people's trials, and keeps the target's labels apart.

    Each source session is aligned by itself. Training and validation draw on the sources alone.
    The test loader has each target session's trials after its calibration, in their order.
    A batch unpacks as `X, y = batch`, so any LightningModule can use it. For P300,
    `class_weights` makes the rare class count as much as the other.

    Parameters
    ----------
    sources : list of Trials
        Labelled, one per session.
    target : Trials, list of Trials, or None
        The new person's sessions. Only testing needs their labels.
    alignment : "none", "ea" or "ra"
        Whiten by the arithmetic or the geometric mean of the covariances (He and Wu 2020).
    reference : "calibration", "running" or "offline"
        The target's trials that align it: its first ones, all so far, or all.
        "offline" looks ahead, which no live BCI can. An objective that reads the target gets all
        of its trials with "offline", and otherwise only the calibration trials.
    calibration : int or float
        The trials at the start of each target session that are not tested, or their fraction.
    block : int or None
        Sources, and an offline target, are aligned in blocks of this many trials.
    batch_size : int
        Under DDP, of each process.
    validation : float
        The share of each class's source trials that is held out.
    seed : int
        Of that choice, and of the batches' order. torch's global generator is left alone.
    augmentations : list
        Each maps `(X, y)` to `(X, y)`, as braindecode's transforms do. It may also be a
        `_target_` mapping, or a mapping with the `name` of one of braindecode's and its keywords.
    in_memory : True, False or "auto"
        False keeps no aligned copy of the sources: each batch is read from their own arrays, which
        `read_dataset` maps from the cache on disk, and aligned as it is drawn. The batches are the
        same. "auto" does so if the copy would take more than half of the free memory.

    Examples
    --------
    >>> X, y = np.random.default_rng(0).standard_normal((3, 48, 4, 100)), [0, 1] * 24
    >>> people = [eegtl.Trials.from_arrays(X[i], y, sfreq=100, subject=i) for i in range(3)]
    >>> data = eegtl.TrialsDataModule(people[:2], people[2], alignment="ea", calibration=8)
    >>> [len(y) for X, y in data.test_dataloader()]
    [40]
    """

    def __init__(
        self,
        sources: Sequence[Trials],
        target: Trials | Sequence[Trials] | None = None,
        *,
        alignment: str = "none",
        reference: str = "calibration",
        calibration: float = 24,
        block: int | None = 24,
        batch_size: int = 64,
        validation: float = 0.2,
        seed: int = 0,
        augmentations: Any = (),
        in_memory: bool | str = "auto",
    ) -> None:
        self.sources, self.targets = _sessions(sources, "sources"), _sessions(target, "target")
        self.alignment, self.reference = alignment, reference
        self.calibration, self.block, self.in_memory = calibration, block, in_memory
        self._check()
        info = self.sources[0].info
        self._aligned = [AlignedSource(source, alignment, block) for source in self.sources]
        super().__init__(
            self._source_chunks,
            np.concatenate([source.labels for source in self.sources]),
            len(info.classes),
            batch_size=batch_size,
            validation=validation,
            seed=seed,
            balance=info.has_rare_class,
            augmentations=augmentations,
            domains=_subject_numbers(self.sources),
            copy=any(source.in_memory() is None for source in self._aligned),
        )

    def test_dataloader(self) -> Batches:
        """Serve the target's trials after its calibration, with their labels.

        Returns
        -------
        iterable of batches
        """
        X = self._test_trials()
        labels = [each.labels[first_trials(each, self.calibration) :] for each in self.targets]
        return self._in_order(X, torch.tensor(np.concatenate(labels), dtype=torch.int64))

    def predict_dataloader(self) -> Batches:
        """Serve the same trials as `test_dataloader`, with None for their labels.

        Returns
        -------
        iterable of batches
        """
        return self._in_order(self._test_trials(), None)

    def _gather(self) -> Examples:
        if keeps_in_memory(self.in_memory, self._aligned):
            return super()._gather()
        return OnDisk(self._aligned)

    def _source_chunks(self) -> Iterator[FloatArray]:
        for source in self._aligned:
            yield from source.chunks()

    def _in_order(self, X: FloatArray, y: torch.Tensor | None) -> Batches:
        def batches() -> Iterator[Batch]:
            for start in range(0, len(X), self.batch_size):
                rows = slice(start, start + self.batch_size)
                yield Batch(as_tensor(X[rows]).clone(), None if y is None else y[rows])

        return Batches(ceil(len(X) / self.batch_size), batches)

    def _test_trials(self) -> FloatArray:
        if not self.targets:
            raise EegtlError("There is nobody to test. Write TrialsDataModule(sources, target).")
        return np.concatenate([tested for _, tested in self._aligned_targets])

    def _unlabelled(self) -> FloatArray:
        if self.targets:
            n_visible = 2 if self.reference == "offline" else 1
            visible = [part for both in self._aligned_targets for part in both[:n_visible]]
            self.unlabelled = np.concatenate(visible)
        return super()._unlabelled()

    @cached_property
    def _aligned_targets(self) -> list[tuple[FloatArray, FloatArray]]:
        """Each target session's calibration trials and test trials, aligned."""
        sessions = []
        for target in self.targets:
            n = first_trials(target, self.calibration)
            X = target.X
            if self.alignment == "none" or self.reference == "offline":
                X = align(X, self.alignment, self.block)
                sessions.append((X[:n], X[n:]))
            elif self.reference == "calibration":
                X = Aligner(self.alignment).fit(X[:n]).transform(X)
                sessions.append((X[:n], X[n:]))
            else:
                running = RunningAligner().update(X[:n])
                first = running.transform(X[:n]) if n else X[:0]
                later = [running.update(trial).transform(trial) for trial in X[n:, None]]
                sessions.append((first, np.concatenate(later)))
        return sessions

    def _check(self) -> None:
        check_choice("alignment", self.alignment, KINDS)
        check_choice("reference", self.reference, ("calibration", "running", "offline"))
        check_in_memory("in_memory", self.in_memory)
        check_amount(self.calibration)
        if not self.sources:
            raise EegtlError("sources is empty. Give a list of Trials, one for each session.")
        if self.reference == "running" and self.alignment == "ra":
            raise EegtlError("A running reference needs alignment=ea, not ra.")
        for session in (*self.sources, *self.targets):
            _check_alike(session, self.sources[0])
        for target in self.targets:
            n = first_trials(target, self.calibration)
            if n >= len(target):
                raise EegtlError(
                    f"calibration={self.calibration} leaves none of the {len(target)} trials of "
                    f"{target.name} to test."
                )
            if n == 0 and self.alignment != "none" and self.reference == "calibration":
                raise EegtlError("The alignment reference needs at least one calibration trial.")
            _check_unseen(target[n:], self.sources)


def _sessions(given: Any, role: str) -> list[Trials]:
    if given is None:
        return []
    sessions = list(given) if isinstance(given, list | tuple) else [given]
    for session in sessions:
        if not isinstance(session, Trials):
            raise EegtlError(
                f"{role} takes eegtl.Trials, not {type(session).__name__}. Make them with "
                "eegtl.read_dataset, Trials.from_arrays or Trials.from_epochs."
            )
    return sessions


def _subject_numbers(sources: Sequence[Trials]) -> np.ndarray:
    """Number the people in the order of their first sessions, and return each trial's number."""
    numbers: dict[tuple[str, str], int] = {}
    owners = []
    for source in sources:
        person = (source.info.dataset, source.subject)
        owners.append(numbers.setdefault(person, len(numbers)))
    return np.repeat(owners, [len(each) for each in sources])


def _check_alike(session: Trials, first: Trials) -> None:
    pairs = {
        "channels": (session.info.ch_names, first.info.ch_names),
        "samples per trial": (session.X.shape[2], first.X.shape[2]),
        "sampling rate": (session.info.sfreq, first.info.sfreq),
    }
    if session.y is not None:
        pairs["classes"] = (session.info.classes, first.info.classes)
    for what, (own, wanted) in pairs.items():
        if own != wanted:
            raise EegtlError(
                f"{session.name} and {first.name} differ in their {what}: {own} and {wanted}."
            )


def _check_unseen(tested: Trials, sources: Sequence[Trials]) -> None:
    """Refuse test trials that are among the sources, under whatever name."""
    prints = {hash(trial.tobytes()) for trial in tested.X if trial.std() > 0}
    for source in sources:
        n_shared = sum(hash(trial.tobytes()) in prints for trial in source.X)
        if n_shared:
            raise EegtlError(
                f"{n_shared} test trials of {tested.name} are also in the source {source.name}, "
                "so the score would be a leak. Leave the target out of the sources."
            )
