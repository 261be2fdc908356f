"""From what marker streams and trigger channels send, to the markers that `Stream.push` takes."""

import heapq
import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.files.events import trigger_steps
from eegtl.data.flashes import NO_GRID, UNLABELLED_FLASH, flash_in_grid, flash_marker, split_flash
from eegtl.data.markers import Repeats, match_markers
from eegtl.data.names import as_text, listing
from eegtl.data.trials import TrialInfo
from eegtl.decoding.live.source import BOOKKEEPING, Source, named_channel
from eegtl.decoding.live.timeline import Timeline

_AHEAD_SECONDS = 600.0
_MOST_NAMED = 8
_LONGEST_SHOWN = 40
# A trigger is judged once this much has followed it, against the codes of this much before it.
_SETTLED_SECONDS, _TRIGGER_MEMORY = 0.01, 20.0


class Placed(NamedTuple):
    """A marker, and its sample in the signal."""

    sample: int
    text: str


@dataclass(frozen=True)
class MarkerFormat:
    """Which channel of a marker stream holds the marker.

    Attributes
    ----------
    rows : tuple of int
        Those that may, going by their names; empty for any.
    flashes : bool
        Whether three channels may be a speller's marker, stimulus and character.
    """

    rows: tuple[int, ...] = ()
    flashes: bool = True

    @classmethod
    def of(cls, source: Source | None, column: str | None, flashes: bool) -> Self:
        """`column` is the channel that the user has named, if any."""
        if source is None:
            return cls(flashes=flashes)
        if column is not None:
            return cls((named_channel(column, source.ch_names, source),), flashes=False)
        named = enumerate(source.ch_names)
        return cls(tuple(row for row, name in named if not BOOKKEEPING.search(name)), flashes)

    def text(self, values: Sequence[Any]) -> str:
        """Return the marker in one sample of the stream: its first value that is no time."""
        texts = [as_text(value) for value in values]
        candidates = [texts[row] for row in self.rows] or texts
        candidates = [text for text in candidates if not _is_a_time(text)] or candidates
        is_flash = len(texts) == 3 and candidates[0] == texts[0]
        if self.flashes and is_flash and all(re.fullmatch(r"\d{1,6}", t) for t in texts[1:]):
            return flash_marker(*texts)
        return candidates[0]


def _is_a_time(text: str) -> bool:
    """No code has seven digits, and one with a fraction is a flicker's rate, below 100."""
    return bool(re.fullmatch(r"\d{7,}|\d{3,}\.\d+", text))


class MarkerQueue:
    """Keeps stamped markers until the signal has reached them."""

    def __init__(self) -> None:
        self._waiting: list[tuple[float, int, str]] = []
        self._order = itertools.count()

    def add(self, text: str, time: float) -> None:
        heapq.heappush(self._waiting, (time, next(self._order), text))

    def placed(self, timeline: Timeline, drift: float) -> list[Placed]:
        """Return the markers that the signal has reached."""
        placed, end = [], timeline.end + drift
        while self._waiting and self._waiting[0][0] <= end:
            time, _, text = heapq.heappop(self._waiting)
            if (sample := timeline.sample_at(time - drift)) is None:
                warnings.warn(
                    "A marker is skipped: it is far too late, or from before the signal began. If "
                    "all are, stamp both streams with LSL's local_clock().",
                    stacklevel=2,
                )
            else:
                placed.append(Placed(sample, text))
        if self._waiting and _AHEAD_SECONDS < self._waiting[0][0] - end < float("inf"):
            warnings.warn(
                "The markers are far ahead of the signal. Stamp both with LSL's local_clock().",
                stacklevel=2,
            )
        return placed


