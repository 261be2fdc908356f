"""Finding a folder's recordings, the files that belong to them, and when they change."""

import os
import re
import unicodedata
from collections.abc import Iterator
from itertools import count, product, takewhile
from pathlib import Path

from eegtl.data.names import natural_key
from eegtl.data.recording import MAX_FILES
from eegtl.errors import EegtlError

ARRAY_SUFFIXES = (".npz", ".mat")
# One array, often a single trial. Beside recordings of other kinds, it is something else.
PLAIN_ARRAY_SUFFIX = ".npy"
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".easy")
XDF_SUFFIXES = (".xdf", ".xdfz", ".xdf.gz")
MNE_SUFFIXES = (
    *(".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz", ".cnt", ".mff", ".dat"),
    *XDF_SUFFIXES,
)
RECORDING_SUFFIXES = (*MNE_SUFFIXES, *ARRAY_SUFFIXES, PLAIN_ARRAY_SUFFIX, *TEXT_SUFFIXES)

_EVENTS_ENDINGS = ("_events.tsv", "_events.csv", "-eve.fif", "_eve.fif")
_MARKER_WORDS = ("marker", "markers", "event", "events", "trigger", "triggers")
# What EEGLAB, BrainVision, ANT, Curry and Enobio keep beside the file that is named.
_COMPANIONS = (
    *(".fdt", ".eeg", ".vmrk", ".evt", ".dap", ".rs3", ".ceo", ".cef", ".info"),
    *(".cdt.dpa", ".cdt.dpo", ".cdt.ceo", ".cdt.cef"),
)
_SIDECAR = re.compile(
    r"[-_](eve|annot|ica|ave|cov|proj)\.fif(\.gz)?$|(^|[-_.])(events|channels|recordings|scans)"
    r"\.[ct]sv$|^participants\.|_split-(?!0*1_)\d+_|\.(vmrk|fdt|info|json|ya?ml|md)$",
    re.IGNORECASE,
)


def suffix(path: Path) -> str:
    """Return the file type in lower case, `.fif.gz` included."""
    packed = path.name.lower().endswith((".fif.gz", ".xdf.gz"))
    return path.name[-7:].lower() if packed else path.suffix.lower()


def walk(folder: Path, depth: int) -> Iterator[Path]:
    """Yield what may be recordings, down to `depth` levels, through links, in natural order."""
    n_entries = 0

    def below(parent: Path, levels: int) -> Iterator[Path]:
        nonlocal n_entries
        entries = list(parent.iterdir())
        n_entries += len(entries)
        if n_entries > MAX_FILES:
            raise EegtlError(
                f"{folder} holds more files than the limit of {MAX_FILES:,}. Name the folder of "
                "the recordings alone, or list them in a recordings.csv."
            )
        for path in sorted(entries, key=lambda path: natural_key(path.name)):
            if path.name.startswith((".", "~$", "__MACOSX")):
                continue
            if path.is_dir() and suffix(path) != ".mff":
                if levels > 1 and os.access(path, os.R_OK):
                    yield from below(path, levels - 1)
            elif not _belongs_to_another(path):
                yield path

    return below(folder, depth)


def find_file(folder: Path, name: str) -> Path | None:
    """Return the file that a path typed on any system names, whatever its case or accents' form."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        if os.path.exists(path / part):  # noqa: PTH110 (Path.exists raises on a name too long)
            path /= part
            continue
        children = path.iterdir() if path.is_dir() else ()
        similar = [child for child in children if _folded(child.name) == _folded(part)]
        if len(similar) != 1:
            return None
        path = similar[0]
    return path


def events_beside(path: Path) -> Path | None:
    """Return the events file that is named after a recording, as MNE and BIDS name them."""
    stem = path.name[: -len(suffix(path)) or None]
    for base in (stem, re.sub(r"[-_](raw|eeg)$", "", stem)):
        for ending in _EVENTS_ENDINGS:
            if (candidate := path.with_name(base + ending)).is_file():
                return candidate
    return bids_sidecar(path, "events")


def markers_beside(path: Path) -> Path | None:
    """Return a table such as S1_Marker.csv beside S1_ExG.csv, for a recording without markers."""
    if suffix(path) == PLAIN_ARRAY_SUFFIX:
        return None
    stem = path.name[: -len(suffix(path)) or None]
    bases = dict.fromkeys([stem, re.sub(r"(?i)[-_](raw|eeg|exg|data|signal)$", "", stem)])
    words = [*_MARKER_WORDS, *map(str.title, _MARKER_WORDS)]
    for base, mark, word, kind in product(bases, "_-", words, (".csv", ".tsv")):
        candidate = f"{path.parent}/{base}{mark}{word}{kind}"
        if os.path.isfile(candidate):  # noqa: PTH113 (far quicker than a Path for each)
            return Path(candidate)
    return None


def bids_sidecar(path: Path, kind: str) -> Path | None:
    """Return a BIDS recording's events or channels table: the nearest one that applies to it."""
    if not re.fullmatch(r"sub-.+_eeg\.\w+", path.name):
        return None
    entities = set(path.name.split("_"))
    for folder in path.parents[: 4 if "_ses-" in path.name else 3]:
        tables = sorted(folder.glob(f"*_{kind}.tsv"), key=lambda table: -len(table.name))
        for table in tables:
            if set(table.name.split("_")[:-1]) <= entities:
                return table
    return None


def identity(path: Path | None) -> list[tuple[str, int, int, int]]:
    """Return what changes when a file, or any that is read along with it, is changed."""
    if path is None:
        return []
    stats = [(file, file.stat()) for file in [path, *_parts(path)] if file.exists()]
    # The change time catches a replacement that kept the size and the modification time.
    return [(str(file), s.st_size, s.st_mtime_ns, s.st_ctime_ns) for file, s in stats]


def _parts(path: Path) -> list[Path]:
    kind = suffix(path)
    if path.is_dir():
        return sorted(path.iterdir())
    if kind.startswith(".fif"):
        stem = path.name[: -len(kind)]
        names = (f"{stem}-{number}{kind}" for number in count(1))
        return list(takewhile(Path.exists, map(path.with_name, names)))
    parts = [path.with_suffix(other) for other in _COMPANIONS]
    if kind == ".vhdr" and path.is_file():
        named = re.findall(rb"(?mi)^(?:DataFile|MarkerFile)=(.*\S)", path.read_bytes())
        parts += [path.parent / os.fsdecode(name) for name in named]
    return parts


def _belongs_to_another(path: Path) -> bool:
    if _SIDECAR.search(path.name):
        return True
    if suffix(path) in (".eeg", ".dat"):
        return path.with_suffix(".vhdr").exists()
    # MNE continues a large a_raw.fif in a_raw-1.fif.
    first = re.sub(r"(?<=raw|epo|eeg)-\d+(?=\.fif)", "", path.name)
    return first != path.name and path.with_name(first).exists()


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
