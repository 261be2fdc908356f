"""CSV recordings, as consumer headsets write them: a row per sample, a column per channel."""

import io
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegtl.data.channels import is_electrode, numbered_names
from eegtl.data.files.columns import Column, from_columns, given_names, holds_markers
from eegtl.data.files.events import count_classes
from eegtl.data.files.paths import suffix
from eegtl.data.files.table import Cells, clean_cell, is_missing, is_number, split_line
from eegtl.data.files.text import read_text
from eegtl.data.names import as_text
from eegtl.data.recording import MAX_TABLE_BYTES, Recording, check_channel_count, check_memory
from eegtl.data.settings import DataSettings, parse_unit
from eegtl.errors import EegtlError

_STATED_RATE = re.compile(
    r"(?:sampl\w{0,9}[ _](?:rate|freq\w{0,9})(?::[\w.;]{0,99}?eeg_|[^\d\n]{1,12})"
    r"|\bsampling:|^time:(?=[\d.]+hz))(\d+(?:\.\d+)?)",
    re.IGNORECASE | re.MULTILINE,
)
_VOLTAGE = re.compile(r"(?:^|[\[(_ ])([uµμmn]?V|(?i:(?:micro|milli|nano)?volts?))[\])]?$")
_UNIT = re.compile(r"[\[(]?([uµμmn]?(v|s|sec)|\w*volts?|\w*seconds|hz|g|%|-+|a\.?u\.?)[\])]?", re.I)
_FIGURES = re.compile(r"[+-]?[.,]?\d[\d.,' " + "\u2019\u202f" + r"]*(?:[eE][+-]?\d+)?")
# OpenBCI's GUI, in a country with decimal commas: `0, 12,50, -3,25`.
_COMMAS_FOR_BOTH = re.compile(rb"^\d+(?:,0)?(?:, -?\d+,\d+){4}", re.MULTILINE)
_EMPTY = ["", "NaN", "nan", "NAN"]
_HEAD_LINES, _HEAD_BYTES, _SAMPLE_LINES = 300, 2**22, 20
_MEMORY_PER_BYTE = 8
_MOST_CODES = 64


@dataclass(frozen=True)
class _Layout:
    """How a file starts: `n_above` lines, with or without a header, and then rows of numbers."""

    delimiter: str
    decimal: str
    n_above: int
    names: list[str] | None
    units: list[str]
    sample: list[list[str]]


def read_samples(path: Path, settings: DataSettings) -> Recording:
    """Read a table of samples. The rate is set, stated above the header, or that of its clock."""
    check_memory(_MEMORY_PER_BYTE * path.stat().st_size)
    content = _plain_bytes(path)
    head = content[:_HEAD_BYTES].split(b"\n", _HEAD_LINES)[:_HEAD_LINES]
    lines = [line.decode(errors="replace").rstrip("\r") for line in head]
    layout = _layout(lines)
    title = "\n".join(lines[: layout.n_above])
    is_enobio = suffix(path) == ".easy"
    if is_enobio and not settings.columns:
        names = _enobio_names(path, max(map(len, layout.sample)))
    else:
        names = _names(layout, title, settings)
    body = io.BytesIO(_without_broken_end(content, layout))
    body.seek(sum(len(line) + 1 for line in head[: layout.n_above]))
    del content
    table = _parse(body, layout, len(names))
    del body
    own_notes = []
    if table.shape[1] > len(names):
        _check_last_column(table, names, settings)
        names = [*names, "marker"]
        own_notes.append("the last column has no name, and is taken as the markers.")
    columns, notes = _columns(table, names, layout, settings)
    del table
    stated = settings.sfreq or next(map(float, _STATED_RATE.findall(title)), None) or None
    recording = from_columns(columns, settings, stated)
    eeg = set(recording.ch_names) - set(recording.other_channels)
    own_notes += [note for name, note in notes if name in eeg]
    unit = "nV" if is_enobio else recording.unit
    return replace(recording, unit=unit, notes=(*recording.notes, *own_notes))


