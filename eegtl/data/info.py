"""What all trials of a dataset share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

from eegtl.data.names import natural_key
from eegtl.data.paradigms import class_frequencies, has_rare_class
from eegtl.data.recording import MAX_CLASSES, check_rate
from eegtl.errors import EegtlError

Paradigm = Literal["mi", "p300", "ssvep"]


@dataclass(frozen=True, kw_only=True)
class TrialInfo:
    """What all trials of a dataset share, including how they were made from the recordings.

    Attributes
    ----------
    classes : tuple of str
        For P300, `classes[1]` is the target class.
    window : (start, end) or None
        Where eegtl cut the trials, in seconds from their marker.
    tmin : float or None
        Where trials that came already cut start, in seconds from their marker, if they said so.
    band : (low, high) or None
        The filter that eegtl applied, in Hz.
    events : dict
        The class of each marker.
    guessed : tuple of str
        Of a borrowed dataset: the channels that its own are too few or too far away to give.
    """

    dataset: str
    paradigm: Paradigm
    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    sfreq: float
    window: tuple[float, float] | None = None
    band: tuple[float, float] | None = None
    causal: bool = False
    events: dict[str, str] = field(default_factory=dict)
    frequencies: tuple[float, ...] = ()
    grid: tuple[str, ...] = ()
    simulated: bool = False
    tmin: float | None = field(default=None, compare=False)
    guessed: tuple[str, ...] = ()

    added_fields: ClassVar[dict[str, Any]] = {"tmin": None, "guessed": ()}

    def __post_init__(self) -> None:
        check_rate("The trials' rate", self.sfreq)
        if len(self.classes) > MAX_CLASSES:
            raise EegtlError(
                f"Found {len(self.classes):,} classes, and the limit is {MAX_CLASSES}. If the "
                "labels are trial numbers or measurements, name the classes in data.events."
            )

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Undo `asdict` and a trip through JSON, which turns tuples into lists."""
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        return cls(**fields)

    @property
    def start(self) -> float | None:
        """When a trial starts, in seconds from its marker, if that is known."""
        return self.window[0] if self.window else self.tmin

    @property
    def has_rare_class(self) -> bool:
        """Whether losses and scores must weigh the classes equally, and not the trials."""
        return has_rare_class(self.paradigm)

    @property
    def markers(self) -> dict[str, str]:
        """The class of each marker that starts a trial in new data; class names count too."""
        return {name: name for name in self.classes} | self.events

    def with_classes(self, classes: Sequence[str]) -> Self:
        """Return the description for these classes, with their markers and frequencies."""
        markers = [m for m in sorted(self.events, key=natural_key) if self.events[m] in classes]
        named = self.paradigm == "ssvep" and self.frequencies == class_frequencies(self.classes)
        return replace(
            self,
            classes=tuple(classes),
            events={marker: self.events[marker] for marker in markers},
            frequencies=class_frequencies(classes) if named else self.frequencies,
        )
