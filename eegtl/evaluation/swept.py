"""A sweep's settings as columns, read from the labels in the names of datasets and pipelines.

A job is labelled as in `ea_online [block=48, trainer.learning_rate=0.01]`. Every release has
written these names, so the tables of every release can have the columns.
"""

import re
from collections.abc import Iterable

import pandas as pd

Value = int | float | str

_KEY = r"\w[\w.@/-]*"
# After the label, a merge of runs may have added ` [NAME]`.
_LABELLED = re.compile(rf"(.*?) \[({_KEY}=.*?)\]((?: \[[^=]*\])*)", re.DOTALL)
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(?P<fraction>(\.\d+)?(e[+-]?\d+)?)")
# Runs that vary these have always had a column of their own for them.
_COUNTED = ("own_sources", "extra_sources")
# A setting of such a name, as a user's tag may be, gets the column `sweep.NAME`.
_TAKEN = {
    *("dataset", "subject", "session", "source", "split", "pipeline", "model", "seed"),
    *("target_access", "n_calibration", "n_test", "accuracy", "balanced_accuracy", "roc_auc"),
    *("score", "trial", "label", "prediction", "name", "value", "repetitions", "itr"),
    *("alignment", "kind", "training", "epoch", "recipe", "row", "people", "sources"),
    *("n", "mean", "sd", "low", "high", "gain", "baseline", "seeds"),
}


def split_label(name: str) -> tuple[str, dict[str, str]]:
    """Return `ea_online` and `{"block": "48"}` for `ea_online [block=48]`."""
    match = _LABELLED.fullmatch(name)
    if match is None:
        return name, {}
    settings = {}
    for item in re.split(rf", (?={_KEY}=)", match[2]):
        key, _, text = item.partition("=")
        settings[key] = text
    return match[1] + match[3], settings


def swept_values(*names: str) -> dict[str, Value]:
    """Return the settings in the labels of these names, by column."""
    values = {}
    for name in names:
        for key, text in split_label(name)[1].items():
            value = _typed(text)
            # The column `calibration` holds sizes. A list of them has filled it already.
            if key not in _COUNTED and not (key == "calibration" and isinstance(value, str)):
                values[f"sweep.{key}" if key in _TAKEN else key] = value
    return values


def swept_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns that the names in a table call for."""
    names = [name for level in _levels(table) for name in table[level].unique()]
    return list(swept_values(*names))


def with_swept(table: pd.DataFrame) -> pd.DataFrame:
    """Add a column for each swept setting. It is empty in the rows of jobs that did not vary it."""
    table = table.copy(deep=False)
    for level in _levels(table):
        by_name = {name: swept_values(name) for name in table[level].unique()}
        for column in swept_values(*by_name):
            known = {name: values[column] for name, values in by_name.items() if column in values}
            cells = table[level].map(known)
            if column == "calibration" and column in table:
                cells = cells.fillna(table[column])
            table[column] = cells
    return table


def common_values(jobs: Iterable[dict[str, Value]]) -> dict[str, Value]:
    """Return the values on which all jobs that vary a setting agree."""
    seen: dict[str, set[Value]] = {}
    for values in jobs:
        for column, value in values.items():
            seen.setdefault(column, set()).add(value)
    return {column: values.pop() for column, values in seen.items() if len(values) == 1}


def by_value(name: str) -> tuple[object, ...]:
    """Sort key that puts `block=6` before `block=12`, and numbers before text."""
    base, settings = split_label(name)
    values = [(key, _typed(text)) for key, text in settings.items()]
    return base, [(key, isinstance(value, str), value) for key, value in values], name


def _levels(table: pd.DataFrame) -> list[str]:
    return [level for level in ("dataset", "pipeline") if level in table]


def _typed(text: str) -> Value:
    """Return a number as one, but `007` and `null` as they were written."""
    match = _NUMBER.fullmatch(text)
    if match is None:
        return text
    return float(text) if match["fraction"] else int(text)