def _plain_bytes(path: Path) -> bytes:
    """Return the file in UTF-8. Most need no decoding, which costs half as much as parsing."""
    content = path.read_bytes()
    if not content.isascii() or re.search(rb"[\0\x1a]|\r[^\n]", content[:5000] + content[-2:]):
        content = read_text(path).replace("\N{MINUS SIGN}", "-").encode()
    return content.replace(b", ", b";") if _COMMAS_FOR_BOTH.search(content, 0, 5000) else content


def _without_broken_end(body: bytes, layout: _Layout) -> bytes:
    """Drop a last row in the middle of which the app was stopped."""
    *above, last = body[-100_000:].split(b"\n")[-4:]
    mark = layout.delimiter.encode()
    is_broken = last and above and last.count(mark) < min(row.count(mark) for row in above)
    return body[: -len(last)] if is_broken and mark != b" " else body


def _layout(lines: list[str]) -> _Layout:
    """Go by the rows of numbers: the header is what fits above them."""
    last = [line for line in lines if line.strip("\t;|, ") and line[0] not in "#%"][-_SAMPLE_LINES:]
    splits = {mark: [split_line(line, mark) for line in last] for mark in "\t;|, "}
    delimiter = max(splits, key=lambda mark: sum(map(_share_of_numbers, splits[mark])))
    sample = [cells for cells in splits[delimiter] if _share_of_numbers(cells)]
    width = max(map(len, sample), default=0)
    check_channel_count(width)
    numeric = [
        position
        for position in range(width)
        if 2 * sum(_is_figure(cells[position]) for cells in sample if position < len(cells))
        > len(sample)
    ]
    if not numeric:
        raise EegtlError("Expected rows of numbers, a row per sample and a column per channel.")

    above: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines):
        commented = line.startswith(("#", "%"))
        cells = split_line(line.lstrip("#% " if commented else ""), delimiter)
        own = [cells[position] for position in numeric if position < len(cells)]
        # What pandas writes above an array, with or without a column for its index.
        counts_up = cells in (numbers := list(map(str, range(width))), ["", *numbers[:-1]])
        # Channels may be named by whole numbers, but never by others.
        fractions = any(_is_figure(cell) and not cell.isdigit() for cell in own)
        if fractions and 2 * sum(map(_is_figure, own)) > len(numeric):
            if commented:
                continue
            break
        if counts_up or any(not (_is_figure(cell) or _is_blank(cell)) for cell in own):
            if 2 * sum(map(bool, own)) > len(numeric) and not (commented and "=" in line):
                above += [(number, cells)] if not commented or len(cells) == width else []
        elif not commented and 2 * sum(map(_is_figure, own)) > len(numeric):
            break
    else:
        raise EegtlError("Expected rows of numbers, a row per sample and a column per channel.")

    named = [cells for _, cells in above if not _describes(cells)] or [c for _, c in above[:1]]
    header = named[-1] if named else None
    if header is not None and _is_units(header):
        header = None
    for position in numeric:
        _check_points([cells[position] for cells in sample if position < len(cells)], position)
    figures = [cells[p] for cells in sample for p in numeric if p < len(cells)]
    # 1,250 alone may be a thousand, which the slower reading of a column tells.
    commas = any(
        is_number(c) and "," in c and not re.search(r"^-?[1-9]\d?\d?,\d{3}$", c) for c in figures
    )
    return _Layout(
        delimiter=delimiter,
        decimal="," if commas and not any("." in cell for cell in figures) else ".",
        n_above=above[-1][0] + 1 if above else number,
        names=header,
        units=next((cells for _, cells in reversed(above) if _is_units(cells)), []),
        sample=sample,
    )


