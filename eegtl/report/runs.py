"""What a report is made from: the tables of a run folder, checked and given common keys."""

import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtl.data.names import printable
from eegtl.data.paradigms import has_rare_class
from eegtl.errors import EegtlError
from eegtl.evaluation.caveats import read_caveats
from eegtl.evaluation.run_folder import read_manifest
from eegtl.evaluation.tables import TEXT_COLUMNS, read_table
from eegtl.training.settings import INCIDENTAL

CLASSICAL = "none"
"""The `model` of a pipeline without a network."""
NOT_SWEPT = -1
"""The `calibration` of rows from a run with one calibration size."""
CASE = ["subject", "session", "source", "split", "calibration", "seed"]
KEYS = ["dataset", "model", "pipeline", *CASE]

_ROW = ["dataset", "subject", "session", "pipeline", "model"]
_REQUIRED = {
    "results": [*_ROW, "target_access", "n_calibration", "n_test", "score"],
    "speller": [*_ROW, "repetitions", "character_accuracy", "itr"],
    "diagnostics": [*_ROW, "name", "value"],
    "curves": [
        "dataset",
        "model",
        "alignment",
        "kind",
        "training",
        "epoch",
        "val_loss",
        "val_accuracy",
    ],
}
_MOST_WARNINGS_OF_METHODS = 5
_OPTIONAL: dict[str, Any] = {"source": "", "split": 0, "calibration": NOT_SWEPT, "seed": 0}


@dataclass(frozen=True)
class Dataset:
    """A dataset and the protocol that it was evaluated with.

    Attributes
    ----------
    name, label : str
        The label is the name, plus the run's name where a merge keeps two versions apart.
    subjects : tuple of str
        Those that were to be tested, if the run recorded them.
    characters : int
        The size of a speller's grid, or 0.
    pairs : str
        What the `source` column names in a pairwise run: "subjects" or "sessions".
    commonest : float or None
        The share of the commonest class in the test trials, where the classes are unequal.
    """

    name: str
    label: str
    paradigm: str
    classes: tuple[str, ...]
    simulated: bool
    protocol: str
    subjects: tuple[str, ...]
    pairs: str
    characters: int
    commonest: float | None = None

    @property
    def title(self) -> str:
        """The name to show, which says so if the data is simulated."""
        return f"{self.label} (simulated data)" if self.simulated else self.label

    @property
    def metric(self) -> str:
        """What the `score` column holds."""
        return "balanced accuracy" if has_rare_class(self.paradigm) else "accuracy"

    @property
    def chance(self) -> float:
        """The best score that ignores the signal."""
        return self.commonest or 1 / len(self.classes)


@dataclass
class RunTables:
    """The contents of one or more run folders.

    Attributes
    ----------
    results, speller, diagnostics : DataFrame
        The CSV files, each with all of `KEYS`.
    curves : DataFrame
        curves.csv, plus `recipe`: the training's settings as JSON, if its model.json is there.
    features : DataFrame
        A row per features/*.npz: `dataset`, `model`, `pipeline`, `subject` and `path`.
    datasets : dict
        By the value of the `dataset` column.
    manifests : dict
        run.json, by the name of the run.
    notes : list of str
        What a reader must know about how these tables came about.
    """

    results: pd.DataFrame
    speller: pd.DataFrame
    diagnostics: pd.DataFrame
    curves: pd.DataFrame
    features: pd.DataFrame
    datasets: dict[str, Dataset]
    manifests: dict[str, dict[str, Any]]
    notes: list[str] = field(default_factory=list)


