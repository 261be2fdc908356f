"""Which file is whose: from a pattern, a recordings.csv or a BIDS tree."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from eegtl.data.files.dataset_yaml import YAML_NAMES
from eegtl.data.files.paths import (
    MNE_SUFFIXES,
    RECORDING_SUFFIXES,
    find_file,
    markers_beside,
    suffix,
    walk,
)
from eegtl.data.files.table import Cells, is_missing, read_cells
from eegtl.data.names import listing, loose, natural_key
from eegtl.data.recording import MAX_FILES, MAX_PATTERN_LENGTH, Findings, naming
from eegtl.errors import EegtlError, check_choice

FIELDS = ("subject", "session", "run", "label")
_TOKEN = re.compile(r"\{\s*(\w*)\s*(?::0?(\d*)(d?))?\}|\*+|.", re.DOTALL)
_DIGIT_EDGE = r"(?:(?<=\d)(?=\D)|(?<=\D)(?=\d))"
_MAX_WILDCARDS = 8
_TABLE_NAMES = ("recordings.csv", "recordings.tsv")
_COLUMNS = {
    "path": ("file", "filename", "file_name", "filepath", "file_path", "paths"),
    "subject": ("subject_id", "subjects", "participant", "participant_id", "sub", "subj"),
    "session": ("session_id", "sessions", "ses"),
    "run": ("run_id", "runs"),
    "events": ("event", "events_file", "event_file", "events_path"),
}
_ALIASES = {alias: name for name, aliases in _COLUMNS.items() for alias in aliases}


@dataclass(frozen=True)
class Pattern:
    """A relative path with fields and `*`. Case does not count, and brackets are plain text.

    `{run:d}` takes digits only, and `{subject:2}` exactly two characters. Between two fields with
    nothing in between (`{subject}{session}` for `01T`), digits meet letters.
    """

    text: str

    def __post_init__(self) -> None:
        if len(self.text) > MAX_PATTERN_LENGTH:
            raise EegtlError(
                f"data.pattern has {len(self.text):,} characters, and the limit is "
                f"{MAX_PATTERN_LENGTH}."
            )
        text = unicodedata.normalize("NFC", self.text).replace("\\", "/").removeprefix("./")
        object.__setattr__(self, "text", re.sub("/+", "/", text))
        names = [token[1].lower() for token in _TOKEN.finditer(text) if token[1] is not None]
        for name in names:
            check_choice("field of data.pattern", name, FIELDS)
        if "subject" not in names or text.startswith(("/", "../")):
            raise EegtlError(
                "data.pattern must be a path inside the dataset folder that holds {subject}, "
                f"not {self.text!r}."
            )
        if len(names) + text.count("*") > _MAX_WILDCARDS:
            raise EegtlError(f"data.pattern can hold at most {_MAX_WILDCARDS} fields and stars.")

    @property
    def depth(self) -> int:
        return self.text.count("/") + 1

    def readings(self, path: str) -> list[dict[str, str]]:
        """Return the fields of a relative path: no reading, one, or two if it is ambiguous.

        Of two, the first gives the early fields as much as they can take.
        """
        path = unicodedata.normalize("NFC", path)
        matches = [re.fullmatch(self._regex(lazy), path, re.IGNORECASE) for lazy in ("", "?")]
        first, second = (match.groupdict() if match else None for match in matches)
        return [] if first is None or second is None else [first] + [second] * (second != first)

    def _regex(self, lazy: str) -> str:
        parts, seen, after_open_field = [], set(), False
        for token in _TOKEN.finditer(self.text):
            name, width, digits = (token[1] or "").lower(), token[2], token[3]
            is_open_field = bool(name) and not width
            if after_open_field and is_open_field:
                parts.append(_DIGIT_EDGE)
            after_open_field = is_open_field
            if not name:
                parts.append("[^/]*" if token[0][0] == "*" else re.escape(token[0]))
            elif name in seen:
                parts.append(f"(?P={name})")
            else:
                seen.add(name)
                # As in a format string, 02d is at least two digits.
                count = f"{{{width}{',' * bool(digits)}}}" if width else "+"
                parts.append(f"(?P<{name}>{'[0-9]' if digits else '[^/]'}{count}{lazy})")
        return "".join(parts)


@dataclass(frozen=True)
class Run:
    """One recording's place in a dataset."""

    path: Path
    subject: str
    session: str = "1"
    run: str = ""
    events: Path | None = None
    label: str | None = None