def _check_points(cells: list[str], position: int) -> None:
    """Refuse a column such as 998, 1.026, 987, whose points can only mark thousands."""
    dotted = [cell for cell in cells if re.fullmatch(r"-?1\.\d{3}", cell)]
    whole = [cell for cell in cells if re.fullmatch(r"-?[5-9]\d\d", cell)]
    if dotted and whole and len(dotted) + len(whole) == len(cells):
        raise EegtlError(
            f"Column {position + 1} has {dotted[0]} beside {whole[0]}. Save the numbers without a "
            "thousands mark."
        )


def _is_figure(cell: str) -> bool:
    return bool(_FIGURES.fullmatch(cell))


def _is_blank(cell: str) -> bool:
    return is_missing(cell) or cell.casefold() in ("na", "null", "none", "inf", "-inf")


def _share_of_numbers(cells: list[str]) -> float:
    filled = [cell for cell in cells if cell]
    numbers = sum(is_number(cell) or (_is_figure(cell) and len(cell) < 12) / 2 for cell in filled)
    return numbers / len(filled) if len(cells) > 1 and filled else 0


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    units = [cell for cell in filled if _UNIT.fullmatch(cell)]
    return 2 * len(units) >= len(filled) > 0


def _describes(cells: list[str]) -> bool:
    """Tell whether a line gives the columns' units or types, which repeat as names do not."""
    filled = [cell for cell in cells if cell]
    return _is_units(cells) or max(map(filled.count, filled)) > max(1, len(filled) / 2 - 0.5)


def _names(layout: _Layout, title: str, settings: DataSettings) -> list[str]:
    width = max(len(layout.names or ()), *map(len, layout.sample))
    if settings.columns:
        return given_names(width, settings)
    if listed := re.search(r", labels:([^,\n]+)", title):  # Emotiv's TestBench
        return listed[1].split()
    if layout.names is not None:
        # Version 5 of OpenBCI's GUI has the markers of later versions, but not their name.
        pairs = zip(["", *layout.names], layout.names, strict=False)
        return ["Marker Channel" if pair == ("Timestamp", "Other") else pair[1] for pair in pairs]
    if "openbci" not in title.lower():
        raise EegtlError(
            "Expected a header row that names the channels. For a file without one, name its "
            f"{width} columns from 1, as in `columns: {{2: C3, 3: C4, {width}: marker}}`."
        )
    # Up to version 4, OpenBCI's GUI writes a counter, the EEG, three more inputs, and clocks.
    row = max(layout.sample, key=len)
    n_values = sum(is_number(cell) and abs(float(cell.replace(",", "."))) < 1e9 for cell in row)
    stated = re.search(r"number of channels\D*(\d+)", title, re.IGNORECASE)
    n_chans = int(stated[1]) if stated else next((n for n in (16, 8) if n < n_values), 4)
    return ["Sample Index"] + [
        f"EXG Channel {n}" if n < n_chans else f"Other {n - n_chans + 1}" for n in range(width - 1)
    ]


def _enobio_names(path: Path, width: int) -> list[str]:
    """NIC writes the EEG, perhaps more inputs, the marker and the time. A .info names the EEG."""
    info = path.with_suffix(".info")
    text = read_text(info, MAX_TABLE_BYTES) if info.is_file() else ""
    names = re.findall(r"(?m)^\s*Channel \d+: *(\S+)", text)
    if not 0 < len(names) <= width - 2:
        names = list(numbered_names(next((n for n in (32, 20, 8) if n <= width - 2), width - 2)))
    others = [f"Other {number}" for number in range(1, width - len(names) - 1)]
    return [*names, *others, "marker", "timestamp"]


def _parse(body: io.BytesIO, layout: _Layout, width: int) -> Any:
    import pandas as pd

    too_wide = _too_wide(width)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            table = pd.read_csv(
                body,
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                decimal=layout.decimal,
                header=None,
                names=range(width + 1),  # one more, for a delimiter at the end of each row
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=_EMPTY,
                # Faster, but it may leave numbers among text, to be read again with a point.
                low_memory=layout.decimal == ".",
            )
    except pd.errors.ParserError as error:
        if "EOF inside string" in str(error):
            raise EegtlError("A quote is opened and never closed.") from error
        raise too_wide from error
    if not isinstance(table.index, pd.RangeIndex):
        raise too_wide
    if table[width].isna().all():
        del table[width]
    return table