def load_run(run: Path | str, name: str | None = None) -> RunTables:
    """Read one run folder. Results come in the order of the experiment's pipelines."""
    run = Path(run)
    name = name or run.resolve().name
    manifest = read_manifest(run)
    tables = {table: _read(run / f"{table}.csv", columns) for table, columns in _REQUIRED.items()}
    results = tables["results"].drop_duplicates()
    if len(twice := results[results.duplicated(KEYS)]):
        raise EegtlError(
            f"{run / 'results.csv'} has differing rows for one case: pipeline "
            f"{twice['pipeline'].iloc[0]}, subject {twice['subject'].iloc[0]}."
        )
    results = results.dropna(subset="score")
    asked = [base_name(str(each)) for each in manifest.get("config", {}).get("pipelines") or []]
    present = results["pipeline"].map(base_name)
    rank = present.map(lambda base: asked.index(base) if base in asked else len(asked))
    tables["results"] = results.iloc[np.argsort(rank.to_numpy(), kind="stable")]
    curves = tables["curves"]
    recipes = {key: _recipe(run / "models" / key) for key in curves["training"].unique()}
    curves["recipe"] = curves["training"].map(recipes)
    notes = _warnings(manifest, tables["diagnostics"])
    if results.empty:
        notes.append(f"Run {name} holds no results.")
    elif absent := [pipeline for pipeline in asked if pipeline not in set(present)]:
        notes.append(f"Missing: run {name} has no results for {', '.join(absent)}.")
    return RunTables(
        **tables,
        features=_features(run, results, notes),
        datasets={label: _dataset(run, manifest, label) for label in results["dataset"].unique()},
        manifests={name: manifest},
        notes=notes,
    )


def base_name(name: str) -> str:
    """Return `galia` for a swept `galia [galia.n_components=4]`."""
    return name.partition(" [")[0]


def _read(path: Path, required: list[str]) -> pd.DataFrame:
    try:
        table = read_table(path) if path.exists() else pd.DataFrame(columns=required)
    except ValueError as error:
        raise EegtlError(f"{path} is damaged: {error}") from error
    for column in required:
        if column not in table:
            raise EegtlError(f"{path} lacks the column {column!r}.")
        if len(table) and column not in TEXT_COLUMNS and table[column].dtype.kind not in "iuf":
            raise EegtlError(f"{path} is damaged: the column {column!r} holds text.")
    for key, absent in _OPTIONAL.items():
        table[key] = table[key].fillna(absent) if key in table else absent
    return table


def _warnings(manifest: dict[str, Any], diagnostics: pd.DataFrame) -> list[str]:
    """Return the warnings about the data: those from before the folds, then the methods' own."""
    notes = []
    noticed = diagnostics[diagnostics["name"] == "warning"]
    for dataset in manifest.get("datasets", {}):
        messages, _ = read_caveats(manifest, dataset)
        values = noticed.loc[noticed["dataset"] == dataset, "value"]
        of_methods = list(dict.fromkeys("\n".join(values).splitlines()))
        messages += of_methods[:_MOST_WARNINGS_OF_METHODS]
        if rest := of_methods[_MOST_WARNINGS_OF_METHODS:]:
            messages.append(f"diagnostics.csv has {len(rest)} more.")
        for message in messages:
            notes.append(printable(f"Warning ({dataset}): {message.removeprefix(f'{dataset}: ')}"))
    return notes


def _dataset(run: Path, manifest: dict[str, Any], name: str) -> Dataset:
    _, chance = read_caveats(manifest, name)
    protocol = manifest.get("conditions", {}).get(name, {}).get("protocol", {})
    try:
        facts = manifest["datasets"][name]
        return Dataset(
            name=name,
            label=name,
            paradigm=facts["paradigm"],
            classes=tuple(map(str, facts["classes"])),
            simulated=bool(facts["simulated"]),
            protocol=facts["protocol"],
            subjects=tuple(map(str, facts.get("subjects", ()))),
            characters=sum(map(len, facts.get("grid") or ())),
            pairs=protocol.get("pairs", "subjects"),
            commonest=float(np.mean(list(chance.values()))) if chance else None,
        )
    except KeyError as error:
        raise EegtlError(
            f"{run / 'run.json'} does not describe dataset {name!r}: {error} is missing."
        ) from None


def _recipe(folder: Path) -> str:
    try:
        description = json.loads((folder / "model.json").read_bytes())
    except (OSError, ValueError):
        return "{}"
    settings = {
        **description.get("network", {}).get("options", {}),
        **description.get("training", {}),
    }
    return json.dumps({k: v for k, v in settings.items() if k not in INCIDENTAL}, sort_keys=True)


def _features(run: Path, results: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    names = ["dataset", "pipeline", "subject"]
    rows = []
    for path in sorted((run / "features").glob("*.npz")):
        try:
            with np.load(path) as arrays:
                rows.append([*(str(arrays[name]) for name in names), path])
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            notes.append(f"Missing: features/{path.name} is damaged and was left out.")
    models = results[["dataset", "pipeline", "model"]].drop_duplicates(["dataset", "pipeline"])
    return models.merge(pd.DataFrame(rows, columns=[*names, "path"]))
