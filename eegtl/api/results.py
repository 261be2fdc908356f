"""A finished run, for analysis in Python."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from eegtl.data.load import load_dataset
from eegtl.data.settings import resolve_settings
from eegtl.data.trials import Trials
from eegtl.digest import digest
from eegtl.errors import EegtlError, check_choice
from eegtl.evaluation.run_folder import RunFolder, read_manifest
from eegtl.evaluation.tables import TABLES, current_file, read_table
from eegtl.report.runs import NOT_SWEPT, load_run
from eegtl.report.scores import GAIN, SHARE, Comparison, comparisons, describe
from eegtl.report.statistics import significance_matrix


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

    Examples
    --------
    >>> results = eegtl.Results("runs/loso_ea_simulated")
    >>> results.summary()
    >>> results.scores().plot.scatter("none", "ea_online")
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
        tables = comparisons(load_run(folder))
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
        """
        table = self._chosen
        gains = describe(table.gains(), GAIN)
        return describe(table.scores(), SHARE).assign(
            gain=gains["mean"],
            gain_low=gains["low"],
            gain_high=gains["high"],
            baseline=table.baseline,
            target_access=table.access,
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
        return read_table(self.folder / f"{name}.csv")

    def networks(self) -> pd.DataFrame:
        """List the trained networks that `load_network` can open.

        Returns
        -------
        pandas.DataFrame
            A row per network, indexed by its folder: `dataset`, `model`, `kind` ("shared" or
            "individual"), `alignment`, its `block` of trials, `seed` and the subjects in `sources`.
        """
        files = sorted(self.folder.glob("models/*/model.json"))
        found = {path.parent: json.loads(path.read_bytes()) for path in files}
        found = {folder: facts for folder, facts in found.items() if "network" in facts}
        columns = ["dataset", "model", "kind", "alignment", "block", "seed", "sources"]
        return pd.DataFrame(list(found.values()), list(found), columns, dtype=object)

    def trials(self, **settings: Any) -> list[Trials]:
        """Load the EEG again, as the run's latest job did. The run folder itself holds none.

        Parameters
        ----------
        **settings
            The `data.*` keys that must differ now, such as `path` after the files have moved.

        Returns
        -------
        list of Trials
            One per session. Trials that are not exactly the run's are refused.
        """
        manifest = read_manifest(self.folder)
        data = manifest["config"]["data"]
        facts = manifest["datasets"][self._first.dataset.name]
        if data["source"] == "memory":
            raise EegtlError("This run was given its trials in Python, so no files hold them.")
        settings = {**data, "paradigm": facts["paradigm"], **settings}
        dataset = load_dataset(resolve_settings(settings))
        if digest(dataset) != facts["hash"]:
            raise EegtlError(
                f"These are not the trials of {self.folder}: the files or their settings differ."
            )
        return dataset

    @property
    def _first(self) -> Comparison:
        if not self._tables:
            raise EegtlError(f"{self.folder} holds no scores.")
        return self._tables[0]

    @property
    def _chosen(self) -> Comparison:
        if len(self._tables) > 1:
            raise EegtlError(
                f"{self.folder} has {len(self._tables)} score tables. Choose one, as in "
                f"Results(folder, **{self.choices[0]}); `choices` lists them."
            )
        return self._first


def _choice(table: Comparison) -> dict[str, Any]:
    (size,) = table.calibrations
    calibration = None if size == NOT_SWEPT else float(size)
    return {"dataset": table.dataset.name, "model": table.model, "calibration": calibration}
