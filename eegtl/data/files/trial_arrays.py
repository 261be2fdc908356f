"""Cut trials that are not one array of three axes: cells of matrices, and classes by blocks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegtl.data.names import listing
from eegtl.data.settings import FOUR_AXES, DataSettings
from eegtl.errors import EegtlError

_FIELDTRIP = {"X": "trial", "y": "trialinfo", "ch_names": "label", "sfreq": "fsample"}


def fieldtrip_variables(stored: Mapping[str, Any]) -> dict[str, str]:
    """Return the names of the variables of a file's FieldTrip struct, if it has exactly one."""
    structs = [name.removesuffix("trial") for name in stored if name.split(".")[-1] == "trial"]
    structs = [each for each in structs if {f"{each}label", f"{each}fsample"} <= set(stored)]
    if len(structs) != 1:
        return {}
    names = {key: structs[0] + field for key, field in _FIELDTRIP.items()}
    return {key: name for key, name in names.items() if name in stored}


def is_cell_of_trials(X: Any, y: Any) -> bool:
    """Tell trials from runs: a list of matrices holds trials if it has one label for each."""
    if not isinstance(X, list) or not all(np.ndim(trial) == 2 for trial in X):
        return False
    if isinstance(y, list):
        return len(y) == len(X) and all(np.ndim(label) == 0 for label in y)
    return np.ndim(y) > 0 and len(y) == len(X)


def from_cells(variables: Mapping[str, Any], times: Any) -> tuple[dict[str, Any], list[str]]:
    """Stack the trials, cut to the span that all have. `times` is FieldTrip's axis of each."""
    trials, y, notes = variables["X"], np.asarray(variables["y"]), []
    if y.ndim == 2 and y.shape[1] > 1:
        y = y[:, 0]
        notes.append("the labels have several columns, and the first is used.")
    found: dict[str, Any] = {"y": y}
    if isinstance(times, list) and [np.size(t) for t in times] == [x.shape[1] for x in trials]:
        found["tmin"] = start = max(axis[0] for axis in times)
        firsts = [np.abs(axis - start).argmin() for axis in times]
        trials = [trial[:, first:] for trial, first in zip(trials, firsts, strict=True)]
    shape = np.min([trial.shape for trial in trials], axis=0)
    if len({trial.shape[shape.argmin()] for trial in trials}) > 1:
        raise EegtlError("The trials differ in their number of channels.")
    if any(trial.shape != tuple(shape) for trial in variables["X"]):
        notes.append(f"the trials differ in size, and all are cut to {shape[0]} x {shape[1]}.")
    found["X"] = np.stack([trial[: shape[0], : shape[1]] for trial in trials])
    return found | {k: v for k, v in variables.items() if k not in ("X", "y")}, notes


def from_blocks(
    variables: Mapping[str, Any], settings: DataSettings
) -> tuple[dict[str, Any], list[str]]:
    """Turn X with axes of classes and blocks into trials: block by block, each with all classes.

    The classes are named by `y`, else by `data.frequencies`, else by their number from 1.
    """
    X, notes = np.asarray(variables["X"]), []
    names = settings.frequencies if variables.get("y") is None else np.ravel(variables["y"])
    axes: Sequence[str] | None = settings.axes
    if axes is None:
        ch_names = variables.get("ch_names")
        n_chans = None if ch_names is None else np.size(ch_names)
        axes = _guess_axes(X.shape, 0 if names is None else len(names), n_chans)
        notes.append(f"going by their sizes, the axes of X are {listing(axes)}.")
    if len(axes) != len(FOUR_AXES):
        raise _name_the_axes(X.shape)
    X = X.transpose([axes.index(axis) for axis in FOUR_AXES])
    n_blocks, n_classes = X.shape[:2]
    if names is None:
        names = np.arange(1, n_classes + 1)
    if len(names) != n_classes:
        raise EegtlError(
            f"X has {n_classes} classes, and y or data.frequencies names {len(names)}. Give one "
            "name for each class, in the file's order."
        )
    return {**variables, "X": X.reshape(-1, *X.shape[2:]), "y": np.tile(names, n_blocks)}, notes


def _guess_axes(shape: tuple[int, ...], n_classes: int, n_chans: int | None) -> list[str]:
    """The longest axis is time. Without names, the channels come before the blocks."""
    axes = {int(np.argmax(shape)): "times"}
    fitting = [axis for axis, size in enumerate(shape) if size == n_classes and axis not in axes]
    if len(fitting) != 1 or n_classes < 2:
        raise _name_the_axes(shape)
    axes[fitting[0]] = "classes"
    others = [axis for axis in range(len(shape)) if axis not in axes]
    channels, blocks = sorted(others, key=lambda axis: shape[axis] != n_chans)
    axes |= {channels: "channels", blocks: "blocks"}
    return [axes[axis] for axis in range(len(shape))]


def _name_the_axes(shape: tuple[int, ...]) -> EegtlError:
    return EegtlError(
        f"X has four axes, of shape {shape}. Name them in the file's order, as in "
        "`axes: [channels, times, classes, blocks]`."
    )
