"""Preprocessed trials on disk, one entry per subject."""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from eegtl.atomic import replacing, write_whole
from eegtl.data.pieces import cache_folder
from eegtl.data.recording import Findings
from eegtl.data.trials import TrialInfo, Trials
from eegtl.digest import digest

logger = logging.getLogger("eegtl.cache")  # its troubles are no warnings about the data

# Raise this whenever the same files and settings would give other trials.
VERSION = 7
_SALT = "0.1.0"  # in the name of every entry so far; it does not follow the package's version
_OPEN_FILES = 10_240
_SMALL_ARRAYS = ("y", "onset", "stimulus", "character")

Entry = tuple[list[Trials], Findings]


def cache_path(*key: object) -> Path:
    """Return the path, without a suffix, of what is cached under `key`."""
    return cache_folder() / f"trials-v{VERSION}" / digest(_SALT, *key)


def cached(path: Path, build: Callable[[], Entry]) -> Entry:
    """Return the entry at `path`, memory-mapped, building it first if it is missing or damaged.

    Jobs that build one entry at the same time write the same bytes, so they need no lock.
    """
    _allow_many_open_files()
    if entry := _read(path):
        return entry
    entry = build()
    try:
        _write(path, *entry)
    except OSError as error:
        logger.warning("Cannot write to the cache (%s). Set EEGTL_CACHE to another folder.", error)
    return _read(path) or entry


@cache
def _allow_many_open_files() -> None:
    """Each mapped session holds a file open, and some systems allow only 256 unless asked."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _write(path: Path, sessions: list[Trials], findings: Findings) -> None:
    described = []
    for index, trials in enumerate(sessions):
        with replacing(_signal_path(path, index)) as temporary, temporary.open("wb") as file:
            np.save(file, trials.X)
        arrays = {name: getattr(trials, name) for name in _SMALL_ARRAYS}
        described.append(
            {
                "info": asdict(trials.info),
                "subject": trials.subject,
                "session": trials.session,
                "arrays": {k: v.tolist() for k, v in arrays.items() if v is not None},
            }
        )
    checksum = _checksum(sessions, findings)
    manifest = {"sessions": described, "findings": asdict(findings), "checksum": checksum}
    write_whole(path.with_suffix(".json"), json.dumps(manifest))


def _read(path: Path) -> Entry | None:
    try:
        manifest = json.loads(path.with_suffix(".json").read_bytes())
        sessions = [
            _session(_signal_path(path, index), described)
            for index, described in enumerate(manifest["sessions"])
        ]
        findings = Findings(**manifest["findings"])
        findings.warnings = [(where, what) for where, what in findings.warnings]
        intact = _checksum(sessions, findings) == manifest["checksum"]
    except Exception:  # whatever the damage, the cure is to rebuild
        return None
    return (sessions, findings) if intact else None


def _checksum(sessions: list[Trials], findings: Findings) -> str:
    return digest(sessions, [trials.info for trials in sessions], findings)


def _session(signal: Path, described: dict[str, Any]) -> Trials:
    arrays = {name: np.array(v, dtype=np.int64) for name, v in described["arrays"].items()}
    return Trials(
        # Copy-on-write: workers share the pages, and torch accepts the array as writable.
        X=np.asarray(np.load(signal, mmap_mode="c", allow_pickle=False)),
        y=arrays.pop("y", None),
        info=TrialInfo.from_json(described["info"]),
        subject=described["subject"],
        session=described["session"],
        **arrays,
    )


def _signal_path(path: Path, index: int) -> Path:
    return path.with_name(f"{path.name}-{index}.npy")
