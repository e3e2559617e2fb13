"""A regression's arguments, as checked arrays of the rows in use."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.errors import KshapeWarning
from kshape._uncertainty import cluster_codes
from kshape.studies._shared import inputs
from kshape.studies._shared.scope import Notes

_MIN_ROWS = 10
_FEW_CLUSTERS = 20


class Sample(NamedTuple):
    x: Float[np.ndarray, "rows d"]
    y: Float[np.ndarray, " rows"]  # less its mean
    mean: float
    weight: Float[np.ndarray, " rows"] | None  # with mean 1
    controls: Float[np.ndarray, "rows controls"] | None  # centred
    clusters: Int[np.ndarray, " rows"] | None
    hac: bool | int
    names: list[str]  # of the regressors
    response: str
    dropped: int

    @property
    def serial(self) -> bool:
        return self.hac is not False and self.hac is not None

    def rounding(self, axis: int) -> float:
        """A generous bound on the error that float64 leaves in a mean of y."""
        along, spread = self.x[:, axis], float(np.abs(self.y).max())
        return 1e-10 * spread + 1e-15 * (abs(self.mean) + spread * float(np.abs(along).max() / np.ptp(along)))


def _numbers(name: str, value: Any) -> np.ndarray:
    array, several = inputs.numbers(name, value), name in ("x", "controls")
    if array.size == 0 or array.ndim not in (1, 2) or (not several and array.size != len(array)):
        raise ValueError(
            f"{name} must not be empty, and must have shape (N,){' or (N, d)' * several}; got {array.shape}"
        )
    return array.reshape(len(array), -1) if several else array.ravel()


def _rows_in_use(arrays: dict[str, np.ndarray], clusters: Any, missing: str, notes: Notes) -> np.ndarray:
    keep = inputs.complete_rows(arrays, missing)
    if clusters is not None and np.shape(clusters) != keep.shape:
        raise ValueError(f"clusters has shape {np.shape(clusters)}, which does not match {len(keep):,} rows")
    if clusters is not None and missing == "drop":
        import pandas as pd

        keep &= ~pd.isna(np.asarray(clusters))
    if not keep.all():
        notes.append(f"{np.sum(~keep):,} row(s) with missing values were left out.")
    if "weights" in arrays:
        if np.any(arrays["weights"][keep] < 0) or not np.any(arrays["weights"][keep] > 0):
            raise ValueError("weights must not be negative, nor all zero")
        if zeros := np.sum(keep & (arrays["weights"] == 0)):
            notes.append(f"{zeros:,} row(s) with zero weight were left out.")
        keep &= arrays["weights"] > 0
    return keep


def make_sample(
    x: Any, y: Any, *, controls: Any, weights: Any, clusters: Any, hac: bool | int, missing: str, notes: Notes
) -> Sample:
    inputs.require_aligned(x=x, y=y, controls=controls, weights=weights, clusters=clusters)
    optional = {"controls": controls, "weights": weights}
    given = {"x": x, "y": y} | {name: value for name, value in optional.items() if value is not None}
    arrays = {name: _numbers(name, value) for name, value in given.items()}
    keep = _rows_in_use(arrays, clusters, missing, notes)
    if not keep.all():
        arrays = {name: array[keep] for name, array in arrays.items()}
    names = inputs.column_names(x, "x", arrays["x"].shape[1])
    needed = _MIN_ROWS + 2 * (len(names) - 1 + (0 if controls is None else arrays["controls"].shape[1]))
    if keep.sum() < needed:
        raise ValueError(f"this regression needs at least {needed} rows, and has {keep.sum()}")
    for name, column in zip(names, arrays["x"].T, strict=True):
        if column.min() == column.max():
            raise ValueError(f"{name} is constant, so the data cannot show a shape in it")
    weight = None if weights is None else arrays["weights"] / arrays["weights"].mean()
    if controls is not None:
        if np.any(np.ptp(arrays["controls"], axis=0) == 0):
            raise ValueError("a control is constant: remove it, since the fit has its own intercept")
        controls = arrays["controls"] - np.average(arrays["controls"], axis=0, weights=weight)
    if clusters is not None:
        clusters = cluster_codes("clusters", np.asarray(clusters)[keep], keep.sum())
        if clusters.max() + 1 < _FEW_CLUSTERS:
            notes.warn(
                f"With only {clusters.max() + 1} clusters, the p-value is a rough guide.", KshapeWarning
            )
    mean = float(np.average(arrays["y"], weights=weight))
    response = inputs.column_names(y, "y")[0]
    return Sample(
        arrays["x"],
        arrays["y"] - mean,
        mean,
        weight,
        controls,
        clusters,
        hac,
        names,
        response,
        int(np.sum(~keep)),
    )