def _check_last_column(table: Any, names: list[str], settings: DataSettings) -> None:
    """Raise unless the column beyond the header's can only hold markers."""
    cells = table[len(names)].dropna()
    codes = [as_text(value) for value in cells.unique()[: _MOST_CODES + 1]]
    # One long row is a slip, and where the rows are numbered it is the first name that lacks.
    is_column = len(cells) > len(table) / 2 or count_classes(codes, settings) > 1
    has_others = settings.columns or any(holds_markers(name, settings) for name in names)
    first = table[0]
    numbered = is_electrode(names[0]) and first.dtype.kind == "i" and first.diff().median() == 1
    fractions = any(is_number(code) and not code.lstrip("-").isdigit() for code in codes)
    if not is_column or has_others or numbered or fractions or len(codes) > _MOST_CODES:
        raise _too_wide(len(names))


def _too_wide(width: int) -> EegtlError:
    return EegtlError(
        f"Some rows have more cells than the header's {width}. If the header lacks a name, name "
        f"the columns from 1, as in `columns: {{2: C3, 3: C4, {width + 1}: marker}}`."
    )


def _columns(
    table: Any, names: list[str], layout: _Layout, settings: DataSettings
) -> tuple[list[Column], list[tuple[str, str]]]:
    """Return the columns, and for some of them a note on cells that are not numbers."""
    import pandas as pd

    table.index += layout.n_above + 1
    if (texts := table.select_dtypes(exclude="number")).shape[1]:
        # Blank lines, comments and a header that comes again are no samples.
        first = table[0].astype(str) if 0 in texts else pd.Series("", table.index)
        skipped = first.str.startswith(("#", "%"))
        if layout.names and 0 in texts:
            skipped |= first.str.strip() == layout.names[0]
        table = table[~skipped] if skipped.any() else table
    unsure = table[table[table.columns[len(names) // 2]].isna()]
    if len(blank := unsure.index[unsure.isna().all(axis=1)]):
        table = table.drop(blank)
    if table.empty:
        raise EegtlError("No row holds a sample.")

    columns, notes = [], []
    for position, name in enumerate(names):
        cells, stated = table[position], [name, *layout.units[position : position + 1]]
        unit = next((parse_unit(found[1]) for s in stated if (found := _VOLTAGE.search(s))), None)
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(np.float64)
        elif holds_markers(name, settings) or not (is_electrode(name) or _mostly_figures(cells)):
            values = cells.to_numpy(object)
        else:
            values, note = _numbers(cells.dropna().astype(str).map(clean_cell), name, table.index)
            notes += [(name, note)] * bool(note)
        columns.append(Column(name, values, unit))
    return columns, notes


def _mostly_figures(cells: Any) -> bool:
    some = cells.dropna()
    some = some.iloc[:: 1 + len(some) // 200].astype(str).map(clean_cell)
    return 2 * sum(map(_is_figure, some)) > len(some)


def _numbers(cells: Any, name: str, lines: Any) -> tuple[np.ndarray, str]:
    """Read a column that has marks of thousands, or text among its numbers."""
    import pandas as pd

    figures = cells.str.fullmatch(_FIGURES.pattern)
    wrong = cells[~figures][lambda rest: ~rest.map(_is_blank).astype(bool)]
    cells = cells[figures]
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.isna().any():
        parsed = Cells({name: list(cells)}, list(cells.index)).numbers(name, limit=np.inf)
        numbers = pd.Series(parsed, cells.index, dtype=np.float64)
    note = ""
    if len(wrong):
        note = (
            f"{len(wrong)} cell(s) of {name} are no numbers and count as missing, first "
            f"{wrong.iloc[0][:40]!r} on line {wrong.index[0]}."
        )
    return numbers.reindex(lines).to_numpy(np.float64), note
