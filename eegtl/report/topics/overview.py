"""The scores: tables over subjects, and plots of each subject."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegtl.report.drawing import (
    add_colour_bar,
    around_chance,
    heat_map,
    line_styles,
    new_figure,
    row_height,
    short,
    write_percentages,
)
from eegtl.report.items import Item, Notice, Plot, Table
from eegtl.report.scores import Comparison, describe
from eegtl.report.tables import (
    MISSING,
    access_label,
    mean_and_sd,
    percent,
    pipeline_labels,
    score_caption,
    score_table,
)

_METRICS = {"accuracy": "accuracy", "balanced_accuracy": "balanced accuracy", "roc_auc": "ROC AUC"}


def networks(comparisons: Sequence[Comparison]) -> Iterator[Item]:
    """The networks of one dataset side by side."""
    if len(comparisons) > 1 and len({size for c in comparisons for size in c.calibrations}) == 1:
        dataset = comparisons[0].dataset
        yield Table(
            "networks",
            f"{dataset.title}: {dataset.metric} in % by network, chance {percent(dataset.chance)}",
            by_network(comparisons),
            "Mean ± sd over subjects. A pipeline without a network is the same in every column.",
        )


def by_network(comparisons: Sequence[Comparison]) -> pd.DataFrame:
    """Return a row per pipeline, with its mean ± sd for each network."""
    access = pd.concat([c.access for c in comparisons]).groupby(level=0, sort=False).first()
    means = [mean_and_sd(describe(c.scores())).rename(c.model) for c in comparisons]
    columns = [access.index.to_series(), *means, access.map(access_label).rename("target access")]
    return pd.concat(columns, axis=1).fillna(MISSING)


def scores(comparison: Comparison) -> Iterator[Item]:
    yield from map(Notice, comparison.missing())
    sizes = comparison.by_calibration()
    for sized in sizes:
        yield Table(
            f"scores {sized.sizes}",
            score_caption(sized),
            score_table(sized),
            "Over subjects. Gains are paired by subject, in points, with their 95% interval. With "
            "several seeds, their sd is that of each seed's mean over subjects.",
            folded=len(sizes) > 2,
        )
    for overall in comparison.overall():
        yield _other_metrics(overall)
        yield Plot(
            "scores",
            _dot_plot(overall),
            "A grey dot is a subject; the marker and bar are the mean and its 95% interval.",
        )
        yield Plot(
            "subjects",
            _subject_map(overall),
            "Red is above chance and blue below. A grey cell has no result.",
        )


def _other_metrics(comparison: Comparison) -> Table:
    cells = pd.DataFrame({"pipeline": pipeline_labels(comparison)})
    note = "Mean ± sd over subjects; trials are the mean per session."
    for column, name in _METRICS.items():
        if column in comparison.results:
            cells[name] = mean_and_sd(describe(comparison.scores(column)))
            if gaps := comparison.results[column].isna().sum():
                note += f" Rows without {name}, left out: {gaps} of {len(comparison.results)}."
    for column, name in (("n_calibration", "calibration trials"), ("n_test", "test trials")):
        cells[name] = comparison.scores(column).mean().map("{:.0f}".format)
    return Table("metrics", f"{comparison.title}: all metrics in %", cells, note, folded=True)


def _dot_plot(comparison: Comparison) -> Figure:
    dataset, count = comparison.dataset, len(comparison.pipelines)
    labels = [short(name) for name in comparison.pipelines]
    height = max(1.6, 0.7 + count * row_height(labels))
    figure = new_figure(f"{comparison.title}: scores of the subjects", height)
    panels = figure.subplots(1, min(count, 2), sharey=True, squeeze=False)[0]
    _dots(panels[0], comparison, 100 * comparison.scores(), 100 * dataset.chance)
    panels[0].set_xlabel(f"{dataset.metric} (%); dotted: chance")
    if count > 1:
        _dots(panels[1], comparison, 100 * comparison.gains(), 0)
        panels[1].set_xlabel(short(f"gain over {comparison.baseline} (points)", 40))
    panels[0].set_yticks(range(count), labels)
    access = panels[-1].secondary_yaxis("right")
    access.set_ticks(range(count), list(comparison.access.map(access_label)), fontsize=8)
    access.set_ylabel("target access")
    panels[0].set_ylim(count - 0.5, -0.5)
    return figure


def _dots(axes: Axes, comparison: Comparison, values: pd.DataFrame, reference: float) -> None:
    summary = describe(values, (0, 100) if reference else (-100, 100))
    spread = np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
    rows = spread[:, None] + np.arange(values.shape[1])
    axes.plot(values.to_numpy().ravel(), rows.ravel(), ".", color="0.68", markersize=4)
    for row, (name, line) in enumerate(line_styles(comparison).items()):
        axes.hlines(row, *summary.loc[name, ["low", "high"]], color=line["color"], linewidth=2)
        axes.plot(summary.loc[name, "mean"], row, **{**line, "markersize": 7}, zorder=3)
    axes.axvline(reference, color="0.2", linestyle=":", linewidth=1)
    axes.grid(axis="x", color="0.92")
    axes.set_axisbelow(True)


def _subject_map(comparison: Comparison) -> Figure:
    dataset = comparison.dataset
    table = 100 * comparison.scores().T.rename(index=pipeline_labels(comparison))
    longest = min(36, max(map(len, table.columns)))
    height = max(1.6, 0.6 + len(table) * row_height(table.index)) + 0.07 * longest
    figure = new_figure(f"{comparison.title}: {dataset.metric} of each subject", height)
    axes = figure.subplots()
    image = heat_map(axes, table, 6.5, **around_chance(dataset.chance))
    if table.shape[1] <= 32:
        write_percentages(image, table)
    axes.set_xlabel("subject")
    add_colour_bar(figure, image, f"{dataset.metric} (%)")
    return figure
