"""Figures of the discount factor."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kshape.studies._report.picture import ALL_STATES, QUANTITIES, Scene, Table, state_name
from kshape.studies._report.plots.deciding import draw_deciding
from kshape.studies._report.plots.parts import (
    COLOURS,
    add_legend,
    as_text,
    draw_quantity,
    draw_shaped,
    draw_turn,
    figure_legend,
    line_label,
)
from kshape.studies._report.plots.x_axis import dress_x_axis


def _draw_returns(axes: Axes, returns: np.ndarray, limits: tuple[float, float]) -> None:
    """Draw the returns as a histogram along the foot of the panel."""
    counts, edges = np.histogram(returns, bins=30, range=limits)
    heights = 0.18 * counts / max(counts.max(), 1)
    style: dict[str, Any] = {
        "color": "grey",
        "alpha": 0.35,
        "linewidth": 0,
        "label": "where the returns fell",
    }
    axes.stairs(heights, edges, fill=True, transform=axes.get_xaxis_transform(), **style)


def _frame_on_returns(axes: Axes, rows: Table, order: int, returns: np.ndarray, bounds: list[float]) -> None:
    """The band sets the scale only where nine tenths of the returns fell."""
    low, high = np.quantile(returns, [0.05, 0.95])
    seen = (rows["x"] >= low) & (rows["x"] <= high)
    seen = seen if seen.any() else ~seen
    lower, upper = (rows[QUANTITIES[order] + suffix][seen] for suffix in ("_lower", "_upper"))
    shown = np.concatenate([lower, upper, bounds])
    if margin := 0.1 * np.ptp(shown):
        axes.set_ylim(shown.min() - 2.5 * margin, shown.max() + margin)
    for end in (low, high):
        axes.axvline(end, color="grey", linestyle=":", linewidth=0.9, label="90% of the returns")
    axes.set_xlim(rows["x"].min(), rows["x"].max())


def _windows_in_state(scene: Scene, rows: Table) -> np.ndarray | bool:
    if "where" not in (windows := scene.tables.get("windows", {})):
        return True
    return np.isin(windows["where"], [state_name(scene.picture.state_label, rows["state"][0]), ALL_STATES])


def by_state(scene: Scene) -> Figure:
    """The discount factor: a column for each state, and a row for each derivative."""
    table, picture = scene.tables["curve"], scene.picture
    orders, states = [order for order, name in enumerate(QUANTITIES) if name in table], len(picture.returns)
    shape = (len(orders), states) if states > 1 else (1, len(orders))
    size = (1 + (3.0 if states > 1 else 4.2) * shape[1], 1.2 + 2.7 * shape[0])
    figure, panels = plt.subplots(*shape, figsize=size, squeeze=False, layout="constrained")
    for number, (column, returns) in enumerate(
        zip(panels.T if states > 1 else panels, picture.returns, strict=True)
    ):
        rows = {name: values[picture.line == number] for name, values in table.items()}
        for axes, order in zip(column, orders, strict=True):
            bounds = [bound for own, bound in scene.limits if own == order]
            draw_quantity(
                axes, rows, order, False, COLOURS[0], f"estimate, {100 * (1 - scene.alpha):g}% band"
            )
            draw_shaped(axes, scene, rows, order)
            dress_x_axis(axes, scene)
            _draw_returns(axes, returns, (rows["x"].min(), rows["x"].max()))
            for bound in bounds:
                axes.axhline(bound, color="black", linewidth=0.8)
            heights = draw_deciding(axes, scene, order, _windows_in_state(scene, rows))
            _frame_on_returns(axes, rows, order, returns, bounds + heights)
            if states == 1 or order == orders[-1]:
                axes.set_xlabel(picture.x_label)
            if number == 0:
                axes.set_ylabel(QUANTITIES[order] if order else picture.y_label)
        if "turn" in (own := scene.tables["states"]) and np.isfinite(own["turn"][number]):
            draw_turn(column[0], *(own[name][number] for name in ("turn", "turn_low", "turn_high")))
        if "state" in rows:
            column[0].set_title(as_text(line_label(scene, rows)), fontsize="medium")
    figure_legend(figure)
    figure.suptitle(as_text(scene.title), fontsize="medium", wrap=True)
    return figure


def ecdf(scene: Scene) -> Figure:
    if "grids" not in scene.tables:
        raise ValueError('the "ecdf" plot needs random grids: call studies.sdf with grids=100')
    table = pd.DataFrame(scene.tables["grids"]).dropna(subset="pvalue")
    shapes = list(dict.fromkeys(scene.tables["grids"]["shape"]))
    figure, panels = plt.subplots(1, len(shapes), figsize=(11, 3.6), sharey=True, layout="constrained")
    for axes, shape in zip(panels, shapes, strict=True):
        own = table[table["shape"] == shape]
        for count, (state, rows) in enumerate(own.groupby("state") if "state" in own else [(None, own)]):
            label = " all dates" if state is None else as_text(f" {scene.picture.state_label} = {state:.3g}")
            steps = np.concatenate([[0.0], np.sort(rows["pvalue"]), [1.0]])
            heights = (np.arange(len(steps)) / max(len(rows), 1)).clip(max=1)
            axes.step(steps, heights, where="post", color=COLOURS[count % len(COLOURS)], label=label)
        axes.axvline(scene.alpha, color="black", linestyle="--", linewidth=0.8)
        axes.set(title=f"null: {shape}", xlabel="p-value", xlim=(-0.02, 1.02))
    panels[0].set_ylabel("share of random grids")
    add_legend(panels[0])
    return figure


def portfolio(scene: Scene) -> Figure:
    if "portfolio" not in scene.tables:
        raise ValueError('the "portfolio" plot needs a report of studies.sdf on 60 dates or more')
    held, returns, sharpe = (scene.tables[name] for name in ("portfolio", "returns", "sharpe"))
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for kind, colour in zip(("put", "call"), COLOURS, strict=False):
        own = held["type"] == kind
        left.vlines(held["moneyness"][own], 0, held["weight"][own], color=colour, label=f"{kind}s")
    left.axhline(0, color="black", linewidth=0.8)
    title = f"Held on {held['date'][0]}, with {held['weight'][0]:.3g} forwards"
    left.set(title=title, xlabel="strike / forward", ylabel="options held")
    for name, ratio, colour in zip(sharpe["strategy"], sharpe["annual_sharpe"], COLOURS, strict=False):
        scaled = np.cumsum(returns[name]) / returns[name].std()
        right.plot(returns["date"], scaled, color=colour, label=f"{name}, Sharpe ratio {ratio:.2f}")
    right.set(title="Out of sample", ylabel="summed return, in standard deviations")
    add_legend(left)
    add_legend(right)
    return figure
