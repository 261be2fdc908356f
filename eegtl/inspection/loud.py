"""A picture of where the loud trials are."""

from collections.abc import Iterator, Sequence

import numpy as np

from eegtl.data.loud_trials import loud_trials
from eegtl.data.trials import Trials
from eegtl.report import drawing
from eegtl.report.items import Plot

_MOST_ROWS = 50


def pictures(dataset: Sequence[Trials], limit: float | bool) -> Iterator[Plot]:
    """Yield a row for each session that has loud trials, or nothing if none has."""
    found = [(trials, 1 + np.flatnonzero(loud_trials(trials, limit))) for trials in dataset]
    found = [(trials, loud) for trials, loud in found if len(loud)]
    if not found:
        return
    shown = sorted(found, key=lambda pair: -len(pair[1]))[:_MOST_ROWS]
    figure = drawing.new_figure("Loud trials, by subject and session", 1.1 + 0.17 * len(shown))
    axes, names = figure.subplots(), []
    for row, (trials, loud) in enumerate(shown):
        axes.hlines(row, 1, len(trials), "0.85", lw=3)
        axes.vlines(loud, row - 0.35, row + 0.35, "C3", lw=1.5)
        names.append(f"{drawing.short(f'{trials.subject} / {trials.session}', 24)} ({len(loud)})")
    axes.set_yticks(range(len(shown)), names, fontsize=8)
    axes.set(xlabel="trial", ylim=(len(shown) - 0.5, -0.5))
    rule = "five times the session's usual amplitude" if isinstance(limit, bool) else "data.reject"
    note = (
        f"Red trials exceed {rule}, and brackets count them. Single ones are often movements, and "
        f"a run of them a loose electrode. Of {len(dataset)} sessions, {len(found)} have any, and "
        f"the {len(shown)} with the most are shown."
    )
    yield Plot("loud", figure, note)
