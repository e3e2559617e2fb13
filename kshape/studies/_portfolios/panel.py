"""A panel of returns, checked and ranked by a characteristic."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._testing import rank_bins
from kshape.studies._shared import inputs
from kshape.studies._shared.scope import Notes

_MAX_GROUPS = 32
_MIN_DATES = 20


class Panel(NamedTuple):
    returns: Float[np.ndarray, "dates ranks"]
    x: Float[np.ndarray, "#dates ranks"]  # one row, if the characteristic is fixed
    sizes: Int[np.ndarray, " ranks"]  # how many portfolios each rank pools
    dropped: int

    @property
    def typical(self) -> Float[np.ndarray, " ranks"]:
        return self.x.mean(0)


def _ranked(returns: np.ndarray, values: np.ndarray, dropped: int) -> Panel:
    order = np.argsort(values, axis=1, kind="stable")
    returns, values = np.take_along_axis(returns, order, 1), np.take_along_axis(values, order, 1)
    typical = values.mean(0)
    starts = np.searchsorted(typical, rank_bins(typical, _MAX_GROUPS))
    sizes = np.diff(starts, append=len(typical))
    pooled_returns, pooled_values = (
        np.add.reduceat(part, starts, axis=1) / sizes for part in (returns, values)
    )
    return Panel(pooled_returns, pooled_values, sizes, dropped)


def make_panel(returns: Any, characteristic: Any, missing: str, notes: Notes) -> Panel:
    panel, values = inputs.numbers("returns", returns), inputs.numbers("characteristic", characteristic)
    if panel.ndim != 2 or panel.size == 0 or values.shape not in (panel.shape, panel.shape[1:]):
        raise ValueError(
            "returns must be (T, K) and not empty, and characteristic (K,) or (T, K); "
            f"got shapes {panel.shape} and {values.shape}"
        )
    fixed = values.ndim == 1
    if not fixed:
        inputs.require_aligned(returns=returns, characteristic=characteristic)
    elif not np.isfinite(values).all():
        raise ValueError("characteristic has NaN or infinite values")
    labelled = hasattr(returns, "columns") and hasattr(characteristic, "iloc")
    if labelled and set(labels := list(characteristic.keys())) == set(returns.columns):
        values = np.take(values, [labels.index(column) for column in returns.columns], axis=-1)
    keep = inputs.complete_rows({"returns": panel} | ({} if fixed else {"characteristic": values}), missing)
    if not keep.all():
        notes.append(f"{np.sum(~keep):,} date(s) with missing values were left out.")
    dates = int(keep.sum())
    if dates < _MIN_DATES:
        raise ValueError(f"returns needs at least {_MIN_DATES} dates (rows), and has {dates}")
    return _ranked(panel[keep], values[None] if fixed else values[keep], int(np.sum(~keep)))


def within_range(panel: Panel, limits: tuple[float, float], needed: int) -> Panel:
    inside = (panel.typical >= limits[0]) & (panel.typical <= limits[1])
    if inside.sum() < needed:
        raise ValueError(
            f"this shape needs at least {needed} distinct values of the characteristic in "
            f"the tested range, and there are {inside.sum()}; is it constant?"
        )
    return panel._replace(returns=panel.returns[:, inside], x=panel.x[:, inside], sizes=panel.sizes[inside])
