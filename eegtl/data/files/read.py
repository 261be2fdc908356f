"""Read any recording, with the tables that belong to it."""

import re
from dataclasses import replace
from pathlib import Path

from eegtl.data.files import paths
from eegtl.data.files.arrays import read_arrays
from eegtl.data.files.bci2000 import is_bci2000, read_bci2000
from eegtl.data.files.csv_recordings import read_samples
from eegtl.data.files.events import read_events
from eegtl.data.files.mne_files import read_with_mne
from eegtl.data.files.table import read_cells
from eegtl.data.files.xdf import read_xdf
from eegtl.data.recording import Recording, naming
from eegtl.data.settings import DataSettings
from eegtl.errors import EegtlError

_PICKLES = (".pkl", ".pickle", ".joblib", ".pt", ".pth")


def read_recording(path: Path, settings: DataSettings, events: Path | None = None) -> Recording:
    """Read one file. The markers of an `events` file replace the recording's own."""
    name = path.as_posix().removeprefix(f"{settings.folder.as_posix()}/")
    with naming(name):
        recording = replace(_read(path, settings), name=name)
    if events is None and recording.continuous and not recording.markers:
        events = paths.markers_beside(path)
    if events is not None and recording.continuous:
        with naming(events):
            recording = read_events(events, recording, settings)
    elif events is not None:
        note = "its events file is not used, as the trials are already cut."
        recording = replace(recording, notes=(*recording.notes, note))
    if channels := paths.bids_sidecar(path, "channels"):
        with naming(channels):
            recording = _with_channel_table(channels, recording)
    return recording


def _read(path: Path, settings: DataSettings) -> Recording:
    kind = paths.suffix(path)
    if not (path.is_file() or kind == ".mff"):
        raise EegtlError("Expected a recording, and this is a folder or a link to nothing.")
    if kind in _PICKLES:
        raise EegtlError("Pickles can run code, so they are never opened. Save the trials as .npz.")
    if path.stat().st_size == 0:
        raise EegtlError("The file is empty.")
    readers = dict.fromkeys((*paths.ARRAY_SUFFIXES, paths.PLAIN_ARRAY_SUFFIX), read_arrays)
    readers |= dict.fromkeys(paths.TEXT_SUFFIXES, read_samples)
    readers |= dict.fromkeys(paths.XDF_SUFFIXES, read_xdf)
    try:
        if kind == ".dat" and is_bci2000(path):
            return read_bci2000(path, settings)
        is_table = settings.columns and kind not in paths.MNE_SUFFIXES
        return readers.get(kind, read_samples if is_table else read_with_mne)(path, settings)
    except EegtlError:
        raise
    except Exception as error:  # the libraries raise every kind of error on a damaged file
        raise unreadable(path, error) from error


def unreadable(path: Path, error: Exception) -> EegtlError:
    """Return the error for a file that its library cannot read."""
    cause = re.sub(r"\s+", " ", f"{type(error).__name__}: {error}")[:300]
    if isinstance(error, FileNotFoundError | PermissionError):
        return EegtlError(f"Cannot open this file or one that it names ({cause}).")
    if "Unsupported file type" in cause:
        return EegtlError(
            f"Cannot read {paths.suffix(path)!r} files. Expected one of "
            f"{', '.join(paths.RECORDING_SUFFIXES)}, or another type that mne.io.read_raw knows. "
            "If it is a table of samples, name its columns, as in `columns: {1: C3, 9: marker}`."
        )
    kind = paths.suffix(path)
    if isinstance(error, ImportError) or re.search(
        r"pip install|module .* is (needed|required)", cause
    ):
        return EegtlError(f"Reading this {kind} file needs a package that is missing ({cause}).")
    if isinstance(error, NotImplementedError) or re.search("not (yet )?supported", cause):
        return EegtlError(f"This variant of {kind} is not supported ({cause}). Export it as EDF.")
    return EegtlError(
        f"The file is truncated, or a variant of {kind} that eegtl cannot read ({cause})."
    )


def _with_channel_table(path: Path, recording: Recording) -> Recording:
    table = read_cells(path, {}, ["name"]).columns
    names = table["name"]

    def where(column: str, pattern: str) -> tuple[str, ...]:
        rows = zip(names, table.get(column, []), strict=False)
        return tuple(name for name, cell in rows if re.fullmatch(pattern, cell, re.IGNORECASE))

    return replace(
        recording,
        other_channels=recording.other_channels + where("type", r"(?!eeg$|n/a$).+"),
        bad_channels=recording.bad_channels + where("status", "bad"),
    )
