"""Several runs as one, with nothing counted twice and nothing mixed that differs.

Rows join if all that lies behind them agrees. Otherwise the narrowest name that covers the
difference (the dataset's, the model's or the pipeline's) gains the name of the later run.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from eegtl.errors import EegtlError
from eegtl.evaluation.run_folder import differences
from eegtl.report.runs import KEYS, Dataset, RunTables, base_name, load_run

_IDENTITY = {
    "results": KEYS,
    "speller": [*KEYS, "repetitions"],
    "diagnostics": [*KEYS, "name"],
    "curves": ["dataset", "model", "training", "epoch"],
    "features": ["dataset", "model", "pipeline", "path"],
}
_LEVELS = ["dataset", "model", "pipeline"]
_OUTCOME = ["target_access", "n_calibration", "n_test", "score"]


def load_runs(runs: Sequence[Path | str]) -> RunTables:
    """Read run folders and merge them."""
    folders = list({Path(run).resolve(): Path(run) for run in runs}.items())
    if not folders:
        raise EegtlError("Name at least one run folder.")
    if len(folders) == 1:
        return load_run(folders[0][1])
    names = [path.name for path, _ in folders]
    if len(set(names)) < len(names):
        root = os.path.commonpath([path.parent for path, _ in folders])
        names = [path.relative_to(root).as_posix() for path, _ in folders]
    labeller = _Labeller()
    loaded = [
        labeller.relabel(load_run(run, name)) for (_, run), name in zip(folders, names, strict=True)
    ]
    tables = {
        name: _join([getattr(contents, name) for contents in loaded], identity)
        for name, identity in _IDENTITY.items()
    }
    notes = [note for contents in loaded for note in contents.notes] + labeller.notes
    if repeated := sum(len(contents.results) for contents in loaded) - len(tables["results"]):
        notes.append(f"Rows of results that repeat another run's count once: {repeated}.")
    datasets: dict[str, Dataset] = {}
    for contents in loaded:
        for label, dataset in contents.datasets.items():
            subjects = datasets.get(label, dataset).subjects + dataset.subjects
            datasets[label] = replace(dataset, subjects=tuple(dict.fromkeys(subjects)))
    return RunTables(
        **tables,
        datasets=datasets,
        manifests={
            name: facts for contents in loaded for name, facts in contents.manifests.items()
        },
        notes=list(dict.fromkeys(notes)),
    )


@dataclass
class _Version:
    """One meaning of a name: its settings by scope and, for a pipeline, its outcome by case."""

    label: str
    run: str
    facts: dict[Any, Any]


@dataclass
class _Labeller:
    versions: dict[tuple[str, ...], list[_Version]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def relabel(self, contents: RunTables) -> RunTables:
        """Rename what cannot join the runs seen so far."""
        ((run, manifest),) = contents.manifests.items()
        labels: dict[tuple[str, ...], str] = {}
        for depth, level in enumerate(_LEVELS, start=1):
            for names, rows in contents.results.groupby(_LEVELS[:depth], sort=False):
                parents = [labels[names[:above]] for above in range(1, depth)]
                facts = _facts(level, rows, manifest)
                labels[names] = self._label(level, (*parents, names[-1]), facts, run)
        return replace(
            contents,
            **{name: _renamed(getattr(contents, name), labels) for name in _IDENTITY},
            datasets={
                labels[name,]: replace(dataset, label=labels[name,])
                for name, dataset in contents.datasets.items()
            },
        )

    def _label(self, level: str, key: tuple[str, ...], facts: dict[Any, Any], run: str) -> str:
        known = self.versions.setdefault(key, [])
        for version in known:
            if not _conflict(version.facts, facts):
                version.facts.update(facts)
                return version.label
        label = f"{key[-1]} [{run}]" if known else key[-1]
        if known:
            place = f" on {key[0]}" if level != "dataset" else ""
            self.notes.append(
                f"Kept apart as {label}: {level} {key[-1]}{place} differs between runs "
                f"{known[0].run} and {run} in {_conflict(known[0].facts, facts)}."
            )
        known.append(_Version(label, run, facts))
        return label


def _facts(level: str, rows: pd.DataFrame, manifest: dict[str, Any]) -> dict[Any, Any]:
    """Return what must agree, wherever both runs have it, for `rows` to join another run's."""
    dataset, model, pipeline = rows[_LEVELS].iloc[0]
    conditions = manifest.get("conditions", {})
    below = {"dataset": "", "model": f"/{model}", "pipeline": f"/{model}/{pipeline}"}[level]
    # The jobs of a sweep have scopes of their own, marked with the suffix of their pipelines.
    variants = {name.removeprefix(base_name(name)) for name in rows["pipeline"].unique()}
    scopes = sorted(f"{dataset}{variant}{below}" for variant in variants) if below else [dataset]
    facts: dict[Any, Any] = {scope: conditions[scope] for scope in scopes if scope in conditions}
    if level == "dataset":
        description = dict(manifest["datasets"][dataset])
        description.pop("subjects", None)
        description.pop("settings", None)  # the hash says whether they gave the same trials
        facts[None] = {"data": description.pop("hash", None), **description}
    if level == "pipeline":
        # Whether predictions.csv was written changes no score.
        facts = {scope: {**settings, "predictions": None} for scope, settings in facts.items()}
        outcomes = rows.set_index(KEYS)[_OUTCOME].round(9)
        facts.update(outcomes.to_dict("index"))
    return facts


def _conflict(old: dict[Any, Any], new: dict[Any, Any]) -> str:
    """Name the first setting or outcome that differs, or return an empty string."""
    for key, facts in new.items():
        if key in old and old[key] != facts:
            changed = (name for name, was, now in differences(old[key], facts) if was != now)
            name = next(changed, "") or "its settings"
            return f"the {name} of the same case" if isinstance(key, tuple) else name
    return ""


def _renamed(table: pd.DataFrame, labels: dict[tuple[str, ...], str]) -> pd.DataFrame:
    columns = {}
    for depth, level in enumerate(_LEVELS, start=1):
        if level in table:
            rows = table[_LEVELS[:depth]].itertuples(index=False, name=None)
            columns[level] = [labels.get(names, names[-1]) for names in rows]
    return table.assign(**columns)


def _join(tables: list[pd.DataFrame], identity: list[str]) -> pd.DataFrame:
    filled = [table for table in tables if len(table)] or tables[:1]
    return pd.concat(filled, ignore_index=True).drop_duplicates(identity)
