"""The look that all figures share, and their way into SVG."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from eegtl.report.scores import Comparison
from eegtl.report.tables import is_offline, pipeline_labels

HEADER = "<!-- Written by eegtl report. -->\n"
WIDTH = 10.0
"""Inches: the width of the page."""
MOST_BANDS = 6
"""With more lines than this, bands of intervals would hide them."""

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.parse_math": False,
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "figure.titlesize": 10.5,
    "legend.frameon": False,
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.06,
}
COLOURS = [mpl.colormaps["tab10"](index) for index in (0, 1, 2, 3, 4, 5, 6, 9, 8, 7)]
MARKERS = "osD^vPX"


@contextmanager
def style() -> Iterator[None]:
    """Draw in the report's style, whatever the user's Matplotlib settings are."""
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The text stays text, so the browser finds a font for other scripts.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from")
        yield


def new_figure(title: str, height: float, width: float = WIDTH) -> Figure:
    """Return a figure with `height` inches below its title."""
    lines = textwrap.wrap(title, int(11 * width))
    figure = Figure(figsize=(width, height + 0.1 + 0.2 * len(lines)), layout="constrained")
    figure.suptitle("\n".join(lines))
    return figure


def to_svg(figure: Figure, salt: str) -> str:
    """Return an `<svg>` element that is the same each time. Its ids derive from `salt`."""
    buffer = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with mpl.rc_context({"svg.hashsalt": salt}):
        figure.savefig(buffer, format="svg", metadata=no_metadata)
    svg = buffer.getvalue()
    # Groups are numbered anew in each figure, and a page must not repeat an id.
    return re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])


def short(name: str, width: int = 36, *, whole: bool = False) -> str:
    """Break a long name into lines, so that it leaves room for the plot.

    A sweep's names are never cut short, since they may differ in their last word alone.
    """
    most = None if whole or "=" in name else 3
    return textwrap.fill(name, width, max_lines=most, placeholder=" ...")


def row_height(names: Iterable[str]) -> float:
    """Return the inches that a row needs for the longest of its labels."""
    n_breaks = max(short(name).count("\n") for name in names)
    return max(0.3 + 0.1 * n_breaks, 0.16 * (n_breaks + 1))


def line_styles(comparison: Comparison) -> dict[str, dict[str, Any]]:
    """Return each pipeline's label, colour and marker. Offline ones are dashed and hollow."""
    labels = pipeline_labels(comparison)
    return {
        name: {
            "label": short(labels[name]),
            "color": COLOURS[index % len(COLOURS)],
            "marker": MARKERS[index % len(MARKERS)],
            "markersize": 5,
            **({"linestyle": "--", "markerfacecolor": "white"} if is_offline(access) else {}),
        }
        for index, (name, access) in enumerate(comparison.access.items())
    }


def draw_means(axes: Axes, x: Any, summary: pd.DataFrame, line: dict[str, Any], band: bool) -> None:
    """Draw the rows of `describe` as a line, with their 95% interval as a band if asked."""
    axes.plot(x, summary["mean"], **line)
    if band:
        axes.fill_between(x, summary["low"], summary["high"], color=line["color"], alpha=0.1, lw=0)


def add_legend(axes: Axes, side_of: Axes | None = None) -> None:
    """List the lines of `axes` to the right of the plot."""
    # Passed explicitly, as Matplotlib would hide a pipeline whose name starts with `_`.
    lines = list(axes.get_lines())
    labels = [str(line.get_label()) for line in lines]
    (side_of or axes).legend(lines, labels, loc="upper left", bbox_to_anchor=(1.02, 1))


def heat_map(axes: Axes, table: pd.DataFrame, inches: float, **colours: Any) -> AxesImage:
    """Draw `table`, about `inches` wide, with as many labels as stay legible. Gaps are grey."""
    image = axes.imshow(table.to_numpy(float), aspect="auto", interpolation="none", **colours)
    axes.set_facecolor("0.75")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, labelsize=8)
    positions, labels = _thinned(list(table.columns), inches)
    upright = 0.075 * (max(map(len, labels)) + 1) * len(labels) <= inches
    axes.set_xticks(positions, labels, rotation=0 if upright else 90)
    axes.set_yticks(*_thinned(list(table.index), inches))
    return image


def around_chance(chance: float, top: float = 100) -> dict[str, Any]:
    """Return the colours of a heat map of percentages: white at chance, darkest red at `top`."""
    reach = max(top - 100 * chance, 5)
    return {"cmap": "RdBu_r", "vmin": 100 * chance - reach, "vmax": 100 * chance + reach}


def add_colour_bar(figure: Figure, image: AxesImage, label: str, aspect: float = 20) -> None:
    """Draw one scale, from no lower than 0, beside all panels."""
    bar = figure.colorbar(
        image, ax=figure.axes, label=label, pad=0.02, fraction=0.03, aspect=aspect
    )
    bar.ax.set_ylim(bottom=max(0, image.get_clim()[0]))


def write_percentages(image: AxesImage, table: pd.DataFrame) -> None:
    write_cells(image, table.map("{:.0f}".format).where(table.notna(), ""), size=8)


def write_cells(image: AxesImage, texts: Any, size: float, bold: Any = None) -> None:
    """Write an array of `texts` on a heat map, in white where the cell is dark."""
    brightness = image.to_rgba(np.ma.asarray(image.get_array()))[..., :3] @ [0.3, 0.59, 0.11]
    for (row, column), text in np.ndenumerate(texts):
        if text:
            image.axes.text(
                *(column, row, text),
                ha="center",
                va="center",
                fontsize=size,
                fontweight="bold" if bold is not None and bold[row, column] else "normal",
                color="white" if brightness[row, column] < 0.5 else "black",
                in_layout=False,
            )


def _thinned(names: Sequence[str], inches: float) -> tuple[range, list[str]]:
    step = math.ceil(0.15 * len(names) / inches)
    return range(0, len(names), step), [short(name) for name in names[::step]]
