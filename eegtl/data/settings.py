"""The `data.*` settings: checked, and completed from a folder's dataset.yaml."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Final, Literal

from eegtl.data.files.dataset_yaml import YAML_NAMES, read_dataset_yaml
from eegtl.data.files.paths import find_file
from eegtl.data.info import Paradigm
from eegtl.data.names import as_text
from eegtl.data.recording import MAX_RESAMPLE, MICROVOLTS, check_rate, naming
from eegtl.data.signal import check_band
from eegtl.errors import EegtlError, check_choice, unknown_name

AUTO: Final = "auto"
Auto = Literal["auto"]
SOURCES = ("simulated", "files", "moabb", "bci3_2", "rsvp")
AXES = ("trials", "channels", "times")
FOUR_AXES = ("blocks", "classes", "channels", "times")
_FILE_KEYS = ("unit", "sfreq", "marker_column", "columns", "stream", "variables", "axes")
_KEYWORDS = (
    *("name", "paradigm", "events", "window", "band", "causal", "resample", "channels"),
    *("frequencies", "grid", "unit", "axes", "interleave"),
)
VARIABLES = ("X", "y", "sfreq", "ch_names", "unit", "tmin", "stimulus", "character", "events")


@dataclass(frozen=True, kw_only=True)
class DataSettings:
    """Where the trials come from and how they are made. docs/data.md explains each key.

    `"auto"` remains where the value depends on the recordings; the loaded trials' `info` has the
    value that was used.
    """

    source: str = "simulated"
    name: str = "simulated"
    path: Path | None = None
    file: Path | None = None  # not a key: `inspect` reads only this file of the folder
    paradigm: Paradigm | Auto = "mi"
    subjects: tuple[str, ...] | None = None
    sessions: tuple[str, ...] | None = None

    events: dict[str, str] | None = None
    window: tuple[float, float] | Auto | None = AUTO
    band: tuple[float, float] | Auto | None = AUTO
    causal: bool = False
    resample: float | None = None
    channels: tuple[str, ...] | None = None
    bad_channels: Literal["drop", "interpolate"] = "drop"
    reject_by_annotation: bool = False
    reject: float | bool = False
    interleave: bool | None = None
    frequencies: tuple[float, ...] | None = None
    grid: tuple[str, ...] | None = None

    pattern: str | None = None
    unit: str | None = None
    sfreq: float | None = None
    marker_column: str | None = None
    columns: dict[int, str] | None = None
    stream: str | None = None
    variables: dict[str, str] | None = None
    axes: tuple[str, ...] | None = None

    options: dict[str, Any] | None = None

    n_subjects: int = 6
    n_sessions: int = 1
    n_trials: int | None = None
    n_chans: int = 8
    n_classes: int | None = None
    seed: int = 0

    @property
    def folder(self) -> Path:
        """`path`, for the sources that cannot do without it."""
        return _folder(self.path)


def resolve_settings(mapping: Mapping[str, Any], default_paradigm: str = "mi") -> DataSettings:
    """Check the `data.*` keys, and fill in those that are missing or `auto`.

    A dataset folder's dataset.yaml comes first, then the defaults. `default_paradigm` serves where
    nothing else names one.
    """
    given = parse_settings(mapping)
    source = given.setdefault("source", "files" if given.get("path") else "simulated")
    if source == "moabb":
        if not given.get("name"):
            raise EegtlError("Name the MOABB dataset, as in data.name=BNCI2014_001.")
        given.setdefault("paradigm", AUTO)
    elif source == "simulated":
        name = given.get("name") or f"simulated_{given.get('paradigm', default_paradigm)}"
        given["name"] = name if name.startswith("simulated") else f"simulated_{name}"
    else:
        folder = _folder(given.get("path"))
        given = {"name": folder.name} | _described(folder) | given | {"path": folder}
    settings = DataSettings(**parse_settings({"paradigm": default_paradigm}) | given)
    if settings.resample and isinstance(settings.band, tuple):
        check_band(settings.band, settings.resample)
    return settings


def settings_for_file(path: Path, mapping: Mapping[str, Any]) -> DataSettings:
    """Return the settings for one file, with those of a dataset.yaml up to two folders above."""
    path = path.parent.resolve() / path.name
    nearby = (near for near in path.parents[:3] if os.access(near, os.R_OK))
    folder = next(filter(_described, nearby), path.parent)
    settings = resolve_settings({"name": path.name, **mapping, "source": "files", "path": folder})
    return replace(settings, file=path, subjects=None, sessions=None)


def file_settings(folder: Path, mapping: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that say how to read a file: the given ones, then a nearby dataset.yaml's."""
    for key in mapping:
        check_choice("setting for reading a file", key, _FILE_KEYS)
    nearby = (near for near in (folder, *folder.parents[:2]) if os.access(near, os.R_OK))
    described = next(filter(None, map(_described, nearby)), {})
    return {key: described[key] for key in _FILE_KEYS if key in described} | parse_settings(mapping)