def find_runs(folder: Path, pattern: str | None, findings: Findings) -> list[Run]:
    """Return a dataset folder's recordings by subject, session and run, in natural order."""
    table = _first_file(folder, _TABLE_NAMES)
    for remark in _unread_descriptions(folder):
        findings.warn(folder.name, remark)
    if pattern is not None:
        runs = match_runs(folder, Pattern(pattern), findings)
    elif table is not None:
        with naming(table):
            runs = _listed_runs(read_cells(table, _ALIASES, ["path"]), folder)
    else:
        runs = _bids_runs(folder, findings)
    spellings: dict[str, set[str]] = {}
    for run in runs:
        spellings.setdefault(loose(run.subject), set()).add(run.subject)
    for names in spellings.values():
        if len(names) > 1:
            findings.warn(folder.name, f"subjects {listing(sorted(names))} are taken as different.")
    return sorted(runs, key=lambda r: [natural_key(name) for name in (r.subject, r.session, r.run)])


def runs_of_file(path: Path, folder: Path, pattern: str | None) -> list[Run]:
    """Return one file's place in its folder; if it has none, the file is a subject of its own."""
    runs = []
    if pattern is not None or _first_file(folder, _TABLE_NAMES):
        with suppress(EegtlError):
            runs = [run for run in find_runs(folder, pattern, Findings()) if run.path == path]
    return runs or [Run(path, path.name.removesuffix(path.suffix))]


def match_runs(folder: Path, pattern: Pattern, findings: Findings) -> list[Run]:
    """Return the recordings whose paths match `pattern`."""
    runs, others = [], []
    for path in walk(folder, pattern.depth):
        name = path.relative_to(folder).as_posix()
        readings = pattern.readings(name)
        if not readings:
            others.append(name)
            continue
        fields = readings[0]
        if len(readings) > 1:
            # A class's name, such as left_hand, often holds the mark that parts the fields.
            if "label" in fields:
                fields = max(readings, key=lambda reading: len(reading["label"]))
            if not all(v.isdigit() for k, v in fields.items() if k not in ("subject", "label")):
                raise EegtlError(
                    f"The pattern {pattern.text!r} reads {name} as {readings[0]} or as "
                    f"{readings[1]}. Make it more exact, or list the files in a recordings.csv."
                )
            findings.warn(
                name, f"fits the pattern in two ways; read as subject {fields['subject']}."
            )
        place = fields["subject"], fields.get("session", "1"), fields.get("run", "")
        runs.append(Run(path, *place, label=fields.get("label")))
    if not runs:
        raise EegtlError(
            f"No file in {folder} matches the pattern {pattern.text!r}. {_contents(folder)}"
        )
    marker_tables = {markers_beside(run.path) for run in runs}
    runs = [run for run in runs if run.path not in marker_tables]
    kinds = {suffix(run.path) for run in runs}
    for name in others:
        if suffix(Path(name)) in kinds and folder / name not in marker_tables:
            findings.warn(name, "left out, as it does not match the pattern.")
    return runs


