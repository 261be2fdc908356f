"""A run's CSV tables, in which users' names and labels stay text, built from its parts."""

import glob
import json
import logging
import re
import shutil
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import Any

import pandas as pd

from eegtl.atomic import replacing, write_whole
from eegtl.data.names import natural_key
from eegtl.evaluation.swept import by_value, common_values, swept_values, with_swept
from eegtl.progress import say_once

TEXT_COLUMNS = (
    *("dataset", "subject", "session", "source", "pipeline", "model", "target_access"),
    *("label", "prediction", "name", "value", "training", "alignment", "kind", "extra_sources"),
)

# A spreadsheet runs a cell that starts like a formula; an apostrophe keeps it text.
_FORMULA = r"^(?='*(?:[=@\t\r]|[+-](?!\d*\.?\d+(?:e[+-]?\d+)?$)))"
TABLES = ("results.csv", "predictions.csv", "speller.csv", "diagnostics.csv", "curves.csv")
_OPTIONAL_KEYS = ("source", "split", "calibration", "own_sources", "extra_sources")
_CURVES = ("epoch", "train_loss", "val_loss", "val_accuracy")
_CURVE_KEYS = ("model", "seed", "alignment", "kind")


def as_cell(text: str) -> str:
    """Return `text` so that a spreadsheet does not run it; `read_table` undoes this."""
    return re.sub(_FORMULA, "'", text)


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write `table` whole or not at all: beside `path`, while a spreadsheet holds that open."""
    _replace(path, _as_text(table))


def _as_text(table: pd.DataFrame) -> str:
    guarded = {
        column: _substitute(table[column], _FORMULA, "'")
        for column in TEXT_COLUMNS
        if column in table
    }
    for column in table.columns.difference(TEXT_COLUMNS):
        if not pd.api.types.is_numeric_dtype(table[column]):  # a swept setting may be text
            cells = [as_cell(cell) if isinstance(cell, str) else cell for cell in table[column]]
            guarded[column] = pd.Series(cells, table.index, dtype=object)
    return table.assign(**guarded).to_csv(index=False, lineterminator="\n")


def _replace(path: Path, text: str | None) -> None:
    """Write or remove a table. Windows refuses both while another program has the file open."""
    tags = (f".while-open{number if number > 1 else ''}" for number in count(1))
    for place in chain([path], (path.with_suffix(tag + path.suffix) for tag in tags)):
        try:
            if text is None and place == path:
                path.unlink(missing_ok=True)
            else:
                write_whole(place, text or "dataset\n")
            break
        except PermissionError:
            if not place.exists():
                raise
    for outdated in {*_stand_ins(path)} - {place}:
        with suppress(PermissionError):
            outdated.unlink(missing_ok=True)
    if place != path:
        say_once(
            f"{path} cannot be replaced; is it open in a spreadsheet? The current table is "
            f"{place.name}, until you close the file and run the command again.",
            logging.WARNING,
        )


def _stand_ins(path: Path) -> list[Path]:
    return list(path.parent.glob(f"{glob.escape(path.stem)}.while-open*{path.suffix}"))


def current_file(path: Path) -> Path:
    """Return the file that holds a table's latest rows. An outdated one may be held open too."""
    files = filter(Path.exists, [*_stand_ins(path), path])
    return max(files, key=lambda file: file.stat().st_mtime_ns, default=path)


def read_table(path: Path) -> pd.DataFrame:
    """Read a table of a run folder: subject `007` stays `007`, and `NA` stays `NA`.

    Each setting in a sweep's labels is a column, also where the file is from before there were any.
    """
    path = current_file(Path(path))
    header = pd.read_csv(path, nrows=0).columns
    text = [column for column in header if column in TEXT_COLUMNS]
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys(text, str),
        keep_default_na=False,
        na_values={column: [""] for column in header if column not in text},
    )
    guard = "^'" + _FORMULA.removeprefix("^")
    table = table.assign(**{column: _substitute(table[column], guard, "") for column in text})
    return with_swept(table)


def _substitute(column: pd.Series, pattern: str, replacement: str) -> pd.Series:
    column = column.fillna("").astype(str)
    return column.map({text: re.sub(pattern, replacement, text) for text in column.unique()})


def write_tables(run: Path, parts: list[dict[str, Any]]) -> None:
    """Write each table that has rows, and remove the others."""
    texts = table_texts(run, parts)
    for name in TABLES:
        _replace(run / name, texts.get(name))
    _publish_features(run, {part["features"] for part in parts if part["features"]})


