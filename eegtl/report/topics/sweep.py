"""A sweep as a whole: the score against each swept number, and tests between any two rows."""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from eegtl.data.names import as_text
from eegtl.evaluation.swept import split_label
from eegtl.report.drawing import COLOURS, MARKERS, add_legend, new_figure, short
from eegtl.report.items import Item, Notice, Plot, Table
from eegtl.report.rows import OPTIMISM, Rows
from eegtl.report.runs import CLASSICAL, Dataset
from eegtl.report.scores import Comparison, counted
from eegtl.report.statistics import ALPHA, paired_tests
from eegtl.report.tables import (
    MISSING,
    access_label,
    interval,
    is_offline,
    mean_and_sd,
    p_value,
    percent,
    seeds_and_sd,
)

_MOST_LINES = 12
_MOST_TESTED = 40
_MOST_TICKS = 8


def topics(title: str, members: Sequence[Comparison]) -> dict[str, Iterator[Item]]:
    """Return the sections for the tables of the same people; none, unless something was swept."""
    rows, dataset = Rows.of(members), members[0].dataset
    labelled = any(split_label(name)[1] for name in rows.facts["pipeline"])
    if len(members) == 1 and not labelled:
        return {}
    return {"Sweep": _overview(title, dataset, rows), "Paired tests": _tests(title, rows)}


def _overview(title: str, dataset: Dataset, rows: Rows) -> Iterator[Item]:
    yield Notice(OPTIMISM)
    facts = rows.facts
    for setting in rows.swept:
        numbers = pd.to_numeric(facts[setting], errors="coerce")
        if numbers.nunique() > 1:
            points = facts.assign(x=numbers).dropna(subset="x")
            others = [column for column in rows.swept if column != setting]
            yield Plot(
                setting,
                _figure(title, dataset, setting, points, others),
                "Mean over subjects. With several seeds, a bar is ± the sd of the seeds' means. "
                "Rows whose value is no number are in the table only.",
            )
    if not rows.swept:
        return
    cells = pd.DataFrame({"pipeline": facts["pipeline"].map(_without_columns)})
    cells["network"] = facts["model"]
    for column in dict.fromkeys([*rows.swept, "calibration"]):
        if facts[column].notna().any():
            cells[column] = facts[column].map(as_text).where(facts[column].notna(), MISSING)
    if cells.duplicated().any():
        cells["dataset"] = facts["dataset"]
    cells["subjects"] = facts["n"].astype(str)
    cells["mean ± sd"] = mean_and_sd(facts)
    cells["seeds"] = seeds_and_sd(facts)
    cells["target access"] = facts["target_access"].map(access_label)
    yield Table(
        "rows",
        f"{title}: {dataset.metric} in % of every row, chance {percent(dataset.chance)}",
        cells,
        "Mean ± sd over subjects. The seeds' sd is that of each seed's mean over subjects.",
    )


def _tests(title: str, rows: Rows) -> Iterator[Item]:
    if len(rows.facts) > _MOST_TESTED:
        yield Notice(
            f"{len(rows.facts)} rows have too many pairs to list. In Python, "
            "eegtl.Results(folder).compare(rows) tests those that you name."
        )
        return
    tests = paired_tests(rows.scores)
    if tests.empty:
        return
    n_subjects = tests["n"].max()
    if len(tests) * 2.0 ** (1 - n_subjects) >= ALPHA:  # the smallest two-sided p is 2 / 2^n
        yield Notice(
            f"With {n_subjects} subjects and {counted(len(tests), 'pair')}, no difference can "
            f"reach p < {ALPHA} after the correction."
        )
    offline = rows.facts["target_access"].map(is_offline)
    labels = {name: f"{name} (offline)" if mark else name for name, mark in offline.items()}
    cells = {
        "row": tests["first"].map(labels),
        "against": tests["second"].map(labels),
        "subjects": tests["n"].astype(str),
        "difference": tests["mean"].apply(percent, sign="+"),
        "95% interval": interval(tests, sign="+"),
        "p": tests["p"].map(p_value),
        "p, Holm": tests["p_holm"].map(p_value),
    }
    n_significant = (tests["p_holm"] < ALPHA).sum()
    yield Table(
        "paired tests",
        f"{title}: {counted(len(tests), 'pair')} of rows, of which {n_significant} differ at "
        f"p < {ALPHA} after Holm's correction",
        pd.DataFrame(cells),
        "Two-sided paired permutation tests over the subjects that both rows have. Differences are "
        "in points, and their intervals are not corrected. Rows that differ in a setting of the "
        "data or the protocol may have been tested on different trials.",
        folded=len(tests) > 10,
    )


def _without_columns(pipeline: str) -> str:
    """Keep of a label the sources, which are no setting with a column in the sweep's table."""
    base, settings = split_label(pipeline)
    kept = [f"{key}={text}" for key, text in settings.items() if key.endswith("_sources")]
    return f"{base} [{', '.join(kept)}]" if kept else base


def _line_names(points: pd.DataFrame, others: Sequence[str]) -> pd.Series:
    names = points["pipeline"].map(_without_columns)
    if points["model"].nunique() > 1:
        names += (", " + points["model"]).where(points["model"] != CLASSICAL, "")
    for column in others:
        if points[column].nunique(dropna=False) > 1:
            values = points[column].map(as_text)
            names += (f", {column}=" + values).where(points[column].notna(), "")
    return names + points["target_access"].map(lambda access: " (offline)" * is_offline(access))


def _figure(
    title: str, dataset: Dataset, setting: str, points: pd.DataFrame, others: Sequence[str]
) -> Figure:
    if setting != "calibration":
        others = list(dict.fromkeys([*others, "calibration"]))
    lines = _line_names(points, others)
    # An optimiser varies all settings at once, so that no two of its jobs lie on one line.
    if lines.is_unique or lines.nunique() > _MOST_LINES:
        lines = _line_names(points, [])
    labels = {name: short(name, 40, whole=True) for name in lines.unique()}
    n_text_lines = sum(label.count("\n") + 1 for label in labels.values())
    height = max(3.6, 0.8 + 0.2 * n_text_lines)
    figure = new_figure(f"{title}: {dataset.metric} against {setting}", height)
    axes = figure.subplots()
    for index, (name, own) in enumerate(points.groupby(lines, sort=False)):
        own = own.sort_values("x")
        colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
        style = "--" if is_offline(own["target_access"].iloc[0]) else "-"
        style = style if own["x"].is_unique else "none"
        mean, spread = 100 * own["mean"], 100 * own["seed_sd"]
        axes.plot(own["x"], mean, color=colour, marker=marker, ls=style, label=labels[name])
        axes.vlines(own["x"], mean - spread, mean + spread, color=colour, alpha=0.6)
    axes.axhline(100 * dataset.chance, color="0.2", linestyle=":", linewidth=1, label="chance")
    values = sorted(points["x"].unique())
    if values[0] > 0 and values[-1] >= 10 * values[0]:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:.3g}")
    if len(values) <= _MOST_TICKS and points["x"].duplicated().any():
        axes.set_xticks(values, [f"{value:.6g}" for value in values])
    axes.set(xlabel=setting, ylabel=f"{dataset.metric} (%)")
    axes.grid(color="0.92")
    add_legend(axes)
    return figure