def _listed_runs(table: Cells, folder: Path) -> list[Run]:
    absent = [name for name in _COLUMNS if name not in table.columns]
    for column in table.columns.keys() - _COLUMNS.keys():
        if nearest := get_close_matches(column, absent, n=1, cutoff=0.8):
            raise EegtlError(f"Unknown column {column!r}. Did you mean {nearest[0]!r}?")
    if "subject" in absent:
        raise EegtlError(f"Expected a column called subject, and found {listing(table.columns)}.")
    if not table.lines:
        raise EegtlError("The table lists no recordings.")
    if len(table.lines) > MAX_FILES:
        raise EegtlError(f"The table lists more files than the limit of {MAX_FILES:,}.")
    sessions = zip(table.columns["subject"], table.columns.get("session", []), strict=False)
    with_sessions = {subject for subject, session in sessions if session}
    runs = []
    listed_at: dict[tuple[Path, Path | None], int] = {}
    for index, line in enumerate(table.lines):
        # A table that has been through pandas or a spreadsheet may write 1 as 1.0.
        row = {
            n: re.sub(r"^(\d+)[.,]0$", r"\1", cells[index]) for n, cells in table.columns.items()
        }
        with naming(f"line {line}"):
            for name in ("path", "subject", "session"):
                if row.get(name) == "" and (name != "session" or row["subject"] in with_sessions):
                    raise EegtlError(f"The {name} is empty. Fill it in on every row.")
            path = _existing(folder, row["path"])
            events = None if is_missing(row.get("events", "")) else _existing(folder, row["events"])
            # One long recording may hold several sessions, each with its own events.
            if (path, events) in listed_at:
                raise EegtlError(f"{row['path']} is on line {listed_at[path, events]} as well.")
        listed_at[path, events] = line
        runs.append(
            Run(path, row["subject"], row.get("session") or "1", row.get("run", ""), events)
        )
    return runs


def _existing(folder: Path, name: str) -> Path:
    path = find_file(folder, name)
    if path is None:
        present = [path.relative_to(folder).as_posix() for path in walk(folder, 4)]
        nearest = get_close_matches(name.replace("\\", "/"), present[:2000], n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise EegtlError(f"There is no file {name!r} in {folder}.{hint}")
    return path


def _bids_runs(folder: Path, findings: Findings) -> list[Run]:
    runs, tasks = [], set()
    for path in (p for sub in sorted(folder.glob("sub-*/")) for p in walk(sub, 3)):
        if re.fullmatch(r"sub-.+_eeg\.[\w.]+", path.name) and suffix(path) in MNE_SUFFIXES:
            entities = dict(re.findall(r"([a-z]+)-([^_]+)_", path.name))
            tasks.add(entities.get("task", ""))
            runs.append(Run(path, entities["sub"], entities.get("ses", "1"), path.name))
    if not runs:
        raise EegtlError(
            f"Cannot tell which files in {folder} are whose. Add a dataset.yaml with a line such "
            "as `pattern: S{subject}/run{run}.edf`, or a recordings.csv with the columns path and "
            f"subject, or use a BIDS tree. {_contents(folder)}"
        )
    if len(tasks) > 1:
        findings.warn(
            folder.name,
            f"the tasks {listing(sorted(tasks))} are all read. To take one, set data.pattern.",
        )
    return runs


def _first_file(folder: Path, names: Iterable[str]) -> Path | None:
    return next(filter(None, (find_file(folder, name) for name in names)), None)


def _contents(folder: Path) -> str:
    paths: Iterable[Path] = (p for p in walk(folder, 4) if suffix(p) in RECORDING_SUFFIXES)
    found = listing((p.relative_to(folder).as_posix() for p in paths), 5)
    return " ".join([f"Recordings found: {found}.", *_unread_descriptions(folder)])


def _unread_descriptions(folder: Path) -> list[str]:
    """Name the files that seem meant as dataset.yaml or recordings.csv, and are not read."""
    names = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    remarks = []
    for spellings in (YAML_NAMES, _TABLE_NAMES):
        in_use = _first_file(folder, spellings)
        for name in names:
            lower, kind = name.lower(), Path(name).suffix.lower()
            if in_use is not None:
                is_meant = lower in spellings and not in_use.samefile(folder / name)
            elif spellings is YAML_NAMES and kind in (".yaml", ".yml"):
                is_meant = True
            else:
                is_alike = get_close_matches(lower, spellings[:1], cutoff=0.85)
                is_meant = bool(is_alike) and not re.search(r"\d", name)  # not recording1.csv
            if is_meant:
                read = in_use.name if in_use else f"a file named {spellings[0]}"
                remarks.append(f"{listing([name])} is not read: only {read} describes the folder.")
    return remarks