def is_damaged(path: Path, text: str) -> bool:
    """Whether a table that should hold `text` is missing, is only its start, or is no table."""
    try:
        # After a power cut, some file systems fill the lost end with zeros.
        found = current_file(path).read_bytes().rstrip(b"\0")
        return found != text.encode() and (text.encode().startswith(found) or b"\0" in found)
    except FileNotFoundError:
        return True


def table_texts(run: Path, parts: list[dict[str, Any]]) -> dict[str, str]:
    """Return each table that has rows by its file's name, in an order that timing cannot sway."""
    ranked = [(part["rank"], outcome) for part in parts for outcome in part["outcomes"]]
    outcomes = [outcome for _, outcome in sorted(ranked, key=lambda pair: _order(*pair))]
    # A pipeline that ignores `model=` gives the same row in each job of a sweep over it.
    outcomes = list({repr((each["keys"], each["result"])): each for each in outcomes}.values())
    predictions = [
        pd.DataFrame({**outcome["keys"], **outcome["predictions"]})
        for outcome in outcomes
        if outcome["predictions"]
    ]
    tables = (
        pd.DataFrame([{**o["keys"], **o["result"]} for o in outcomes], dtype=object),
        pd.concat(predictions, ignore_index=True) if predictions else pd.DataFrame(),
        pd.DataFrame([{**o["keys"], **row} for o in outcomes for row in o["speller"]]),
        pd.DataFrame(
            {**o["keys"], "name": name, "value": str(value)}
            for o in outcomes
            for name, value in o["diagnostics"].items()
        ),
        _curves(run / "models", swept_by_training(parts)),
    )
    return {
        name: _as_text(with_swept(table[sorted(table, key=_OPTIONAL_KEYS.__contains__)]))
        for name, table in zip(TABLES, tables, strict=True)
        if not table.empty
    }


def swept_by_training(parts: list[dict[str, Any]]) -> dict[tuple[str, str], dict[str, Any]]:
    """Return the swept values of each network, by its dataset and key.

    A network that serves several values of a setting does not depend on it, and gets none.
    """
    jobs: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for part in parts:
        keys = part["outcomes"][0]["keys"]
        values = swept_values(keys["dataset"], keys["pipeline"])
        for training in part["models"]:
            jobs.setdefault((keys["dataset"], training), []).append(values)
    return {training: common_values(values) for training, values in jobs.items()}


def _order(rank: int, outcome: dict[str, Any]) -> tuple[Any, ...]:
    keys = outcome["keys"]
    names = [natural_key(keys.get(name, "")) for name in ("subject", "session", "source")]
    numbers = [keys.get(name, 0) for name in ("seed", "n_calibration", "calibration", "split")]
    return keys["dataset"], rank, by_value(keys["pipeline"]), keys["model"], names, numbers


def _curves(models: Path, trainings: dict[tuple[str, str], dict[str, Any]]) -> pd.DataFrame:
    curves = []
    for dataset, key in sorted(trainings):
        try:
            description = json.loads((models / key / "model.json").read_bytes())
            metrics = pd.read_csv(models / key / "metrics.csv")
        except FileNotFoundError:
            continue  # users may delete models/ to save space; the scores stand without it
        except ValueError:
            say_once(f"{models / key} is damaged, and its curve is left out.", logging.WARNING)
            continue
        labels = {name: description.get(name) for name in _CURVE_KEYS}
        taken = {*_CURVES, *_CURVE_KEYS, "dataset", "training", "seconds", "step"}
        terms = [name for name in metrics if name not in taken]  # what users' parts logged
        metrics = metrics.reindex(columns=[*_CURVES, *terms])
        columns = {"dataset": dataset, **labels, "training": key, **metrics}
        curves.append(pd.DataFrame(columns | trainings[dataset, key]))
    return pd.concat(curves) if curves else pd.DataFrame()


def _publish_features(run: Path, names: set[str]) -> None:
    # Only files that are named after a part: a user's own features/ may be here too.
    for path in (run / "features").glob(f"{'[0-9a-f]' * 16}.npz"):
        if path.name not in names:
            path.unlink()
    for name in names:
        if not (run / "features" / name).exists() and (run / "parts" / name).exists():
            with replacing(run / "features" / name) as temporary:
                shutil.copyfile(run / "parts" / name, temporary)
