"""The run folder, which many jobs may write into at once.

Each finished piece of work is one file in `parts/`. It names the *conditions* that it was made
under: for each scope (a dataset, a model on it, a pipeline) a hash of the settings. run.json
holds the conditions now in force, and the tables are rebuilt from the parts that meet them.

The first releases did not follow a user's code. Their conditions stay in force if all else is the
same, and `stands_for` in run.json then ties them to the full conditions, by a hash of both.
"""

import json
import logging
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from filelock import FileLock

from eegtl import __version__
from eegtl.atomic import replacing, write_whole
from eegtl.digest import digest
from eegtl.errors import EegtlError
from eegtl.evaluation.tables import TABLES, current_file, is_damaged, table_texts, write_tables
from eegtl.fingerprint import as_released, modules_in, without_released

FORMAT_VERSION = 1
_LIBRARIES = (
    *("torch", "lightning", "braindecode", "moabb", "mne", "pyriemann"),
    *("numpy", "scipy", "scikit-learn", "hydra-core", "torchmetrics"),
)
_KEYS_OF_A_PART = {"under", "rank", "models", "outcomes", "features"}

logger = logging.getLogger(__name__)


class _DamagedError(EegtlError):
    pass


def read_manifest(run: Path) -> dict[str, Any]:
    """Return a run's run.json, or raise if this version cannot read the folder."""
    path = Path(run) / "run.json"
    try:
        manifest = json.loads(path.read_bytes())
        found = int(manifest["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        raise EegtlError(f"{run} is not a run folder: it has no run.json.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise _DamagedError(
            f"{path} is damaged, or not from eegtl: {error!r}. If it is a run's, the command that "
            "made the run writes it anew."
        ) from error
    if found > FORMAT_VERSION:
        raise EegtlError(
            f"{run} has format version {found}, and this eegtl reads up to {FORMAT_VERSION}. "
            "Upgrade eegtl to open it."
        )
    return manifest


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def models(self) -> Path:
        return self.path / "models"

    def lock(self) -> FileLock:
        return FileLock(self.path / ".lock")

    def hashes(self, conditions: dict[str, Any]) -> dict[str, str]:
        """Return the hash by which this folder knows each scope of a job's conditions."""
        try:
            manifest = read_manifest(self.path)
        except EegtlError:  # a new folder, or one that `declare` will mend or refuse
            manifest = {"conditions": {}}
        return {scope: digest(kept) for scope, kept in _as_kept(conditions, manifest).items()}

    def declare(
        self, config: dict[str, Any], datasets: dict[str, Any], conditions: dict[str, Any]
    ) -> None:
        """Put a job's conditions in force. Rows made under others leave the tables, with notice."""
        self.path.mkdir(parents=True, exist_ok=True)
        with self.lock():
            manifest = self._manifest_to_extend()
            full, conditions = conditions, _as_kept(conditions, manifest)
            _tell_of_reuse(full, conditions, manifest)
            stands_for = {s: digest(without_released(full[s]), conditions[s]) for s in full}
            manifest["stands_for"] = manifest.get("stands_for", {}) | stands_for
            changes = _changes(manifest["conditions"], conditions)
            if changes:
                self._set_aside(changes)
            manifest["libraries"] = library_versions()
            if datasets or not manifest["datasets"]:
                # The report reads it, so a job that adds no rows leaves an evaluation's in place.
                manifest["config"] = config
            for name, entry in datasets.items():
                earlier = manifest["datasets"].get(name, {})
                same_data = earlier.get("hash") == entry["hash"] and not changes
                # Jobs that test different targets add up.
                subjects = [*(earlier.get("subjects", ()) if same_data else ()), *entry["subjects"]]
                manifest["datasets"][name] = {**entry, "subjects": list(dict.fromkeys(subjects))}
            manifest["conditions"].update(conditions)
            write_whole(self.path / "run.json", json.dumps(manifest, indent=1))
        if changes:
            self.merge()

    def check_in_force(self, conditions: dict[str, Any]) -> None:
        """Raise if another job has replaced these conditions since they were declared."""
        manifest = read_manifest(self.path)
        if changes := _changes(_as_kept(conditions, manifest), manifest["conditions"]):
            raise EegtlError(
                f"Another job has changed the settings of {self.path} meanwhile "
                f"({_first_few(changes)}), and its tables now hold that job's rows. Give each job "
                "its own out, or run both as one sweep with -m. This job's work is kept: the same "
                "command puts it back."
            )

    def new_archive(self) -> Path:
        """Name a place for what is about to be replaced."""
        parent = self.path / "superseded"
        taken = [int(path.name) for path in parent.glob("*") if path.name.isdecimal()]
        return parent / str(max(taken, default=0) + 1)

    def has_part(self, key: str) -> bool:
        return self._read_part(self.path / "parts" / f"{key}.json") is not None

    def write_part(self, key: str, part: dict[str, Any]) -> None:
        text = json.dumps(part, default=lambda value: value.item())
        write_whole(self.path / "parts" / f"{key}.json", text)

    def merge(self) -> None:
        """Rebuild the tables from the parts that meet the conditions in force."""
        with self.lock():
            write_tables(self.path, self.parts_in_force())

    def mend(self) -> None:
        """Rebuild the tables if one is missing, cut short or unreadable. An edited one stays."""
        if not (self.path / "parts").is_dir():
            return
        texts = table_texts(self.path, self.parts_in_force())
        damaged = [name for name, text in texts.items() if is_damaged(self.path / name, text)]
        if damaged:
            self.merge()
            logger.warning(
                f"In {self.path}, {' and '.join(damaged)} lacked finished work. The tables are "
                "rebuilt from parts/."
            )

    def parts_in_force(self) -> list[dict[str, Any]]:
        conditions = read_manifest(self.path)["conditions"]
        in_force = {scope: digest(settings) for scope, settings in conditions.items()}
        parts = map(self._read_part, sorted((self.path / "parts").glob("*.json")))
        return [part for part in parts if part and part["under"].items() <= in_force.items()]

    @staticmethod
    def _read_part(path: Path) -> dict[str, Any] | None:
        """A missing or damaged part is work to be done again."""
        try:
            part = json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return part if isinstance(part, dict) and part.keys() >= _KEYS_OF_A_PART else None

    def _manifest_to_extend(self) -> dict[str, Any]:
        """Return run.json, or a new one. If only that file is lost, the parts are found again."""
        has_parts = any(map(self._read_part, (self.path / "parts").glob("*.json")))
        if (self.path / "run.json").exists():
            try:
                return read_manifest(self.path)
            except _DamagedError:
                if not has_parts:
                    raise
            archive = self._archive()
            logger.warning(
                f"{self.path / 'run.json'} is damaged, and is written anew; it and the tables are "
                f"kept in {archive}. Other commands' rows return when you repeat those commands."
            )
        elif any((self.path / name).exists() for name in (*TABLES, "report.html")):
            raise EegtlError(f"{self.path} holds results but no run.json. Choose another out.")
        return {"format_version": FORMAT_VERSION, "datasets": {}, "conditions": {}}

    def _archive(self) -> Path:
        archive = self.new_archive()
        for name in ("run.json", *TABLES):
            if (self.path / name).exists():
                with replacing(archive / name) as temporary:
                    shutil.copyfile(current_file(self.path / name), temporary)
        return archive

    def _set_aside(self, changes: list[str]) -> None:
        if not (self.path / "results.csv").exists():
            return
        logger.warning(
            f"Settings, code or data changed ({_first_few(changes)}). The rows that this affects "
            "leave the tables; run.json has the settings of those that stay. The earlier tables "
            f"are in {self._archive()}."
        )


def _as_kept(conditions: dict[str, Any], manifest: dict[str, Any]) -> dict[str, Any]:
    """Return a job's conditions, in the spelling of a first release where the folder has that."""
    kept = {}
    for scope, settings in conditions.items():
        stored, full = manifest["conditions"].get(scope), without_released(settings)
        if stands_for := manifest.get("stands_for", {}).get(scope):
            is_stored = stands_for == digest(full, stored)
        else:
            is_stored = digest(stored) == digest(as_released(settings))
        kept[scope] = stored if is_stored else full
    return kept


def _tell_of_reuse(full: dict[str, Any], kept: dict[str, Any], manifest: dict[str, Any]) -> None:
    """Say what cannot be known about the stored rows of a user's code."""
    checked, unchecked, of_others = set(), set(), set()
    for scope, stored in manifest["conditions"].items():
        if scope not in kept:
            of_others |= modules_in(stored)
        elif digest(stored) == digest(without_released(full[scope])):
            checked |= modules_in(stored)
        elif digest(stored) == digest(kept[scope]):
            unchecked |= modules_in(full[scope])
    if unchecked:
        logger.warning(
            "Stored rows are reused, but the eegtl that made them did not follow your code in "
            f"{', '.join(sorted(unchecked))}. If you have edited it since, choose another out."
        )
    elif checked:
        logger.info(
            f"Stored rows are reused: your code in {', '.join(sorted(checked))} is as it was. If a "
            "data file that it reads has changed, choose another out."
        )
    if of_others := of_others - checked - unchecked:
        logger.info(
            "Stored rows of other commands are reused without a look at your code in "
            f"{', '.join(sorted(of_others))}. After an edit, repeat those commands."
        )


def _changes(earlier: dict[str, Any], later: dict[str, Any]) -> list[str]:
    """Describe each setting that differs in a scope that both have."""
    changes = []
    for scope in filter(earlier.__contains__, later):
        for key, old, new in differences(earlier[scope], later[scope]):
            changes.append(f"{scope}: {key} was {old}, is {new}")
    return changes


def _first_few(changes: list[str]) -> str:
    return "; ".join(changes[:3]) + ("; ..." if len(changes) > 3 else "")


def differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Yield the dotted key, the old and the new value wherever two nested settings differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif digest(old) != digest(new):
        yield key, old, new


def library_versions() -> dict[str, str]:
    versions = {"eegtl": __version__}
    for name in _LIBRARIES:
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            continue
    return versions
