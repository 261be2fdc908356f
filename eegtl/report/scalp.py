"""A value for each channel, drawn on a head."""

from collections.abc import Sequence

import mne
import numpy as np
from matplotlib.axes import Axes

from eegtl.arrays import FloatArray
from eegtl.data.montage import electrodes

_FEWEST_FOR_A_MAP = 4


def draw_scalp(axes: Axes, values: FloatArray, ch_names: Sequence[str], limit: float) -> None:
    """Draw a map from blue at `-limit` to red at `limit`; or bars, if too few have a position."""
    placed = {}
    for row, name in enumerate(ch_names):
        if len(sites := electrodes(name)) == 1:
            placed[sites[0]] = row
    if len(placed) < _FEWEST_FOR_A_MAP:
        colours = np.where(values > 0, "C3", "C0")
        axes.bar(range(len(values)), values, color=colours)
        axes.set_xticks(range(len(values)), ch_names, rotation=90, parse_math=False)
        axes.set_ylim(-1.05 * limit, 1.05 * limit)
        return
    known = mne.channels.get_builtin_montages()
    montage = "colin27_1005" if "colin27_1005" in known else "standard_1005"
    head = mne.create_info(list(placed), 1.0, "eeg").set_montage(montage)
    shown = values[list(placed.values())]
    mne.viz.plot_topomap(
        shown, head, axes=axes, vlim=(-limit, limit), contours=0, extrapolate="local", show=False
    )
