"""Validation curves, and how much sooner an aligned network learns."""

import json
from collections.abc import Iterator, Sequence
from math import ceil

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eegtl.report.drawing import add_legend, new_figure, short
from eegtl.report.items import Item, Notice, Plot, Table
from eegtl.report.runs import CASE
from eegtl.report.scores import Comparison, counted
from eegtl.report.statistics import first_to_reach
from eegtl.report.tables import percent

_UNALIGNED = "none"
_ALIGNMENTS = {_UNALIGNED: ("no alignment", "C0"), "ea": ("EA", "C1"), "ra": ("RA", "C2")}
_MOST_FIGURES = 4
_NO_TERMS = ("epoch", "train_loss", "val_loss", "val_accuracy", *CASE)


def validation(comparison: Comparison, curves: pd.DataFrame) -> Iterator[Item]:
    rows = curves[curves["dataset"] == comparison.dataset.label]
    trained = rows[rows["model"] == comparison.model]
    rows = trained.dropna(subset=["val_accuracy", "val_loss"])
    if unvalidated := trained["training"].nunique() - rows["training"].nunique():
        yield Notice(f"No curves for {counted(unvalidated, 'training')} without validation trials.")
    groups = dict(_like_trainings(rows))
    commonest = sorted(groups, key=lambda name: -groups[name]["training"].nunique())
    for name in [name for name in groups if name in commonest[:_MOST_FIGURES]]:
        yield Plot(
            f"validation {name}",
            _figure(f"{comparison.title}: validation of {name}", groups[name]),
            "Mean ± sd over trainings, on trials held out from their training data. A training "
            "that stopped early keeps its last value.",
        )
    if rarer := commonest[_MOST_FIGURES:]:
        yield Notice(f"In curves.csv, but not drawn: {'; '.join(rarer)}.")
    if speeds := [row for name, group in groups.items() for row in _convergence(name, group)]:
        yield Table(
            "convergence",
            f"{comparison.title}: epochs to reach the unaligned network's validation accuracy",
            pd.DataFrame(speeds),
            "The level is the peak of the mean unaligned curve; the epochs are those after which "
            "each mean curve first reaches it.",
        )


def terms(comparison: Comparison, curves: pd.DataFrame, swept: Sequence[str]) -> Iterator[Item]:
    """What objectives and callbacks logged, beside the loss that the network learnt from."""
    rows = curves[curves["dataset"] == comparison.dataset.label]
    rows = rows[rows["model"] == comparison.model]
    logged = [name for name in rows.select_dtypes("number") if name not in (*_NO_TERMS, *swept)]
    groups = list(_like_trainings(rows.dropna(subset=logged, how="all")))
    for name, trainings in groups[:_MOST_FIGURES]:
        columns = [c for c in ("train_loss", *logged) if c in rows and trainings[c].notna().any()]
        yield Plot(
            f"terms {name}",
            _terms_figure(f"{comparison.title}: logged terms of {name}", trainings, columns),
            "Mean over trainings. A training that stopped early keeps its last value.",
        )
    if rest := [name for name, _ in groups[_MOST_FIGURES:]]:
        yield Notice(f"In curves.csv, but not drawn: {'; '.join(rest)}.")


def _terms_figure(title: str, trainings: pd.DataFrame, columns: Sequence[str]) -> Figure:
    n_across = min(len(columns), 3)
    n_down = ceil(len(columns) / n_across)
    figure = new_figure(title, 2.6 * n_down)
    for position, column in enumerate(columns, start=1):
        axes = figure.add_subplot(n_down, n_across, position)
        for alignment, rows in _by_alignment(trainings):
            mean = by_epoch(rows, column).mean(axis=1)
            label, colour = _ALIGNMENTS.get(alignment, (alignment, "C4"))
            axes.plot(mean, color=colour, label=label, marker="o" if len(mean) == 1 else "")
        axes.set(xlabel="epoch", ylabel=short(column, 28))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6, min_n_ticks=1))
        axes.grid(color="0.92")
        if position == n_across:
            add_legend(axes)
    return figure


def by_epoch(trainings: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return `column` by epochs done (rows) and training; a stopped one keeps its last value."""
    done = trainings.groupby("training")["epoch"].rank(method="first").astype(int)
    return (
        trainings.assign(epoch=done).pivot(index="epoch", columns="training", values=column).ffill()
    )


def _like_trainings(curves: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the trainings of one kind and recipe, named by the settings that set them apart."""
    for kind, of_kind in curves.groupby("kind", sort=False):
        recipes = {text: json.loads(text) for text in of_kind["recipe"].unique()}
        for text, rows in of_kind.groupby("recipe"):
            distinct = [
                f"{key}={value}"
                for key, value in recipes[text].items()
                if any(other.get(key) != value for other in recipes.values() if other)
            ]
            if not recipes[text] and len(recipes) > 1:
                distinct = ["settings unknown"]
            yield f"{kind} models" + (f" ({', '.join(distinct)})" if distinct else ""), rows


def _by_alignment(trainings: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    groups = trainings.groupby("alignment")
    return sorted(groups, key=lambda group: group[0] != _UNALIGNED)


def _convergence(name: str, trainings: pd.DataFrame) -> Iterator[dict[str, str]]:
    means = {
        alignment: by_epoch(rows, "val_accuracy").mean(axis=1)
        for alignment, rows in _by_alignment(trainings)
    }
    if (unaligned := means.pop(_UNALIGNED, None)) is None:
        return
    level = unaligned.max()
    slow = first_to_reach(unaligned, level)
    for alignment, curve in means.items():
        epochs = first_to_reach(curve, level)
        yield {
            "training": name,
            "alignment": alignment.upper(),
            "level (%)": percent(level),
            "epochs unaligned": str(slow),
            "epochs aligned": str(epochs) if epochs else f"not in {len(curve)}",
            "change": f"{epochs / slow - 1:+z.0%}" if epochs and slow else "-",
        }


def _figure(title: str, trainings: pd.DataFrame) -> Figure:
    figure = new_figure(title, 3.0)
    left, right = figure.subplots(1, 2)
    panels = (
        (left, "val_accuracy", 100, 100, "accuracy (%)"),
        (right, "val_loss", 1, None, "loss"),
    )
    for axes, column, scale, most, name in panels:
        for alignment, rows in _by_alignment(trainings):
            values = scale * by_epoch(rows, column)
            mean, sd = values.mean(axis=1), values.std(axis=1)
            label, colour = _ALIGNMENTS.get(alignment, (alignment, "C4"))
            label += f", {counted(values.shape[1], 'training')}"
            axes.plot(mean, color=colour, label=label, marker="o" if len(mean) == 1 else "")
            low, high = (mean - sd).clip(lower=0), (mean + sd).clip(upper=most)
            axes.fill_between(mean.index, low, high, color=colour, alpha=0.15, lw=0)
        axes.set(xlabel="epoch", ylabel=f"validation {name}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6, min_n_ticks=1))
        axes.grid(color="0.92")
    add_legend(right)
    return figure
