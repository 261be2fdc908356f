"""What determines a network, in plain values that can be stored. Needs no torch."""

import json
import math
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, Self

from eegtl.errors import EegtlError, check_count
from eegtl.networks.form import InputForm

# The rate that each network was designed for, and the lengths that follow the rate. Those of
# EEGNet's second block follow its first pool, and Deep4Net's pools compound from layer to layer.
_DESIGNS = {
    "EEGNet": (128, {"kernel_length": 64, "pool1_kernel_size": 4}),
    "ShallowFBCSPNet": (
        250,
        {"filter_time_length": 25, "pool_time_length": 75, "pool_time_stride": 15},
    ),
    "Deep4Net": (
        250,
        {
            "filter_time_length": 10,
            "filter_length_2": 10,
            "filter_length_3": 10,
            "filter_length_4": 10,
        },
    ),
}


@dataclass(frozen=True, kw_only=True)
class NetworkSpec:
    """A model and the shape of its trials.

    Parameters
    ----------
    name : str
        A braindecode model such as ``"EEGNet"``, a registered name, or a class's import path.
    ch_names : tuple of str
    n_times, n_outputs : int
        Samples per trial, and classes.
    sfreq : float
        Sampling frequency in Hz.
    options : dict
        Keywords of the model's constructor, as JSON values. An activation is given by its
        name in ``torch.nn``, such as ``"ReLU"``. ``scale_kernels=True`` is replaced by the lengths
        that last as long at `sfreq` as the model's own do at the rate it was designed for.
    fast : bool
        Use the fast path where there is one. It computes the same function.
    head : str or None
        The name of the last layer, where that cannot be told.
    input : dict
        The settings of an `InputForm`, into which the network brings its trials.
    """

    name: str
    ch_names: tuple[str, ...]
    n_times: int
    n_outputs: int
    sfreq: float
    options: dict[str, Any] = field(default_factory=dict)
    fast: bool = True
    head: str | None = None
    input: dict[str, Any] = field(default_factory=dict)
    added_fields: ClassVar[dict[str, Any]] = {"head": None, "input": {}}

    def __post_init__(self) -> None:
        object.__setattr__(self, "ch_names", tuple(self.ch_names))
        check_count("The number of channels", self.n_chans)
        check_count("n_times", self.n_times)
        check_count("n_outputs", self.n_outputs)
        if not isinstance(self.sfreq, Real) or not 0 < self.sfreq < math.inf:
            raise EegtlError(f"sfreq must be a positive number, not {self.sfreq!r}.")
        if not isinstance(self.fast, bool):
            raise EegtlError(f"model.fast must be true or false, not {self.fast!r}.")
        if not isinstance(self.options, dict):
            raise EegtlError(f"The options of {self.name} must be a mapping: {self.options!r}.")
        InputForm.of(self.input)
        if "scale_kernels" in self.options:
            object.__setattr__(self, "options", self._scaled_options())
        for key, value in self.options.items():
            try:
                json.dumps(value, allow_nan=False)
            except (TypeError, ValueError):
                raise EegtlError(
                    f"Option {key} of {self.name} must be a JSON value (a finite number, text, "
                    f"true, false, null, or a list or mapping of these), not {value!r}."
                ) from None

    @property
    def n_chans(self) -> int:
        return len(self.ch_names)

    @property
    def form(self) -> InputForm:
        return InputForm.of(self.input)

    @property
    def inner(self) -> Self:
        """The plain model, whose trials are in that form already."""
        form = self.form
        return replace(
            self,
            ch_names=form.ch_names(self.ch_names),
            n_times=form.n_times(self.n_times, self.sfreq),
            sfreq=form.sfreq or self.sfreq,
            input={},
        )

    def _scaled_options(self) -> dict[str, Any]:
        options = dict(self.options)
        if not isinstance(wanted := options.pop("scale_kernels"), bool):
            raise EegtlError(f"scale_kernels must be true or false, not {wanted!r}.")
        if not wanted:
            return options
        if self.name not in _DESIGNS:
            raise EegtlError(
                f"scale_kernels knows {', '.join(_DESIGNS)}. Set the lengths of {self.name} "
                "in its options."
            )
        rate, lengths = _DESIGNS[self.name]
        sfreq = self.form.sfreq or self.sfreq
        return {key: max(1, round(n * sfreq / rate)) for key, n in lengths.items()} | options
