"""The source signals that networks train on. Forked workers can share one aligned copy."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

from eegtl.alignment.signal import align, blocks
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError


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
