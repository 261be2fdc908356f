"""From a recording's markers to trials and their classes, for files and streams alike."""

import json
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches

from eegtl.data.names import as_text, loose
from eegtl.data.paradigms import usual_class

# Markers at most this many samples apart belong to one moment.
SAME_MOMENT = 1
# The same marker again within this time is a repeat. A speller's flashes follow much faster.
REPEAT_SECONDS = {"p300": 0.03, "mi": 0.25, "ssvep": 0.25}
_CODE_KEY = re.compile(r"(code|label|class|marker|value|event|trigger|freq\w*)(_?id)?", re.I)
_ENDING = re.compile(r"(?i:(?<![a-z])(end|stop|off|offset))$|[a-z](End|Stop|Off|Offset)$")


def match_markers(markers: Iterable[object], events: Mapping[str, str]) -> dict[str, str]:
    """Return marker -> class for the markers that `events` names.

    `1` also names `1.0`, `01` and BrainVision's `Stimulus/S  1`, and `left` names MNE's
    `imagined/left` and JSON's `{"cue": "left"}`.
    Case and spaces count only where `events` tells markers apart by them.
    """
    by_key: dict[str, set[str]] = {}
    for name, label in events.items():
        by_key.setdefault(_key(name), set()).add(label)
    spellings = {text: _spellings(text) for text in dict.fromkeys(map(as_text, markers))}
    # Beside a plain `left`, `feedback/left` is another event.
    whole = {key for keys in spellings.values() for key in keys}
    matched = {}
    for text, keys in spellings.items():
        inner = json_values(text) or text.split("/")
        keys = keys & by_key.keys() or set(map(_key, inner)) - whole
        labels = {label for key in keys for label in by_key.get(key, ())}
        if text in events or len(labels) == 1:
            matched[text] = events.get(text) or labels.pop()
    return matched


def marker_parts(marker: str) -> list[str]:
    """Return the markers that share one cell, as in `769:33282` or `left;blink`."""
    numbers = re.fullmatch(r"-?\d+(?:[\s:;|,+]+-?\d+)+", marker)
    # Between words, a colon or a space more often makes one name, as in `feedback: left`.
    parts = re.split(r"[\s:;|,+]+" if numbers else r"[;|,+]", marker)
    return [part.strip() for part in parts if part.strip()] or [marker]


def json_values(marker: str) -> list[str]:
    """Return what may name a class in a marker such as `{"n": 3, "cue": "left"}`.

    That is any text, and a number whose key calls it a code. The end of a trial names none.
    """
    if not marker.startswith("{"):
        return []
    try:
        fields = json.loads(marker if '"' in marker else marker.replace("'", '"'))
    except (ValueError, RecursionError):
        return []
    values, pending = [], list(fields.items())
    for key, value in pending:
        if isinstance(value, dict):
            pending += value.items()
        elif isinstance(value, str) or (type(value) in (int, float) and _CODE_KEY.fullmatch(key)):
            values.append(as_text(value))
    return [] if any(map(_ENDING.search, values)) else list(dict.fromkeys(values))


def is_tagged(marker: object) -> bool:
    """Tell whether a marker is made of MNE's tags, as `imagined/left` is."""
    return "/" in _without_type(as_text(marker))


def one_per_trial(
    samples: Sequence[int], labels: Sequence[str | None]
) -> tuple[list[int], list[tuple[int, int]]]:
    """Merge the markers of one moment into one trial; a label of None agrees with any.

    Returns
    -------
    kept : list of int
        The positions of the markers that start trials, in order of time.
    clashes : list of (int, int)
        A kept marker, and one at the same moment that gives another class.
    """
    kept: list[int] = []
    clashes = []
    for index in sorted(range(len(samples)), key=samples.__getitem__):
        if not kept or samples[index] - samples[kept[-1]] > SAME_MOMENT:
            kept.append(index)
        elif labels[kept[-1]] is None and labels[index] is not None:
            kept[-1] = index
        elif labels[index] not in (None, labels[kept[-1]]):
            clashes.append((kept[-1], index))
    return kept, clashes


class Repeats:
    """Finds markers that were sent again. Live decoding drops them; a file's get a warning."""

    def __init__(self, paradigm: str, sfreq: float) -> None:
        self._within = REPEAT_SECONDS[paradigm] * sfreq
        self._latest: dict[Hashable, int] = {}

    def __call__(self, marker: Hashable, sample: int) -> bool:
        """Take the next marker, and tell whether it is a repeat."""
        recent = {name: at for name, at in self._latest.items() if abs(sample - at) <= self._within}
        self._latest = recent | {marker: sample}
        return marker in recent


def near_misses(markers: Iterable[str], matched: Mapping[str, str]) -> list[str]:
    """Return the unmatched markers that look like a matched one, mistyped."""

    def letters(marker: str) -> str:
        return re.sub(r"\d", "", _key(_without_type(marker)))

    known = {letters(marker) for marker in matched}
    return [
        marker
        for marker in set(markers) - matched.keys()
        if (letters(marker) not in known and get_close_matches(letters(marker), known, cutoff=0.85))
        or any(part.strip() in matched for part in re.split(r"[:<>\t\n]|\x1b\[[\d;]*m", marker))
    ]


def match_usual_markers(
    markers: Iterable[str], paradigm: str, frequencies: Sequence[float]
) -> dict[str, str]:
    """Return marker -> class for the markers that are named like the paradigm's classes."""
    plain = {text: unicodedata.normalize("NFKC", _without_type(text)) for text in markers}
    classes = {text: usual_class(name, paradigm, frequencies) for text, name in plain.items()}
    return {text: label for text, label in classes.items() if label is not None}


def _spellings(marker: str) -> set[str]:
    bare = _key(_without_type(marker))
    return {_key(marker), bare, *re.findall(r"^s(\d+)$", bare)}


def _without_type(marker: str) -> str:
    return re.sub(r"^(?:Stimulus|Response|Comment)/", "", marker)


def _key(marker: str) -> str:
    marker = unicodedata.normalize("NFKC", marker)
    if re.fullmatch(r"[+-]?\d+[.,]\d*", marker):
        return as_text(float(marker.replace(",", ".")))
    return loose(re.sub(r"\s", "", marker))
