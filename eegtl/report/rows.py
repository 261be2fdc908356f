"""The rows of several score tables side by side: across networks, settings and sizes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pandas as pd

from eegtl.evaluation.swept import split_label, swept_columns
from eegtl.report.runs import CLASSICAL, KEYS, NOT_SWEPT
from eegtl.report.scores import SHARE, Comparison, describe, per_subject, seed_spread, size_label

OPTIMISM = (
    "Picking a sweep's best row by its test score is optimistic: that row was also the luckiest "
    "on these trials. To choose a setting, search it on the sources, as ea_tuned does."
)
# Jobs that differ in one of these have other people under the same names.
_OTHER_PEOPLE = ("data.name", "data.path", "data.seed")


@dataclass(frozen=True, eq=False)
class Rows:
    """Every row of some score tables, under a name that tells it from the others.

    Attributes
    ----------
    facts : DataFrame
        By row: `people`, `dataset`, `model`, `pipeline`, `calibration`, `target_access`, each
        swept setting, the columns of `describe`, `seeds` and `seed_sd`.
    scores : DataFrame
        By subject and row. Only rows with the same `people` have the same subjects.
    swept : list of str
    """

    facts: pd.DataFrame
    scores: pd.DataFrame
    swept: list[str]

    @classmethod
    def of(cls, tables: Sequence[Comparison]) -> Self:
        # A pipeline without a network stands in the table of every network.
        results = pd.concat([table.results for table in tables]).drop_duplicates(KEYS)
        results = results.assign(row=_names(results), people=results["dataset"].map(people_of))
        swept = [column for column in swept_columns(results) if column in results]
        keys = ["people", "dataset", "model", "pipeline", "calibration", "target_access", *swept]
        facts = results.drop_duplicates("row").set_index("row")[list(dict.fromkeys(keys))]
        facts["calibration"] = facts["calibration"].where(facts["calibration"] != NOT_SWEPT)
        scores = per_subject(results, "score", "row")[facts.index]
        facts = facts.join(describe(scores, SHARE)).join(seed_spread(results, "row"))
        return cls(facts, scores, swept)


def people_of(dataset: str) -> str:
    """Return a name that is the same for the datasets of a sweep that hold the same people."""
    base, settings = split_label(dataset)
    kept = [f"{key}={text}" for key, text in settings.items() if key in _OTHER_PEOPLE]
    return f"{base} [{', '.join(kept)}]" if kept else base


def _names(results: pd.DataFrame) -> pd.Series:
    """Name each row by its pipeline, and by whatever else differs among the rows."""
    names = results["pipeline"]
    networks = results["model"].where(results["model"] != CLASSICAL)
    if networks.nunique() > 1:
        names = names + (", " + networks).fillna("")
    if results["dataset"].nunique() > 1:
        names = names + ", " + results["dataset"]
    has_sizes = results.groupby("dataset")["calibration"].transform("nunique") > 1
    if has_sizes.any():
        names = names + (", " + results["calibration"].map(size_label)).where(has_sizes, "")
    return names
