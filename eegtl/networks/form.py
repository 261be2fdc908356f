"""The form in which a model wants its trials: `model.input`. Needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from eegtl.data.channels import find_channels
from eegtl.data.names import listing
from eegtl.errors import EegtlError, check_choice, check_count, check_number

PERCENTILE = "percentile"


@dataclass(frozen=True, kw_only=True)
class InputForm:
    """What trained weights assume of their input. Each default leaves the trials as they are.

    Parameters
    ----------
    sfreq : float or None
        Each trial is resampled to this rate.
    band : (low, high) or None
        In Hz. A trial is too short for this filter, so it applies when the data is loaded.
    notch : list of float
        The mains frequencies to remove.
    scale : float or "percentile"
        The microvolts that make one unit. "percentile" divides each channel of each trial by the
        95th percentile of its absolute values.
    patch : int or None
        A trial is cut, or padded with zeros, to the nearest multiple of this many samples.
    channels : list of str, or None
        The model gets just these, in this order. Absent ones are derived from the others.
    known_channels : list of str, or None
        The model gets those of the data's channels that are among these.
    average_reference : bool
    recolour : bool
        Give aligned trials the sources' mean covariance, and so a scalp's size and topography.
    """

    sfreq: float | None = None
    band: Sequence[float] | None = None
    notch: Sequence[float] = ()
    scale: float | str = 1.0
    patch: int | None = None
    channels: Sequence[str] | None = None
    known_channels: Sequence[str] | None = None
    average_reference: bool = False
    recolour: bool = False

    @classmethod
    def of(cls, settings: Any) -> Self:
        """Return the form that a mapping describes."""
        if not isinstance(settings, dict):
            raise EegtlError("model.input needs a key, as in model.input.sfreq=200.")
        for key in settings:
            check_choice("setting of model.input", key, [field.name for field in fields(cls)])
        return cls(**settings)

    def __post_init__(self) -> None:
        if self.sfreq is not None:
            check_number("model.input.sfreq", self.sfreq)
        if self.patch is not None:
            check_count("model.input.patch", self.patch)
        if self.scale != PERCENTILE:
            check_number(f"model.input.scale, unless it is {PERCENTILE},", self.scale)
        for name in ("average_reference", "recolour"):
            check_choice(f"value of model.input.{name}", getattr(self, name), (True, False))
        _check_list("notch", self.notch, int | float, "frequencies")
        if self.band is not None:
            _check_list("band", self.band, int | float, "two frequencies")
            if len(self.band) != 2:
                raise EegtlError(f"model.input.band must be [low, high], not {self.band}.")
        for name in ("channels", "known_channels"):
            if getattr(self, name) is not None:
                _check_list(name, getattr(self, name), str, "channel names")

    def ch_names(self, available: Sequence[str]) -> tuple[str, ...]:
        """Return the channels that the model gets of a recording with the `available` ones."""
        if self.channels:
            return tuple(self.channels)
        if not self.known_channels:
            return tuple(available)
        found = find_channels(available, self.known_channels)
        known = tuple(self.known_channels[index] for index in found if index is not None)
        if not known:
            raise EegtlError(
                f"The model knows none of the channels {listing(available)}. It tells channels by "
                "their 10-05 names, such as C3."
            )
        return known

    def resampled(self, n_times: int, sfreq: float) -> int:
        """Return the length of a trial at the model's rate."""
        return max(1, round(n_times * (self.sfreq or sfreq) / sfreq))

    def n_times(self, n_times: int, sfreq: float) -> int:
        """Return the samples that the model gets of a trial of `n_times` at `sfreq`."""
        resampled = self.resampled(n_times, sfreq)
        if self.patch is None:
            return resampled
        n_patches = max(1, int(resampled / self.patch + 0.5))
        return n_patches * self.patch


def _check_list(name: str, values: Any, kind: Any, of_what: str) -> None:
    if not isinstance(values, list | tuple) or not all(isinstance(each, kind) for each in values):
        raise EegtlError(f"model.input.{name} must be a list of {of_what}, not {values!r}.")
