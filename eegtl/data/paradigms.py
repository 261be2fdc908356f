"""What each paradigm assumes when the settings do not say."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

from eegtl.data.names import natural_key

WINDOWS = {"mi": (0.0, 4.0), "p300": (0.0, 0.8), "ssvep": (0.0, 2.0)}
P300_CLASSES = ("NonTarget", "Target")
SPELLER_GRID = ("ABCDEF", "GHIJKL", "MNOPQR", "STUVWX", "YZ1234", "56789_")

_SPELLINGS: dict[str, dict[str, tuple[str, ...]]] = {
    "mi": {
        "left_hand": ("lefthand", "handleft", "left"),
        "right_hand": ("righthand", "handright", "right"),
        "feet": ("feet", "foot", "bothfeet"),
        "hands": ("hands", "bothhands"),
        "tongue": ("tongue",),
    },
    "p300": {
        "NonTarget": ("nontarget", "notarget", "nottarget", "standard", "frequent"),
        "Target": ("target", "deviant", "oddball", "rare"),
    },
    "ssvep": {"rest": ("rest",)},
}
# Lower numbers are class codes far more often than flicker rates.
_LOWEST_FREQUENCY = 4.0
# A window that starts this late counts from the start of the trial, not from the cue.
_LATE_SECONDS = 2


def usual_class(marker: str, paradigm: str, frequencies: Sequence[float] = ()) -> str | None:
    """Return the paradigm's class that `marker` is named like, if any."""
    letters = re.sub(r"[\W_]", "", marker.casefold())
    for name, spellings in _SPELLINGS[paradigm].items():
        if letters in spellings:
            return name
    frequency = _frequency(marker) if paradigm == "ssvep" else None
    if frequency and (frequency in frequencies if frequencies else letters.endswith("hz")):
        return f"{frequency:g}"
    return None


def usual_classes(paradigm: str) -> str:
    """Say which markers `usual_class` knows."""
    if paradigm == "ssvep":
        return "rest, the numbers in data.frequencies, or frequencies such as 13Hz"
    return ", ".join(_SPELLINGS[paradigm])


def class_frequencies(classes: Iterable[str]) -> tuple[float, ...]:
    """Return the stimulation frequencies that SSVEP classes are named after, if they are."""
    found = sorted({f for name in classes if (f := _frequency(name)) is not None})
    return tuple(found) if found and found[0] >= _LOWEST_FREQUENCY else ()


def default_band(paradigm: str, frequencies: Sequence[float], sfreq: float) -> tuple[float, float]:
    """Return the paradigm's band, ending below the Nyquist frequency."""
    if paradigm == "ssvep":
        low, high = (min(frequencies) / 2, 2 * max(frequencies) + 4) if frequencies else (4, 64)
    else:
        low, high = (8, 32) if paradigm == "mi" else (1, 20)
    return float(low), float(min(high, 0.45 * sfreq))


def cue_time(start: float) -> float:
    """Return the time of the cue after the marker, going by the start of a dataset's window."""
    return float(math.floor(start)) if start >= _LATE_SECONDS else 0.0


def class_order(counts: Mapping[str, int], paradigm: str) -> tuple[str, ...]:
    """Order classes by name; for P300 the target comes last: by its name, or as the rarer one."""
    names = sorted(counts, key=natural_key)
    if paradigm == "p300":
        rank: dict[str | None, int] = {"NonTarget": 0, None: 1, "Target": 2}
        names.sort(key=lambda name: (rank[usual_class(name, paradigm)], -counts[name]))
    return tuple(names)


def _frequency(name: str) -> float | None:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(?:hz)?", name.strip(), re.IGNORECASE)
    return float(match[1]) if match else None


def has_rare_class(paradigm: str) -> bool:
    """Whether one class is rare by design, as a P300's targets are."""
    return paradigm == "p300"
