"""The score table and the formats of numbers, the same in the terminal, HTML and LaTeX."""

from pathlib import Path

import numpy as np
import pandas as pd

from eegtl.evaluation.swept import split_label
from eegtl.report.rows import OPTIMISM
from eegtl.report.runs import load_run
from eegtl.report.scores import (
    GAIN,
    SHARE,
    Comparison,
    comparisons,
    counted,
    describe,
    per_subject,
    seed_spread,
)

MISSING = "-"


def score_table(comparison: Comparison) -> pd.DataFrame:
    """Return a row per pipeline: its score over subjects, its gain and its target access."""
    summary = describe(comparison.scores(), SHARE)
    table = pd.DataFrame({"pipeline": comparison.pipelines}, index=comparison.pipelines)
    if summary["n"].nunique() > 1:
        table["subjects"] = summary["n"].astype(str)
    table["mean ± sd"] = mean_and_sd(summary)
    table["95% interval"] = interval(summary)
    spread = seed_spread(comparison.results)
    if spread["seeds"].max() > 1:
        table["seeds"] = seeds_and_sd(spread)
    if len(comparison.pipelines) > 1:
        gains = describe(comparison.gains(), GAIN)
        text = mean_and_interval(gains, sign="+")
        table[f"gain over {comparison.baseline}"] = text.mask(text.index == comparison.baseline, "")
    if len(speller := comparison.speller):
        most = speller.groupby(["subject", "session"])["repetitions"].max().min()
        spelt = per_subject(speller[speller["repetitions"] == most], "character_accuracy")
        table[f"characters, {most:g} rep."] = (
            spelt.mean().reindex(comparison.pipelines).map(percent)
        )
    if comparison.models.nunique() > 1:  # the title's network is not that of every row
        table["network"] = comparison.models
    table["target access"] = comparison.access.map(access_label)
    return table


def stopping_means(comparison: Comparison) -> pd.DataFrame:
    """Return the speller that stops: `wanted`, `accuracy`, `repetitions` and `itr` by pipeline."""
    names = ["wanted", "accuracy", "repetitions", "itr"]
    results = comparison.results
    if "stop_itr" not in results or results["stop_itr"].isna().all():
        return pd.DataFrame(columns=names)
    means = {name: per_subject(results, f"stop_{name}").mean() for name in names}
    return pd.DataFrame(means).reindex(comparison.pipelines).dropna()


def stopping_table(comparison: Comparison) -> pd.DataFrame:
    """Return the speller that stops, beside the fewest fixed repetitions that reach its aim."""
    rows, labels = [], pipeline_labels(comparison)
    for name, stop in stopping_means(comparison).iterrows():
        own = comparison.speller[comparison.speller["pipeline"] == name]
        # Only the numbers of repetitions that every subject has.
        accuracy, itr = (
            per_subject(own, column, "repetitions").mean(skipna=False).sort_index()
            for column in ("character_accuracy", "itr")
        )
        fixed = [MISSING] * 3
        if len(enough := accuracy.index[accuracy.round(9) >= round(stop["wanted"], 9)]):
            fixed = [percent(accuracy[enough[0]]), f"{enough[0]:g}", f"{itr[enough[0]]:.1f}"]
        stopped = [percent(stop["accuracy"]), f"{stop['repetitions']:.1f}", f"{stop['itr']:.1f}"]
        rows.append([labels[name], f"{100 * stop['wanted']:g}", *stopped, *fixed])
    measures = ["right", "rep.", "bit/min"]
    stopping, fixed = ([f"{kind}: {each}" for each in measures] for kind in ("stop", "fixed"))
    return pd.DataFrame(rows, columns=["pipeline", "wanted", *stopping, *fixed])


def stopping_caption(comparison: Comparison) -> str:
    return (
        f"{comparison.title}: characters in %, stopping when sure and at the fewest fixed "
        "repetitions that suffice"
    )


def score_caption(comparison: Comparison) -> str:
    dataset = comparison.dataset
    subjects = counted(comparison.results["subject"].nunique(), "subject")
    return (
        f"{comparison.title}: {dataset.metric} in %, {subjects}, chance {percent(dataset.chance)}"
    )


def is_offline(access: str) -> bool:
    return access.startswith("all_")


def access_label(access: str) -> str:
    return f"{access} (offline)" if is_offline(access) else access


def pipeline_labels(comparison: Comparison) -> dict[str, str]:
    """Return how to name each pipeline where there is no room for its target access."""
    return {
        name: f"{name} (offline)" if is_offline(access) else name
        for name, access in comparison.access.items()
    }


def p_value(p: float) -> str:
    if np.isnan(p):
        return MISSING
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def percent(value: float, sign: str = "") -> str:
    return f"{100 * value:{sign}z.1f}" if np.isfinite(value) else MISSING


def mean_and_sd(summary: pd.DataFrame) -> pd.Series:
    spread = (" ± " + summary["sd"].map(percent)).where(summary["n"] > 1, "")
    return summary["mean"].map(percent) + spread


def seeds_and_sd(spread: pd.DataFrame) -> pd.Series:
    sd = (", sd " + spread["seed_sd"].map(percent)).where(spread["seed_sd"].notna(), "")
    return spread["seeds"].astype(str) + sd


def interval(summary: pd.DataFrame, sign: str = "") -> pd.Series:
    low, high = (summary[end].apply(percent, sign=sign) for end in ("low", "high"))
    return ("[" + low + ", " + high + "]").where(summary["n"] > 1, MISSING)


def mean_and_interval(summary: pd.DataFrame, sign: str = "") -> pd.Series:
    spread = (" " + interval(summary, sign)).where(summary["n"] > 1, "")
    return summary["mean"].apply(percent, sign=sign) + spread


def summary_text(run: Path) -> str:
    """Return a table of the scores in a run folder per dataset, network and calibration size."""
    contents = load_run(run)
    blocks = []
    for comparison in comparisons(contents):
        for sized in comparison.by_calibration():
            blocks.append(f"{score_caption(sized)}\n{_aligned(score_table(sized))}")
            if len(stopping := stopping_table(sized)):
                blocks.append(f"{stopping_caption(sized)}\n{_aligned(stopping)}")
        blocks[-1] += "".join(f"\n  {note}" for note in comparison.missing())
    if any(
        split_label(name)[1]
        for name in [*contents.datasets, *contents.results["pipeline"].unique()]
    ):
        blocks.append(OPTIMISM)
    return "\n\n".join(blocks + contents.notes)


def _aligned(table: pd.DataFrame) -> str:
    rows = [list(table.columns), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in rows)
