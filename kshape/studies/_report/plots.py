"""Figures of a report."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kshape.studies._report.picture import QUANTITIES, Scene, Table

_COLOURS = ("#1f5fa8", "#e08214", "#1b9e77", "#7b3294", "#8c510a", "#4d4d4d")
_VIOLATION = "#d7191c"
_FAILS = "the shape fails"
_FLARE = 4
_MAX_NAMED_LINES = 8


def _text(label: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return label.replace("$", r"\$")


def _line_label(scene: Scene, rows: Table) -> str:
    if "state" in rows:
        return f"{scene.picture.state_label} = {rows['state'][0]:.3g}"
    others = {name[3:]: values[0] for name, values in rows.items() if name.startswith("at_")}
    return ", ".join(f"{name} = {value:.3g}" for name, value in others.items()) or "estimate"


def _draw_quantity(axes: Axes, rows: Table, order: int, discrete: bool, colour: str, label: str) -> None:
    estimate, lower, upper = (rows[QUANTITIES[order] + suffix] for suffix in ("", "_lower", "_upper"))
    x, failing = rows["x"], rows["violation"]
    if discrete and order == 1:  # a difference lies between its two points
        x, failing = (x + np.roll(x, 1)) / 2, failing & np.roll(failing, 1)
    if discrete:
        axes.errorbar(
            x, estimate, (estimate - lower, upper - estimate), fmt="o-", color=colour, capsize=3, label=label
        )
    else:
        axes.fill_between(x, lower, upper, color=colour, alpha=0.16, linewidth=0)
        axes.plot(x, estimate, color=colour, label=label)
    if failing.any():
        style: dict[str, Any] = {
            "color": _VIOLATION,
            "alpha": 0.35,
            "linewidth": 7,
            "solid_capstyle": "round",
            "zorder": 1.5,
        }
        axes.plot(x, np.where(failing, estimate, np.nan), marker="o" * discrete, label=_FAILS, **style)


def _frame(axes: Axes, table: Table, order: int, others: list[float]) -> None:
    """Where a band flares, in the tails, it runs off the plot instead of flattening the rest."""
    lower, upper = (table[QUANTITIES[order] + suffix] for suffix in ("_lower", "_upper"))
    width = upper - lower
    if (
        np.isfinite(width).any()
        and (tight := width <= _FLARE * np.nanmedian(width)).sum() < np.isfinite(width).sum()
    ):
        shown = np.concatenate([lower[tight], upper[tight], others])
        if margin := 0.08 * np.ptp(shown):
            axes.set_ylim(shown.min() - margin, shown.max() + margin)


def _legend(axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    distinct = dict(sorted(zip(labels, handles, strict=True), key=lambda pair: pair[0] == _FAILS))
    axes.legend(distinct.values(), [label.strip() for label in distinct], frameon=False, fontsize="small")


def _draw_lines(panels: dict[int, Axes], scene: Scene) -> None:
    table, picture = scene.tables["curve"], scene.picture
    lines = np.unique(picture.line)
    named = len(lines) <= _MAX_NAMED_LINES
    for count, number in enumerate(lines):
        own = np.flatnonzero(picture.line == number)
        own = own[np.argsort(table["x"][own])]
        rows = {name: values[own] for name, values in table.items()}
        # The space keeps a name that starts with an underscore in the legend.
        label = " " + (_text(_line_label(scene, rows)) if named else "estimate")
        colour = _COLOURS[count % len(_COLOURS) if named else 0]
        for order, axes in panels.items():
            _draw_quantity(axes, rows, order, picture.discrete, colour, label)
        if len(lines) == 1 and not np.array_equal(rows["nearest"], rows["fit"]):
            panels[0].plot(
                rows["x"], rows["nearest"], "--", color="black", linewidth=1, label="nearest with the shape"
            )


def _curves(scene: Scene) -> Figure:
    table, picture = scene.tables["curve"], scene.picture
    orders = [order for order, name in enumerate(QUANTITIES) if name in table]
    size = (1 + 4.2 * len(orders), 4)
    figure, (row,) = plt.subplots(
        1, len(orders), figsize=size, sharex=picture.discrete, squeeze=False, layout="constrained"
    )
    panels = dict(zip(orders, row, strict=True))
    _draw_lines(panels, scene)
    if picture.data is not None:
        opacity = float(np.clip(12 / np.sqrt(len(picture.data[0])), 0.15, 0.6))
        panels[0].scatter(
            *picture.data, s=7, color="grey", alpha=opacity, linewidths=0, zorder=0, label="data"
        )
    for order, axes in panels.items():
        bounds = [bound for own, bound in scene.limits if own == order]
        for bound in bounds:
            axes.axhline(bound, color="black", linewidth=0.8)
        data = [] if order or picture.data is None else [picture.data[1].min(), picture.data[1].max()]
        _frame(axes, table, order, bounds + data)
        axes.set(xlabel=_text(picture.x_label), ylabel=QUANTITIES[order] if order else _text(picture.y_label))
    if picture.discrete and len(table["x"]) <= 12:
        panels[0].set_xticks(table["x"], [f"{value:.3g}" for value in table["x"]])
    row[-1].set_title(f"{100 * (1 - scene.alpha):g}% simultaneous bands", loc="right", fontsize="small")
    _legend(panels[0])
    figure.suptitle(_text(scene.title), fontsize="medium", wrap=True)
    return figure


def _draw_returns(axes: Axes, returns: np.ndarray, limits: tuple[float, float]) -> None:
    """As a histogram along the foot of the panel."""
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


def _by_state(scene: Scene) -> Figure:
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
            _draw_quantity(
                axes, rows, order, False, _COLOURS[0], f"estimate, {100 * (1 - scene.alpha):g}% band"
            )
            _draw_returns(axes, returns, (rows["x"].min(), rows["x"].max()))
            for bound in bounds:
                axes.axhline(bound, color="black", linewidth=0.8)
            _frame_on_returns(axes, rows, order, returns, bounds)
            if states == 1 or order == orders[-1]:
                axes.set_xlabel(picture.x_label)
            if number == 0:
                axes.set_ylabel(QUANTITIES[order] if order else picture.y_label)
        if "state" in rows:
            column[0].set_title(_text(_line_label(scene, rows)), fontsize="medium")
    legend = {
        label: handle
        for axes in panels.flat
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        legend.values(), legend, loc="outside lower center", ncols=4, frameon=False, fontsize="small"
    )
    figure.suptitle(_text(scene.title), fontsize="medium", wrap=True)
    return figure


def _ecdf(scene: Scene) -> Figure:
    if "grids" not in scene.tables:
        raise ValueError('the "ecdf" plot needs random grids: call studies.sdf with grids=100')
    table = pd.DataFrame(scene.tables["grids"]).dropna(subset="pvalue")
    shapes = list(dict.fromkeys(scene.tables["grids"]["shape"]))
    figure, panels = plt.subplots(1, len(shapes), figsize=(11, 3.6), sharey=True, layout="constrained")
    for axes, shape in zip(panels, shapes, strict=True):
        own = table[table["shape"] == shape]
        for count, (state, rows) in enumerate(own.groupby("state") if "state" in own else [(None, own)]):
            label = " all dates" if state is None else _text(f" {scene.picture.state_label} = {state:.3g}")
            steps = np.concatenate([[0.0], np.sort(rows["pvalue"]), [1.0]])
            heights = (np.arange(len(steps)) / max(len(rows), 1)).clip(max=1)
            axes.step(steps, heights, where="post", color=_COLOURS[count % len(_COLOURS)], label=label)
        axes.axvline(scene.alpha, color="black", linestyle="--", linewidth=0.8)
        axes.set(title=f"null: {shape}", xlabel="p-value", xlim=(-0.02, 1.02))
    panels[0].set_ylabel("share of random grids")
    _legend(panels[0])
    return figure


def _portfolio(scene: Scene) -> Figure:
    if "portfolio" not in scene.tables:
        raise ValueError('the "portfolio" plot needs a report of studies.sdf on 60 dates or more')
    held, returns, sharpe = (scene.tables[name] for name in ("portfolio", "returns", "sharpe"))
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for kind, colour in zip(("put", "call"), _COLOURS, strict=False):
        own = held["type"] == kind
        left.vlines(held["moneyness"][own], 0, held["weight"][own], color=colour, label=f"{kind}s")
    left.axhline(0, color="black", linewidth=0.8)
    title = f"Held on {held['date'][0]}, with {held['weight'][0]:.3g} forwards"
    left.set(title=title, xlabel="strike / forward", ylabel="options held")
    for name, ratio, colour in zip(sharpe["strategy"], sharpe["annual_sharpe"], _COLOURS, strict=False):
        scaled = np.cumsum(returns[name]) / returns[name].std()
        right.plot(returns["date"], scaled, color=colour, label=f"{name}, Sharpe ratio {ratio:.2f}")
    right.set(title="Out of sample", ylabel="summed return, in standard deviations")
    _legend(left)
    _legend(right)
    return figure


def draw(scene: Scene, kind: str) -> Figure:
    kinds = {"curve": _by_state if scene.picture.returns else _curves, "ecdf": _ecdf, "portfolio": _portfolio}
    if kind not in kinds:
        raise ValueError(f"kind must be one of {', '.join(kinds)}; got {kind!r}")
    figure = kinds[kind](scene)
    if "inline" in plt.get_backend():
        plt.close(figure)  # a notebook shows the returned figure, and would show an open one a second time
    return figure
