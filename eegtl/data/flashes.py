"""Markers that say what flashed, as in `Target row=2 character=0`, for files and streams alike."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from eegtl.data.recording import Recording
from eegtl.data.settings import DataSettings

# What a flash of unknown class is called in a file.
UNLABELLED_FLASH = "(flash)"
NO_GRID = "The markers name a speller's flashes, but without data.grid no character is spelled."
_FIELD = re.compile(
    r"[\s,;]*\b(row|column|stimulus|item|character)=(\d{1,9})\b[\s,;]*", re.IGNORECASE
)


def flash_marker(marker: str, stimulus: object, character: object) -> str:
    """Return the text that carries a speller's flash."""
    return f"{marker} stimulus={stimulus} character={character}"


def split_flash(text: str) -> tuple[str, dict[str, int]]:
    """Return a marker's name, which may be empty, and its fields."""
    fields = {key.lower(): int(value) for key, value in _FIELD.findall(text)}
    return _FIELD.sub("", text), fields


def flash_in_grid(fields: Mapping[str, int], grid: tuple[str, ...]) -> tuple[int, int] | None:
    """Return the stimulus and the character, as in `Trials`; None if the fields do not fit."""
    n_rows, n_columns = len(grid), max(map(len, grid))
    ranges = {"row": (0, n_rows), "column": (n_rows, n_columns)}
    ranges["stimulus"] = (0, n_rows + n_columns)
    for key, (before, count) in ranges.items():
        if fields.keys() == {key, "character"} and 1 <= fields[key] <= count:
            return before + fields[key], fields["character"]
    return None


def with_flashes(recording: Recording, settings: DataSettings) -> Recording:
    """Return the recording with the fields of its markers as `stimulus` and `character`."""
    markers = recording.markers or ()
    parts = {text: split_flash(text) for text in set(markers) - set(settings.events or ())}
    parts = {text: (name, fields) for text, (name, fields) in parts.items() if fields}
    if not parts:
        return recording
    names = {text: name or UNLABELLED_FLASH for text, (name, _) in parts.items()}
    recording = replace(recording, markers=tuple(names.get(text, text) for text in markers))
    of_items = any("item" in fields for _, fields in parts.values())
    if of_items or settings.paradigm != "p300" or recording.stimulus is not None:
        return recording
    if not settings.grid:
        return replace(recording, notes=(*recording.notes, NO_GRID.replace("The", "the", 1)))
    flashes = {text: flash_in_grid(fields, settings.grid) for text, (_, fields) in parts.items()}
    stimulus, character = np.array([flashes.get(text) or (0, 0) for text in markers]).T
    return replace(recording, stimulus=stimulus, character=character)
