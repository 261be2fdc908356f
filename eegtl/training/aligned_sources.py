"""The source signals that networks train on. Forked workers can share one aligned copy."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eegtl.alignment.signal import Aligner, align, blocks
from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.machine import free_memory, read_ahead

# With `in_memory="auto"`, the share of the free memory that an aligned copy may take.
_SHARE_OF_FREE_MEMORY = 0.5


class AlignedSource(NamedTuple):
    """A session, and how it is aligned."""

    trials: Trials
    alignment: str
    block: int | None

    def in_memory(self) -> FloatArray | None:
        """Return the aligned signal if it exists already. It must not be changed."""
        return self.trials.X if self.alignment == "none" else _kept.get(self)

    def first(self, n_trials: int | None) -> Trials:
        """Return the first trials, or all, aligning only the blocks that hold them."""
        wanted = self.trials[:n_trials]
        needed = [part for part in blocks(len(self.trials), self.block) if part.start < len(wanted)]
        X = align(self.trials.X[: needed[-1].stop], self.alignment, self.block)
        return replace(wanted, X=X[: len(wanted)])

    def chunks(self) -> Iterator[FloatArray]:
        """Yield the aligned trials in order, computing no more than a block at a time."""
        if (X := self.in_memory()) is not None:
            yield X
        else:
            for part in blocks(len(self.trials), self.block):
                yield align(self.trials.X[part], self.alignment, None)


class AlignedOnDemand:
    """The trials of some sources, counted through. Only each block's whitener is kept.

    The signal stays where it is. For a dataset that is its file in the cache, which the system
    holds in memory only while there is room.
    """

    def __init__(self, sources: Sequence[AlignedSource]) -> None:
        self.trials: list[tuple[FloatArray, FloatArray | None]] = []
        for source in sources:
            for part in blocks(len(source.trials), source.block):
                X, whitener = source.trials.X[part], None
                if source.alignment != "none":
                    whitener = Aligner(source.alignment).fit(X).whitener_.astype(X.dtype)
                self.trials += [(trial, whitener) for trial in X]

    def __len__(self) -> int:
        return len(self.trials)

    def fill(self, batch: FloatArray, rows: IntArray) -> None:
        """Write these trials into `batch`, with the same bits as `align` gives them."""
        for place, row in zip(batch, rows, strict=True):
            trial, whitener = self.trials[row]
            if whitener is None:
                place[...] = trial
            else:
                np.matmul(whitener, trial, out=place)

    def read_ahead(self, rows: IntArray) -> None:
        for row in rows:
            read_ahead(self.trials[row][0])


def keeps_in_memory(in_memory: bool | str, sources: Iterable[AlignedSource]) -> bool:
    """Whether to hold an aligned copy of these sources, given the setting `in_memory`."""
    if in_memory != "auto":
        return bool(in_memory)
    needed = sum(source.trials.X.nbytes for source in sources if source not in _kept)
    return needed <= _SHARE_OF_FREE_MEMORY * free_memory()


_kept: dict[AlignedSource, FloatArray] = {}


@contextmanager
def kept_in_memory(sources: Iterable[AlignedSource]) -> Iterator[None]:
    """Align the sources now, for all trainings within the block and in processes forked there."""
    try:
        for source in sources:
            with suppress(EegtlError):  # only the folds that need this source will fail
                _kept[source] = align(source.trials.X, source.alignment, source.block)
        yield
    finally:
        _kept.clear()
