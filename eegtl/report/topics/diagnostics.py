"""Inside the methods: what they chose or noticed, and their features around the alignment."""

import re
import zipfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

from eegtl.arrays import FloatArray
from eegtl.digest import digest
from eegtl.report.drawing import add_legend, new_figure
from eegtl.report.items import Item, Notice, Plot, Table
from eegtl.report.scores import Comparison
from eegtl.report.tables import MISSING, percent, pipeline_labels

_DOMAINS = {"source": ("C3", "o"), "target": ("C9", "^")}
_STAGES = ("before", "after")
_MOST_POINTS = 120
# The values of these are names, even where they look like numbers.
_NAMING = ("source", "sources", "voters", "subject")
_MOST_VALUES = 4


def facts(comparison: Comparison) -> Iterator[Item]:
    labels = pipeline_labels(comparison)
    groups = comparison.diagnostics.groupby(["pipeline", "name"], sort=False)["value"]
    rows = [
        [labels[pipeline], name, str(len(values)), summarise(name, values)]
        for (pipeline, name), values in groups
        if pipeline in labels
    ]
    if rows:
        yield Table(
            "diagnostics",
            f"{comparison.title}: what the methods chose or noticed",
            pd.DataFrame(rows, columns=["pipeline", "name", "rows", "values (how often)"]),
            "Over the rows of diagnostics.csv.",
        )


def choices(comparison: Comparison) -> Iterator[Item]:
    """What each search chose, for each target."""
    labels = pipeline_labels(comparison)
    for pipeline, rows in comparison.diagnostics.groupby("pipeline", sort=False):
        if pipeline not in labels or not (rows["name"] == "source_score").any():
            continue
        # These are the facts of the target, which no search sees.
        rows = rows[~rows["name"].str.match(r"(best_source|warning)$|weight of ")]
        keys = ["subject", *(key for key in ("seed", "source") if rows[key].nunique() > 1)]
        values = rows.groupby([*keys, "name"], sort=False)["value"].first().map(_brief)
        cells = values.unstack("name", sort=False).fillna(MISSING)
        scores = pd.to_numeric(cells.pop("source_score"), errors="coerce")
        cells["score on held-out sources (%)"] = scores.map(percent)
        yield Table(
            f"search {pipeline}",
            f"{comparison.title}: what the search of {labels[pipeline]} chose",
            cells.reset_index().astype(str),
            "Each fold searches on its own sources. Their score is the best candidate's balanced "
            "accuracy, and so is optimistic; the test scores are not.",
            folded=len(cells) > 12,
        )


def _brief(value: str) -> str:
    return f"{float(value):.4g}" if re.fullmatch(r"-?\d+\.\d+(e[+-]?\d+)?", value) else value


def summarise(name: str, values: pd.Series) -> str:
    """Return the commonest values with their counts or, of many numbers, mean and range."""
    counts = values.value_counts(sort=False).sort_values(ascending=False, kind="stable")
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.notna().all() and not name.endswith(_NAMING):
        if len(counts) > _MOST_VALUES and name not in ("learning_rate", "weight_decay"):
            return f"mean {numbers.mean():.4g}, from {numbers.min():.4g} to {numbers.max():.4g}"
        counts.index = [f"{float(value):.4g}" for value in counts.index]
    shown = [f"{value} ({count})" for value, count in counts.iloc[: _MOST_VALUES + 1].items()]
    if rest := len(counts) - len(shown):
        shown.append(f"{rest} more")
    return "; ".join(shown)


def embeddings(comparison: Comparison, features: pd.DataFrame) -> Iterator[Item]:
    """One sample per pipeline; pipelines that start from the same features share a figure."""
    rows = comparison.results[["dataset", "model", "pipeline"]].drop_duplicates().merge(features)
    seen = set()
    for row in rows.drop_duplicates("pipeline").itertuples():
        try:
            with np.load(row.path) as file:
                stages = [[file[f"{domain}_{stage}"] for domain in _DOMAINS] for stage in _STAGES]
        except (OSError, ValueError, KeyError, zipfile.BadZipFile):
            stages = []
        if not stages or not all(map(_can_embed, stages)):
            yield Notice(f"Missing: {row.path.name} holds no usable features of {row.pipeline}.")
            continue
        if (key := digest(stages[0])) in seen:
            continue
        seen.add(key)
        title = (
            f"{comparison.title}: t-SNE of the features of {row.pipeline}, subject {row.subject}"
        )
        figure = new_figure(title, 3.8)
        for axes, stage, arrays in zip(figure.subplots(1, 2), _STAGES, stages, strict=True):
            for points, (domain, (colour, marker)) in zip(
                embed(*arrays), _DOMAINS.items(), strict=True
            ):
                axes.plot(*points.T, marker, color=colour, markersize=3.5, alpha=0.7, label=domain)
            axes.set(
                title=f"{stage} alignment", xlabel="t-SNE 1", ylabel="t-SNE 2", xticks=[], yticks=[]
            )
        add_legend(axes)
        yield Plot(
            f"features {row.pipeline}",
            figure,
            "A point is a trial. Each panel is embedded on its own: only the mixing of the two "
            "colours has a meaning, not distances or directions.",
        )


def embed(source: FloatArray, target: FloatArray) -> list[FloatArray]:
    """Return a seeded, joint t-SNE of evenly spaced rows of both, each of shape (n, 2)."""
    from sklearn.manifold import TSNE

    samples = [
        X[np.linspace(0, len(X) - 1, min(len(X), _MOST_POINTS)).astype(int)]
        for X in (source, target)
    ]
    together = np.concatenate(samples).astype(np.float64)
    together = together.reshape(len(together), -1)
    # For so few points the exact gradient is quicker than the Barnes-Hut approximation.
    tsne = TSNE(
        perplexity=min(30, (len(together) - 1) / 3), max_iter=500, method="exact", random_state=0
    )
    return np.split(tsne.fit_transform(together / together.std()), [len(samples[0])])


def _can_embed(arrays: list[FloatArray]) -> bool:
    source, target = arrays
    return (
        source.shape[1:] == target.shape[1:]
        and all(X.ndim > 1 and len(X) > 1 and X[0].size > 1 for X in arrays)
        and all(np.isfinite(X).all() and np.ptp(X, axis=0).any() for X in arrays)
    )
