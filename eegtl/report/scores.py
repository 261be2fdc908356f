"""From rows of results to one score per subject, and from those to means and intervals."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from eegtl.data.names import as_text, listing, natural_key
from eegtl.report.runs import CASE, CLASSICAL, NOT_SWEPT, Dataset, RunTables, base_name

SHARE = (0.0, 1.0)
GAIN = (-1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The pipelines that belong side by side: one dataset, one network and the classical ones.

    Attributes
    ----------
    sizes : str
        Says which of the run's calibration sizes the rows are limited to.
    """

    dataset: Dataset
    model: str
    results: pd.DataFrame
    speller: pd.DataFrame
    diagnostics: pd.DataFrame
    sizes: str = ""

    @property
    def title(self) -> str:
        model = "" if self.model == CLASSICAL else self.model
        return ", ".join(filter(None, [self.dataset.title, model, self.sizes]))

    @property
    def pipelines(self) -> list[str]:
        return list(self.results["pipeline"].unique())

    @property
    def baseline(self) -> str:
        """The pipeline that gains are measured from: `none`, or else the experiment's first."""
        return min(self.pipelines, key=lambda name: base_name(name) != "none")

    @property
    def access(self) -> pd.Series:
        """The target access of each pipeline."""
        return self.results.groupby("pipeline", sort=False)["target_access"].first()

    @property
    def models(self) -> pd.Series:
        """The network of each pipeline: this comparison's, or none."""
        return self.results.groupby("pipeline", sort=False)["model"].first()

    @property
    def calibrations(self) -> list[float]:
        return sorted(self.results["calibration"].unique())

    def scores(self, column: str = "score") -> pd.DataFrame:
        """Return one value per subject (rows) and pipeline (columns)."""
        return per_subject(self.results, column).reindex(columns=self.pipelines)

    def gains(self) -> pd.DataFrame:
        """Return `scores` less each subject's score with the baseline."""
        scores = self.scores()
        return scores.sub(scores[self.baseline], axis=0)

    def by_calibration(self) -> list["Comparison"]:
        """Return one comparison per calibration size, smallest first."""
        return [self._limited([size]) for size in self.calibrations]

    def overall(self) -> list["Comparison"]:
        """Return the comparison at the sizes that all pipelines have; failing that, one a size."""
        counts = self.results.groupby("calibration")["pipeline"].nunique()
        common = list(counts.index[counts == len(self.pipelines)])
        return [self._limited(common)] if common else self.by_calibration()

    def missing(self) -> list[str]:
        """Say which subjects were not tested, and which cases a pipeline lacks that others have."""
        notes = []
        tested = set(self.results["subject"])
        if untested := [subject for subject in self.dataset.subjects if subject not in tested]:
            notes.append(f"Missing: no results for {named('subject', untested)}.")
        cases = self.results[CASE].drop_duplicates()
        lacking: dict[str, list[str]] = {}
        for pipeline, rows in self.results.groupby("pipeline", sort=False):
            if len(rows) < len(cases):
                absent = pd.concat([cases, rows[CASE]]).drop_duplicates(keep=False)
                where = [
                    named(key, absent[key].unique())
                    for key in CASE
                    if absent[key].nunique() < cases[key].nunique()
                ]
                text = f"{len(absent)} of {len(cases)} rows"
                text += f" ({'; '.join(where)})" if where else ""
                lacking.setdefault(text, []).append(pipeline)
        return notes + [f"Missing for {', '.join(who)}: {what}." for what, who in lacking.items()]

    def _limited(self, sizes: list[float]) -> "Comparison":
        if len(sizes) > 1:
            label = f"mean over {len(sizes)} calibration sizes"
        else:
            label = "" if sizes[0] == NOT_SWEPT else f"calibration on {size_label(sizes[0])}"
        results, speller, diagnostics = (
            table[table["calibration"].isin(sizes)]
            for table in (self.results, self.speller, self.diagnostics)
        )
        return replace(self, results=results, speller=speller, diagnostics=diagnostics, sizes=label)


def comparisons(study: RunTables) -> list[Comparison]:
    """Return one comparison per dataset and network, over all calibration sizes."""
    found = []
    for label, dataset in study.datasets.items():
        results = study.results[study.results["dataset"] == label]
        for model in [name for name in results["model"].unique() if name != CLASSICAL] or [
            CLASSICAL
        ]:
            taken = results.loc[(results["model"] == model) & (model != CLASSICAL), "pipeline"]
            tables = []
            for table in (results, study.speller, study.diagnostics):
                rows = table[(table["dataset"] == label) & table["model"].isin([model, CLASSICAL])]
                # One name may stand for a network in one job and a classical method in another.
                if (namesake := (rows["model"] == CLASSICAL) & rows["pipeline"].isin(taken)).any():
                    rows = rows.copy()
                    rows.loc[namesake, "pipeline"] += " [no network]"
                tables.append(rows)
            found.append(Comparison(dataset, model, tables[0], tables[1], tables[2]))
    return found


def per_subject(rows: pd.DataFrame, value: str, columns: str = "pipeline") -> pd.DataFrame:
    """Return `value` by subject and `columns`: the mean over sessions of each session's mean."""
    sessions = rows.groupby(["subject", columns, "session"], sort=False)[value].mean()
    subjects = sessions.groupby(["subject", columns], sort=False).mean().astype(float)
    return subjects.unstack(columns).reindex(sorted(rows["subject"].unique(), key=natural_key))


def describe(values: pd.DataFrame, bounds: tuple[float, float] = (-np.inf, np.inf)) -> pd.DataFrame:
    """Return n, mean, sd and the 95% Student interval (low, high) of each column.

    Missing subjects are left out. One subject has no sd and no interval: they are NaN. The interval
    ends at the `bounds` of what the values can be: `SHARE` for scores, `GAIN` for differences.
    """
    n, mean, sd = values.count(), values.mean(), values.std()
    half_width = stdtrit(n - 1, 0.975) * sd / np.sqrt(n)
    low, high = (mean - half_width).clip(*bounds), (mean + half_width).clip(*bounds)
    return pd.DataFrame({"n": n, "mean": mean, "sd": sd, "low": low, "high": high})


def seed_spread(rows: pd.DataFrame, columns: str = "pipeline") -> pd.DataFrame:
    """Return the number of `seeds`, and `seed_sd`, the sd of the seeds' means over subjects.

    Only the subjects that have every seed count. One seed has no sd: it is NaN.
    """
    spread = rows.groupby(columns, sort=False)["seed"].nunique().to_frame("seeds")
    spread["seed_sd"] = np.nan
    for name in spread.index[spread["seeds"] > 1]:
        by_seed = per_subject(rows[rows[columns] == name], "score", "seed").dropna()
        spread.loc[name, "seed_sd"] = by_seed.mean().std()
    return spread


def size_label(calibration: float) -> str:
    """Return `24 trials` for a count and `20% of trials` for a fraction."""
    if 0 < calibration < 1:
        return f"{100 * calibration:g}% of trials"
    return counted(int(calibration), "trial")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def named(noun: str, names: Collection[object]) -> str:
    """Return `subjects 1, 2`, cut short if there are many."""
    return f"{noun}{'' if len(names) == 1 else 's'} {listing(map(as_text, names))}"
