"""A curve and its tested derivatives, with the windows that decided the test."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kshape.studies._report.picture import QUANTITIES, Picture, Scene, Table
from kshape.studies._report.plots.deciding import draw_deciding
from kshape.studies._report.plots.parts import (
    COLOURS,
    as_text,
    draw_quantity,
    draw_shaped,
    draw_turn,
    figure_legend,
    line_label,
)
from kshape.studies._report.plots.x_axis import dress_x_axis

_FLARE = 4
_MAX_NAMED_LINES = 8
_GROUPS_IN_A_ROW = 4
_TICK_GAP = 0.09  # as a share of the range. Values that lie closer get ordinary ticks
_TICK_CHARACTERS = 30  # that fit side by side under a panel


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


def _draw_lines(panels: dict[int, Axes], scene: Scene) -> None:
    table, picture = scene.tables["curve"], scene.picture
    lines = np.unique(picture.line)
    named = len(lines) <= _MAX_NAMED_LINES
    for count, number in enumerate(lines):
        own = np.flatnonzero(picture.line == number)
        own = own[np.argsort(table["x"][own])]
        rows = {name: values[own] for name, values in table.items()}
        # The space keeps a name that starts with an underscore in the legend.
        label = " " + (as_text(line_label(scene, rows)) if named else "estimate")
        colour = COLOURS[count % len(COLOURS) if named else 0]
        for order, axes in panels.items():
            draw_quantity(axes, rows, order, picture.discrete, colour, label)
            draw_shaped(axes, scene, rows, order)
        if len(lines) == 1 and scene.shaped is None and not np.array_equal(rows["nearest"], rows["fit"]):
            panels[0].plot(
                rows["x"], rows["nearest"], "--", color="black", linewidth=1, label="nearest with the shape"
            )


def _orders(scene: Scene) -> list[int]:
    return [order for order, name in enumerate(QUANTITIES) if name in scene.tables["curve"]]


def _label_ticks(axes: Axes, picture: Picture, x: np.ndarray, order: int) -> None:
    (of_x, of_y), limits = picture.ticks, axes.get_ylim()
    if of_x is not None:
        x = np.arange(1, len(of_x) + 1)
    elif picture.discrete and (np.diff(x) >= _TICK_GAP * np.ptp(x)).all():
        of_x = list(map(picture.axis.text, x))
    if of_x is not None:
        crowded = len("".join(of_x)) > _TICK_CHARACTERS
        axes.set_xticks(
            x, list(map(as_text, of_x)), rotation=45 * crowded, ha="right" if crowded else "center"
        )
    if of_y is not None and order == 0:
        axes.set_yticks(np.arange(1, len(of_y) + 1), list(map(as_text, of_y)))
        axes.set_ylim(min(limits[0], 0.9), max(limits[1], len(of_y) + 0.1))


def _draw_panels(panels: dict[int, Axes], scene: Scene) -> None:
    table, picture = scene.tables["curve"], scene.picture
    _draw_lines(panels, scene)
    if picture.data is not None:
        opacity = float(np.clip(12 / np.sqrt(len(picture.data[0])), 0.15, 0.6))
        panels[0].scatter(
            *picture.data, s=7, color="grey", alpha=opacity, linewidths=0, zorder=0, label=picture.data_label
        )
    if scene.turn is not None:
        draw_turn(panels[0], *scene.turn)
    for order, axes in panels.items():
        bounds = [bound for own, bound in scene.limits if own == order]
        for bound in bounds:
            axes.axhline(bound, color="black", linewidth=0.8)
        data = [] if order or picture.data is None else [picture.data[1].min(), picture.data[1].max()]
        _frame(axes, table, order, bounds + data + draw_deciding(axes, scene, order))
        axes.set(
            xlabel=as_text(picture.x_label), ylabel=QUANTITIES[order] if order else as_text(picture.y_label)
        )
        dress_x_axis(axes, scene)
        _label_ticks(axes, picture, table["x"], order)


def curves(scene: Scene) -> Figure:
    orders = _orders(scene)
    figure, (row,) = plt.subplots(
        1, len(orders), figsize=(1.8 + 3.8 * len(orders), 4.4), squeeze=False, layout="constrained"
    )
    _draw_panels(dict(zip(orders, row, strict=True)), scene)
    row[-1].set_title(f"{100 * (1 - scene.alpha):g}% simultaneous bands", loc="right", fontsize="small")
    figure_legend(figure)
    figure.suptitle(as_text(scene.title), fontsize="medium", wrap=True)
    return figure


def side_by_side(title: str, scenes: list[tuple[str, Scene]], orders: list[int]) -> Figure:
    """A column of panels for each of the titled scenes."""
    columns = min(len(scenes), _GROUPS_IN_A_ROW)
    rows = len(orders) * -(-len(scenes) // columns)
    size = (1.4 + 3.0 * columns, 1.4 + 2.5 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    stacks = [stack for block in np.split(grid, rows // len(orders)) for stack in block.T]
    for stack, (name, own) in zip(stacks, scenes, strict=False):
        _draw_panels(dict(zip(orders, stack, strict=True)), own)
        stack[0].set_title(as_text(name), fontsize="medium")
    for unused in np.ravel(stacks[len(scenes) :]):
        unused.remove()
    figure_legend(figure)
    figure.suptitle(as_text(title), fontsize="medium", wrap=True)
    return figure


def by_group(scene: Scene) -> Figure:
    """Draw each group's curve, with bands that hold in all groups at once."""
    each = zip(scene.groups, scene.tables["groups"]["adjusted_pvalue"], strict=True)
    return side_by_side(
        scene.title,
        [(f"{name}: adjusted p = {adjusted:.2g}", own) for (name, own), adjusted in each],
        _orders(scene),
    )
