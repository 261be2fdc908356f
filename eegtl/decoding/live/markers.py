"""What a marker stream sends, as the markers that `Stream.push` takes."""

import heapq
import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any

from eegtl.data.markers import Repeats, match_markers
from eegtl.data.names import as_text, listing
from eegtl.data.trials import TrialInfo
from eegtl.decoding.live.timeline import Timeline

_FIELD = re.compile(r"[\s,;]*\b(row|column|stimulus|character)=(\d{1,9})\b[\s,;]*", re.IGNORECASE)
_AHEAD_SECONDS = 600.0
_MOST_NAMED = 8
_LONGEST_SHOWN = 40


def flash_marker(marker: str, stimulus: object, character: object) -> str:
    """Return the text that carries a speller's flash."""
    return f"{marker} stimulus={stimulus} character={character}"


class Markers:
    """Reads markers, keeps them until the signal has reached them, and drops repeats."""

    def __init__(self, info: TrialInfo, sfreq: float, unlabelled: str | None = None) -> None:
        self.n_seen = 0
        self._info, self._events = info, info.markers
        self._unlabelled = {} if unlabelled is None else {as_text(unlabelled): "unknown"}
        self._is_repeat = Repeats(info.paradigm, sfreq)
        self._waiting: list[tuple[float, int, tuple[Any, ...]]] = []
        self._order = itertools.count()
        self._named: set[str] = set()

    def add(self, values: Sequence[Any], time: float) -> None:
        """Take one sample of the marker stream: a marker, or marker, stimulus and character."""
        self.n_seen += 1
        text = as_text(values[0])
        if len(values) == 3 and self._info.grid:
            text = flash_marker(text, *map(as_text, values[1:]))
        if (marker := self._read(text)) is not None:
            heapq.heappush(self._waiting, (time, next(self._order), marker))

    def placed(self, timeline: Timeline, drift: float) -> list[tuple[Any, ...]]:
        """Return the markers that the signal has reached, each after its sample."""
        placed, end = [], timeline.end + drift
        while self._waiting and self._waiting[0][0] <= end:
            time, _, marker = heapq.heappop(self._waiting)
            if (sample := timeline.sample_at(time - drift)) is None:
                warnings.warn(
                    "A marker is skipped: it is far too late, or from before the signal began. If "
                    "all are, stamp both streams with LSL's local_clock().",
                    stacklevel=2,
                )
            elif self._is_repeat(marker, sample):
                warnings.warn("A marker came twice, and counts once.", stacklevel=2)
            else:
                placed.append((sample, *marker))
        if self._waiting and _AHEAD_SECONDS < self._waiting[0][0] - end < float("inf"):
            self._warn_once(
                "The markers are far ahead of the signal. Stamp both with LSL's local_clock()."
            )
        return placed

    def _read(self, text: str) -> tuple[Any, ...] | None:
        """Return the marker (None: of unknown class) and any flash; None if it starts no trial."""
        grid, name, fields = self._info.grid, text, {}
        if self._info.paradigm == "p300":
            fields = {key.lower(): int(value) for key, value in _FIELD.findall(text)}
            name = _FIELD.sub("", text)
        unlabelled = (fields and not name) or match_markers([name], self._unlabelled)
        if not unlabelled and not match_markers([name], self._events):
            self._warn_once(
                f"The marker {name[:_LONGEST_SHOWN]!r} starts no trial. These do: "
                f"{listing([*self._events, *self._unlabelled])}."
            )
            return None
        marker = None if unlabelled else name
        if not (fields and grid):
            return (marker,)
        n_rows, n_columns = len(grid), max(map(len, grid))
        ranges = {"row": (0, n_rows), "column": (n_rows, n_columns)}
        for key, (before, count) in (ranges | {"stimulus": (0, n_rows + n_columns)}).items():
            if fields.keys() == {key, "character"} and 1 <= fields[key] <= count:
                return marker, before + fields[key], fields["character"]
        self._warn_once(
            f"The marker {text[:_LONGEST_SHOWN]!r} is ignored. A flash has row=1 to {n_rows} or "
            f"column=1 to {n_columns}, and character=N, its place in the text."
        )
        return None

    def _warn_once(self, message: str) -> None:
        if message not in self._named and len(self._named) < _MOST_NAMED:
            self._named.add(message)
            warnings.warn(message, stacklevel=3)
