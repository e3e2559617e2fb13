"""The windows that decided a test. An average over one is known far better than the derivative at a point."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Bool
from matplotlib.axes import Axes

from kshape.studies._report.picture import Scene, Table

_MAX_DECIDING = 3


def _strongest_apart(windows: Table, among: Bool[np.ndarray, " windows"]) -> list[int]:
    chosen: list[int] = []
    low, high, usable = windows["low"], windows["high"], np.flatnonzero(among)
    for row in usable[np.argsort(windows["z"][usable])]:
        if all(low[row] >= high[k] or high[row] <= low[k] for k in chosen):
            chosen.append(row)
    return chosen[:_MAX_DECIDING]


def draw_deciding(
    axes: Axes, scene: Scene, order: int, among: Bool[np.ndarray, " windows"] | bool = True
) -> list[float]:
    """Returns the heights drawn."""
    if not (windows := scene.tables.get("windows")):
        return []
    heights, label = [], f"mean over a deciding window, {100 * (1 - scene.alpha):.3g}% interval"
    for row in _strongest_apart(windows, among & windows["deciding"] & (windows["order"] == order)):
        low, high, estimate, bound, z = (
            windows[name][row] for name in ("low", "high", "estimate", "bound", "z")
        )
        reach = NormalDist().inv_cdf(1 - scene.alpha / 2) * abs((estimate - bound) / z)
        if order == 0 and windows["shape"][row] in ("constant", "linear"):  # a bump's height
            curve = scene.tables["curve"]
            estimate += curve["nearest"][np.abs(curve["x"] - (low + high) / 2).argmin()]
        ends = [estimate - reach, estimate + reach]
        axes.fill_between([low, high], *ends, color="black", alpha=0.3, linewidth=0, zorder=3, label=label)
        axes.hlines(estimate, low, high, color="black", linewidth=1.5, zorder=3)
        heights += ends
    return heights