def keyword_settings(keywords: Mapping[str, Any]) -> DataSettings:
    """Return the settings for arrays and Epochs, which are filtered only if a band is given."""
    for key in keywords:
        check_choice("argument", key, _KEYWORDS)
    defaults = {"source": "files", "name": "own", "band": None, "axes": AXES}
    return DataSettings(**parse_settings({**defaults, **keywords}))


def _folder(path: Path | None) -> Path:
    if path is None:
        raise EegtlError("Say where the recordings are, as in data.path=FOLDER.")
    if not path.is_dir():
        found = "is a file" if path.exists() else "does not exist"
        raise EegtlError(f"data.path must be a folder of recordings, and {path} {found}.")
    return path.resolve()


def _described(folder: Path) -> dict[str, Any]:
    for name in YAML_NAMES:
        with naming(folder):
            path = find_file(folder, name)
        if path is not None:
            with naming(path):
                described = parse_settings(read_dataset_yaml(path))
            # A folder describes itself; it cannot point somewhere else.
            return {k: v for k, v in described.items() if k not in ("source", "path")}
    return {}


def parse_settings(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that are set, with their values checked and typed."""
    parsed: dict[str, Any] = {}
    for key, value in mapping.items():
        if key not in _PARSERS:
            raise unknown_name("data setting", key, _PARSERS)
        if isinstance(value, str) and value.lower() == AUTO:
            continue
        if value is None or (isinstance(value, str) and value == "None"):
            if key in _NULLABLE:
                parsed[key] = None
            continue
        parse, expected = _PARSERS[key]
        try:
            parsed[key] = parse(value)
        except EegtlError:
            raise
        except (TypeError, ValueError, KeyError):
            raise EegtlError(f"data.{key} must be {expected}, not {value!r}.") from None
    return parsed


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _text(value: object) -> str:
    _require(isinstance(value, str | int | float) and as_text(value))
    return as_text(value)


def _list(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    _require(not isinstance(value, Mapping))
    return [value] if isinstance(value, int | float) else list(value)


def _texts(value: object) -> tuple[str, ...]:
    texts = tuple(dict.fromkeys(as_text(item) for item in _list(value)))
    _require(texts and all(texts))
    return texts


def _number(value: Any) -> float:
    _require(not isinstance(value, bool))
    number = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    _require(math.isfinite(number))
    return number


def _positive(value: object) -> float:
    _require(_number(value) > 0)
    return _number(value)


def _resample(value: object) -> float:
    return check_rate("data.resample", _positive(value), MAX_RESAMPLE)


def _window(value: object) -> tuple[float, float]:
    start, stop = map(_number, _list(value))
    _require(start < stop)
    return start, stop


def _band(value: object) -> tuple[float, float]:
    low, high = _list(value)
    band = _window([low or 0, high])
    _require(band[0] >= 0)
    return band


def _count(minimum: int, maximum: int) -> tuple[Callable[[Any], int], str]:
    def parse(value: object) -> int:
        number = _number(value)
        _require(number.is_integer() and minimum <= number <= maximum)
        return int(number)

    return parse, f"a whole number from {minimum} to {maximum}"


def _choice(key: str, *allowed: str) -> tuple[Callable[[Any], str], str]:
    def parse(value: object) -> str:
        check_choice(f"data.{key}", _text(value).lower(), allowed)
        return _text(value).lower()

    return parse, f"one of {', '.join(allowed)}"


def _flag(value: object) -> bool:
    return {"true": True, "yes": True, "false": False, "no": False}[str(value).lower()]


def _reject(value: object) -> float | bool:
    is_word = str(value).lower() in ("true", "yes", "false", "no")
    return _flag(value) if is_word else _positive(value)


def _events(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        value = {marker: marker for marker in _texts(value)}
    _require(value)
    return {_text(marker): _text(label) for marker, label in value.items()}


def _grid(value: Any) -> tuple[str, ...]:
    _require(not isinstance(value, str))
    rows = tuple(
        "".join(map(str, row)) if isinstance(row, list | tuple) else str(row) for row in value
    )
    _require(len({len(row) for row in rows}) == 1 and rows[0])
    return rows


def _variables(value: Any) -> dict[str, str]:
    for name in dict(value):
        check_choice("key of data.variables", name, VARIABLES)
    return {name: _text(stored) for name, stored in value.items()}


def _columns(value: Any) -> dict[int, str]:
    pairs = value.items() if isinstance(value, Mapping) else enumerate(_list(value), 1)
    columns = {_count(1, 100_000)[0](number): _text(name) for number, name in pairs}
    _require(columns)
    return columns


def _axes(value: object) -> tuple[str, ...]:
    _require(sorted(_texts(value)) in (sorted(AXES), sorted(AXES[1:]), sorted(FOUR_AXES)))
    return _texts(value)


def parse_unit(value: object) -> str:
    """Return the key of `MICROVOLTS` for a unit such as `µV` or `volts`."""
    text = as_text(value).casefold().removesuffix("s").replace("volt", "v")
    for prefix, letter in (("micro", "u"), ("μ", "u"), ("milli", "m"), ("nano", "n")):
        text = text.replace(prefix, letter)
    unit = text[:-1] + text[-1:].upper()
    if unit not in MICROVOLTS:
        raise unknown_name("unit", as_text(value), MICROVOLTS)
    return unit


_PARSERS: dict[str, tuple[Callable[[Any], object], str]] = {
    "source": _choice("source", *SOURCES),
    "name": (_text, "a name"),
    "path": (lambda value: Path(str(value)).expanduser(), "a folder"),
    "paradigm": _choice("paradigm", "mi", "p300", "ssvep"),
    "subjects": (_texts, "a list of subjects such as [1, 2]"),
    "sessions": (_texts, "a list of sessions such as [1]"),
    "events": (_events, "a mapping from marker to class such as {T1: left_hand, T2: right_hand}"),
    "window": (_window, "[start, end] in seconds from the marker, with a decimal point"),
    "band": (_band, "[low, high] in Hz, with a decimal point"),
    "causal": (_flag, "true or false"),
    "resample": (_resample, "a rate in Hz"),
    "channels": (_texts, "a list of channel names"),
    "bad_channels": _choice("bad_channels", "drop", "interpolate"),
    "reject_by_annotation": (_flag, "true or false"),
    "reject": (_reject, "true, false or a range in microvolts"),
    "interleave": (_flag, "true or false"),
    "frequencies": (lambda value: tuple(map(_positive, _list(value))), "a list of rates in Hz"),
    "grid": (_grid, "a list of the speller's rows, all of one length"),
    "pattern": (_text, "a path such as 'S{subject}/run{run}.edf', in quotes"),
    "unit": (parse_unit, "a unit"),
    "sfreq": (_positive, "a rate in Hz"),
    "marker_column": (_text, "the name of a column or channel"),
    "columns": (
        _columns,
        "a mapping from a column's number to its name, such as {2: C3, 9: marker}",
    ),
    "stream": (_text, "the name of a stream"),
    "variables": (_variables, "a mapping such as {X: data, y: labels}"),
    "axes": (_axes, "trials (or classes and blocks), channels and times, in the file's order"),
    "options": (dict, "a mapping of arguments for the MOABB class"),
    "n_subjects": _count(1, 100_000),
    "n_sessions": _count(1, 1000),
    "n_trials": _count(2, 1_000_000),
    "n_chans": _count(2, 64),
    "n_classes": _count(2, 8),
    "seed": _count(0, 2**32),
}
_NULLABLE = {"window", "band"} | {key for key in _PARSERS if getattr(DataSettings, key) is None}