class TriggerChannel:
    """Finds where a code begins, by the rule for files. Zero and below mean that there is none."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._codes = np.zeros(0, np.int64)
        self._n_samples = self._n_judged = 0

    def add(self, values: FloatArray) -> list[Placed]:
        """Take the next samples, with NaN for those that were lost."""
        # A code that lasts across a gap does not begin again.
        known = np.isfinite(values)
        before = self._codes[-1] if len(self._codes) else 0
        codes = np.append(before, np.rint(np.clip(values[known], 0, 2**53))).astype(np.int64)
        kept = self._codes[-round(_TRIGGER_MEMORY * self._sfreq) :]
        self._codes = np.concatenate([kept, codes[np.cumsum(known)]])
        self._n_samples += len(values)

        found, starts = trigger_steps(self._codes, self._sfreq)
        starts = starts + self._n_samples - len(self._codes)
        first = self._n_judged
        self._n_judged = self._n_samples - round(_SETTLED_SECONDS * self._sfreq) - 2
        new = (starts >= first) & (starts < self._n_judged)
        pairs = zip(starts[new].tolist(), found[new].tolist(), strict=True)
        return [Placed(sample, str(code)) for sample, code in pairs]


class MarkerReader:
    """Knows which markers start a decoder's trials, and names the others.

    Parameters
    ----------
    events : mapping
        The class of each marker.
    unlabelled : str, optional
        The marker of a trial of unknown class.
    n_items : int
        How many items flash one at a time; 0 if none do, or in a grid.
    """

    def __init__(
        self,
        info: TrialInfo,
        sfreq: float,
        events: Mapping[str, str],
        unlabelled: str | None = None,
        n_items: int = 0,
    ) -> None:
        self._info, self._events, self._n_items = info, events, n_items
        self._unlabelled = {} if unlabelled is None else {as_text(unlabelled): "unknown"}
        self._is_repeat = Repeats(info.paradigm, sfreq)
        self._named: set[str] = set()

    def without_repeats(self, markers: Sequence[Placed]) -> list[Placed]:
        kept = []
        for sample, text in markers:
            marker = self.read(text)
            if marker is not None and self._is_repeat(marker, sample):
                warnings.warn("A marker came twice, and counts once.", stacklevel=2)
            else:
                kept.append(Placed(sample, text))
        return kept

    def read(self, text: str) -> tuple[Any, ...] | None:
        """Return the marker (None: of unknown class) and any flash; None if it starts no trial."""
        name, fields = split_flash(text) if self._info.paradigm == "p300" else (text, {})
        bare_flash = bool(fields) and name in ("", UNLABELLED_FLASH)
        unlabelled = bare_flash or match_markers([name], self._unlabelled)
        if not unlabelled and not match_markers([name], self._events):
            self._warn_once(
                f"The marker {name[:_LONGEST_SHOWN]!r} starts no trial. These do: "
                f"{listing([*self._events, *self._unlabelled])}. data.events can name others."
            )
            return None
        marker = None if unlabelled else name
        if not fields:
            return (marker,)
        if not (self._n_items or self._info.grid):
            self._warn_once(f"{NO_GRID} Fit the decoder with one, or give --items.")
            return (marker,)
        flash = self._flash(text, fields)
        return None if flash is None else (marker, *flash)

    def _flash(self, text: str, fields: dict[str, int]) -> tuple[int, int] | None:
        grid, flash = self._info.grid, None
        if self._n_items:
            item = fields.get("item", fields.get("stimulus", 0))
            if 1 <= item <= self._n_items and "character" in fields:
                flash = item, fields["character"]
            expected = f"item=1 to {self._n_items}, and character=N, the number of the choice"
        else:
            flash = flash_in_grid(fields, grid)
            expected = (
                f"row=1 to {len(grid)} or column=1 to {max(map(len, grid))}, and character=N, its "
                "place in the text"
            )
        if flash is None:
            shown = text[:_LONGEST_SHOWN]
            self._warn_once(f"The marker {shown!r} is ignored. A flash has {expected}.")
        return flash

    def _warn_once(self, message: str) -> None:
        if message not in self._named and len(self._named) < _MOST_NAMED:
            self._named.add(message)
            warnings.warn(message, stacklevel=3)
