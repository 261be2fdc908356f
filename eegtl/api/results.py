"""A finished run, for analysis in Python."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from eegtl.api.fold import FoldResult, identifying_columns, only_row, plain_value, read_description
from eegtl.data.load import load_dataset, make_dataset
from eegtl.data.names import natural_key
from eegtl.data.settings import resolve_settings
from eegtl.data.trials import Trials
from eegtl.digest import digest
from eegtl.errors import EegtlError, check_choice
from eegtl.evaluation.protocols import Protocol
from eegtl.evaluation.run_folder import RunFolder, read_manifest
from eegtl.evaluation.swept import common_values, split_label, swept_columns, with_swept
from eegtl.evaluation.tables import TABLES, current_file, read_table, swept_by_training
from eegtl.report.rows import Rows
from eegtl.report.runs import CLASSICAL, NOT_SWEPT, load_run
from eegtl.report.scores import GAIN, SHARE, Comparison, comparisons, describe
from eegtl.report.statistics import paired_tests, significance_matrix


class Results:
    """The results in a run folder, with the statistics of its report.

    The scores are those of one score table of the report. Where a run has several, say which with
    `dataset`, `model` or `calibration`; `choices` lists them.

    Parameters
    ----------
    folder : path
        The run's `out`.
    dataset : str or None
        A value of the results' `dataset` column.
    model : str or None
        A network's name. Pipelines without a network stand beside those of every network.
    calibration : float or None
        One of the sizes in the run's `calibration`, if that was a list.

    Attributes
    ----------
    folder : pathlib.Path
    choices : list of dict
        The score tables that are left to choose from, as keyword arguments of this class.
    swept : list of str
        The settings that a sweep varied. Each is a column of the tables.

    Examples
    --------
    >>> results = eegtl.Results("runs/loso_ea_simulated")
    >>> results.summary()
    >>> results.scores().plot.scatter("none", "ea_online")
    >>> fold = results.fold("ea_online", subject=1)
    >>> fold.network(torch.from_numpy(fold.trials.X))
    """

    def __init__(
        self,
        folder: Path | str,
        *,
        dataset: str | None = None,
        model: str | None = None,
        calibration: float | None = None,
    ) -> None:
        self.folder = Path(folder)
        RunFolder(self.folder).mend()
        contents = load_run(folder)
        self.swept = swept_columns(contents.results)
        tables = comparisons(contents)
        self._tables = [sized for table in tables for sized in table.by_calibration()]
        for key, wanted in {"dataset": dataset, "model": model, "calibration": calibration}.items():
            if wanted is not None:
                check_choice(key, wanted, dict.fromkeys(_choice(t)[key] for t in self._tables))
                self._tables = [table for table in self._tables if _choice(table)[key] == wanted]
        self.choices = list(map(_choice, self._tables))

    def scores(self) -> pd.DataFrame:
        """Return each subject's score, averaged over seeds, splits, sources and sessions.

        Returns
        -------
        pandas.DataFrame, shape (n_subjects, n_pipelines)
            From 0 to 1: balanced accuracy for P300, and accuracy otherwise.
        """
        return self._chosen.scores()

    def summary(self) -> pd.DataFrame:
        """Return the score table as numbers.

        Returns
        -------
        pandas.DataFrame
            A row per pipeline: `n` subjects, their `mean` and `sd`, the 95% interval from `low`
            to `high`, the same for the `gain` over the `baseline`, and the `target_access`.
            Then, as in `rows`, the `model`, `seeds`, `seed_sd` and each swept setting.
        """
        table = self._chosen
        rows = Rows.of([table])
        gains = describe(table.gains(), GAIN)
        summary = describe(table.scores(), SHARE).assign(
            gain=gains["mean"],
            gain_low=gains["low"],
            gain_high=gains["high"],
            baseline=table.baseline,
            target_access=table.access,
        )
        return summary.join(rows.facts[["model", "seeds", "seed_sd", *rows.swept]])

    def rows(self) -> pd.DataFrame:
        """Return the rows of all score tables that are left to choose from, as one table.

        Returns
        -------
        pandas.DataFrame
            Indexed by a name for each row: `dataset`, `model`, `pipeline`, `calibration`,
            `target_access`, each swept setting, and `n`, `mean`, `sd`, `low` and `high` over
            subjects. `seeds` counts the seeds, and `seed_sd` is the sd of their means.
        """
        return Rows.of(self._all).facts.drop(columns="people")

    def compare(self, rows: Sequence[str] | None = None) -> pd.DataFrame:
        """Test pairs of rows against each other, across networks and settings too.

        Parameters
        ----------
        rows : list of str, or None
            Names from the index of `rows()`; by default all. Choose them before you see the scores.

        Returns
        -------
        pandas.DataFrame
            A row for each pair that shares two subjects or more: `first`, `second`, and of their
            difference `n`, `mean`, `sd`, `low` and `high`. `p` is from the two-sided paired
            permutation test, and `p_holm` is corrected for the number of pairs.
        """
        everything = Rows.of(self._all)
        names = list(everything.facts.index if rows is None else dict.fromkeys(rows))
        for name in names:
            check_choice("row", name, everything.facts.index)
        groups = everything.facts.loc[names].groupby("people", sort=False)
        tests = paired_tests(*(everything.scores[group.index] for _, group in groups))
        if tests.empty:
            raise EegtlError("A test needs two rows, and two subjects that have both.")
        return tests

    def folds(self) -> pd.DataFrame:
        """List what `fold` can open: the rows of results.csv, in the tables left to choose from.

        Returns
        -------
        pandas.DataFrame
            With a column `trainings`: the keys of each row's networks, which name their folders in
            `models`. It is empty for a pipeline without any.
        """
        return self._folds.drop(columns=["outcome", "scopes"])

    def fold(
        self,
        pipeline: str,
        subject: object = None,
        where: Mapping[str, Any] | None = None,
        *,
        data: Sequence[Trials] | None = None,
    ) -> FoldResult:
        """Open one row of results.csv. If several fit, the error lists the choices.

        Parameters
        ----------
        pipeline : str
            Its name, with or without a sweep's label.
        subject : str, int or None
            The target.
        where : dict or None
            The values of swept settings, and of `model`, `seed`, `session`, `dataset`,
            `calibration`, `split` or `source`. Of a row's several networks, `training` picks one.
        data : list of Trials, or None
            The run's EEG, if it was given in Python or its files have moved.

        Returns
        -------
        FoldResult
            With the row's `network`, its aligned test `trials` and its `curves`.
            `probabilities()`, `patterns()`, `saliency()` and `features(session)` study the network.
        """
        wanted = dict(where or {}) | ({} if subject is None else {"subject": subject})
        training = wanted.pop("training", None)
        rows = self._folds
        row = only_row(rows, pipeline, wanted)
        trainings = row["trainings"]
        if training is not None:
            check_choice("training", training, trainings)
            trainings = [training]
        curves = pd.DataFrame()
        if trainings and current_file(self.folder / "curves.csv").exists():
            curves = self.table("curves")
            own = curves["training"].isin(trainings) & (curves["dataset"] == row["dataset"])
            curves = curves[own].dropna(axis="columns", how="all").reset_index(drop=True)
        varied = [key for key in identifying_columns(rows) if rows[key].nunique(dropna=False) > 1]
        conditions = read_manifest(self.folder)["conditions"]
        return FoldResult(
            row=row.drop(["outcome", "scopes"]),
            where={key: plain_value(row[key]) for key in varied},
            folders=[self.folder / "models" / key for key in trainings],
            curves=curves,
            outcome=row["outcome"],
            protocol=Protocol(**conditions[row["dataset"]]["protocol"]),
            settings=conditions[max(row["scopes"], key=len)],  # the pipeline's is the narrowest
            load_dataset=partial(self._trials, row["dataset"], {}, data),
        )

    def significance(self) -> pd.DataFrame:
        """Test whether each pipeline beats each other one, on the subjects that have them all.

        Returns
        -------
        pandas.DataFrame, shape (n_pipelines, n_pipelines)
            The one-tailed p-value of the paired permutation test for "the row beats the column".
            It is not corrected for the number of pairs.
        """
        scores = self.scores().dropna()
        if min(scores.shape) < 2:
            raise EegtlError("A test needs two pipelines, and two subjects that have both.")
        return significance_matrix({self._chosen.dataset.name: scores})[0]

    def table(self, name: str = "results") -> pd.DataFrame:
        """Read one of the run's CSV files whole. Names stay text, so subject `007` stays `007`.

        Parameters
        ----------
        name : {"results", "predictions", "speller", "diagnostics", "curves"}
            The file's name, without `.csv`.

        Returns
        -------
        pandas.DataFrame
        """
        present = [file for file in TABLES if current_file(self.folder / file).exists()]
        check_choice("table", name, [file.removesuffix(".csv") for file in present])
        table = read_table(self.folder / f"{name}.csv")
        return self._with_swept_values(table, table["training"]) if name == "curves" else table

    def networks(self) -> pd.DataFrame:
        """List the trained networks that `load_network` can open.

        Returns
        -------
        pandas.DataFrame
            A row per network, indexed by its folder: `dataset`, `model`, `kind` ("shared" or
            "individual"), `alignment`, its `block` of trials, `seed` and the subjects in `sources`.
            A swept setting is empty where no row, or rows with several values, used the network.
        """
        files = sorted(self.folder.glob("models/*/model.json"))
        found = {path.parent: json.loads(path.read_bytes()) for path in files}
        found = {folder: facts for folder, facts in found.items() if "network" in facts}
        columns = ["dataset", "model", "kind", "alignment", "block", "seed", "sources"]
        table = pd.DataFrame(list(found.values()), list(found), columns, dtype=object)
        return self._with_swept_values(table, [folder.name for folder in found])

    def trials(self, **settings: Any) -> list[Trials]:
        """Load the EEG again, as the run did. The run folder itself holds none.

        Parameters
        ----------
        **settings
            The `data.*` keys that must differ now, such as `path` after the files have moved.

        Returns
        -------
        list of Trials
            One per session. Trials that are not exactly the run's are refused.
        """
        facts = read_manifest(self.folder)["datasets"]
        names = list(dict.fromkeys(table.dataset.name for table in self._all))
        if len({facts[name]["hash"] for name in names}) > 1:
            raise EegtlError(
                f"{self.folder} has several datasets. Choose one as `dataset`: {', '.join(names)}."
            )
        return self._trials(names[0], settings)

    def _trials(
        self, name: str, changes: Mapping[str, Any], given: Sequence[Trials] | None = None
    ) -> list[Trials]:
        manifest = read_manifest(self.folder)
        facts = manifest["datasets"][name]
        data = facts.get("settings") or _latest_data_settings(manifest, name)
        if given is not None:
            dataset = make_dataset(given)
        elif data["source"] == "memory":
            raise EegtlError(
                "This run was given its trials in Python, so no files hold them. Pass them to "
                "`fold` as data=."
            )
        else:
            dataset = load_dataset(
                resolve_settings({**data, "paradigm": facts["paradigm"], **changes})
            )
        if digest(dataset) != facts["hash"]:
            raise EegtlError(
                f"These are not the trials of {self.folder}: the files or their settings differ."
            )
        return dataset

    @cached_property
    def _parts(self) -> list[dict[str, Any]]:
        return RunFolder(self.folder).parts_in_force()

    @cached_property
    def _folds(self) -> pd.DataFrame:
        """Return the chosen rows from the run's parts, which know each row's networks."""
        chosen = {(table.dataset.name, table.model) for table in self._all}
        chosen |= {(dataset, CLASSICAL) for dataset, _ in chosen}
        rows = []
        for part in self._parts:
            for outcome in part["outcomes"]:
                keys = outcome["keys"]
                if (keys["dataset"], keys["model"]) in chosen:
                    trainings = self._own_networks(part, outcome)
                    origin = {"trainings": trainings, "outcome": outcome, "scopes": part["under"]}
                    rows.append(keys | outcome["result"] | origin)
        if not rows:
            raise EegtlError(f"{self.folder} has lost `parts`, which leads from rows to networks.")
        table = with_swept(pd.DataFrame(rows))
        if "calibration" in table:
            sizes = {size for each in self._all for size in each.calibrations}
            table = table[table["calibration"].fillna(NOT_SWEPT).isin(sizes)]
        keys = ["pipeline", "subject", *identifying_columns(table)]
        return table.drop_duplicates(keys).sort_values(
            keys, key=_in_natural_order, ignore_index=True
        )

    def _own_networks(self, part: dict[str, Any], outcome: dict[str, Any]) -> list[str]:
        """Those trained with the row's own session, else those of its fold; of its model only."""
        own = []
        for key in dict.fromkeys(outcome.get("trained") or part["models"]):
            model = read_description(self.folder / "models" / key).get("model")
            if model in (outcome["keys"]["model"], None):
                own.append(key)
        return own

    def _with_swept_values(self, table: pd.DataFrame, trainings: Iterable[str]) -> pd.DataFrame:
        if not self.swept:
            return table
        jobs: dict[str, list[dict[str, Any]]] = {}
        for (_, key), values in swept_by_training(self._parts).items():
            jobs.setdefault(key, []).append(values)
        by_key = {key: common_values(values) for key, values in jobs.items()}
        found = pd.DataFrame([by_key.get(key, {}) for key in trainings], table.index, self.swept)
        return table.assign(**{name: found[name] for name in self.swept if name not in table})

    @property
    def _all(self) -> list[Comparison]:
        if not self._tables:
            raise EegtlError(f"{self.folder} holds no scores.")
        return self._tables

    @property
    def _chosen(self) -> Comparison:
        if len(self._tables) > 1:
            raise EegtlError(
                f"{self.folder} has {len(self._tables)} score tables. Choose one, as in "
                f"Results(folder, **{self.choices[0]}); `choices` lists them."
            )
        return self._all[0]


def _choice(table: Comparison) -> dict[str, Any]:
    (size,) = table.calibrations
    calibration = None if size == NOT_SWEPT else float(size)
    return {"dataset": table.dataset.name, "model": table.model, "calibration": calibration}


def _latest_data_settings(manifest: dict[str, Any], dataset: str) -> dict[str, Any]:
    """Earlier releases kept only the latest job's settings. A sweep's label has the rest."""
    settings = dict(manifest["config"]["data"])
    for key, text in split_label(dataset)[1].items():
        if key.startswith("data."):
            settings[key.removeprefix("data.")] = yaml.safe_load(text)
    return settings


def _in_natural_order(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    ordered = sorted(column.dropna().unique(), key=natural_key)
    return column.map({value: rank for rank, value in enumerate(ordered)})
