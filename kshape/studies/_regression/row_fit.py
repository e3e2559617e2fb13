"""A kernel fit to the rows themselves.

It stands in for the fit to the cells' means where the user sets the kernel, λ or the rank, and where the fit
itself is tested: by the paper's method, or on a grid in several dimensions.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Scalar, to_host
from kshape._base.limits import checked_count
from kshape._fitting import (
    TOLERANCE,
    Basis,
    Block,
    Model,
    Rows,
    Streamed,
    build_basis,
    decompose,
    default_lams,
    effects_table,
    fit_moments,
    moments_of,
    values_at,
)
from kshape._regression import LENGTHSCALE, PIVOTS
from kshape._uncertainty import Estimates, FitScorer, Scores, derivative_on_host
from kshape.kernels._algebra import KernelLike, describe_kernel, recorded
from kshape.kernels._families import Matern, Warped
from kshape.studies._regression.arguments import Numeric
from kshape.studies._regression.controls import independent_controls
from kshape.studies._regression.sample import Sample
from kshape.studies._shared.scope import Notes

_CANDIDATES, _PIVOTS_OF_A_SURFACE = 512, 100
_FAR_OUTLIER = 1e4
_CHUNK, _ROWS_AT_ONCE = 2048, 2**17


class FitChoices(NamedTuple):
    """The user's choices for the fit. None leaves one to the study."""

    kernel: KernelLike | None = None
    lam: float | None = None
    rank: int | None = None


class RowFit(NamedTuple):
    model: Model  # on the host
    scores: Scores
    mean: float  # of y, which the model has lost
    kernel: str

    def derivative(self, points: Float[np.ndarray, "n d"], axis: int, order: int) -> Estimates:
        index = tuple(order * (k == axis) for k in range(points.shape[1]))
        return derivative_on_host(self.model, points, index).shifted(self.mean * (order == 0))


def default_kernel_text(lengthscales: Iterable[Scalar]) -> str:
    listed = ", ".join(f"{own:.3g}" for own in lengthscales)
    return f"Matérn 7/2 in asinh of standardised x, lengthscale {listed}"


def _basis(sample: Sample, given: FitChoices) -> tuple[Basis, str]:
    x, dim = sample.x, sample.x.shape[1]
    wanted = (PIVOTS if dim == 1 else _PIVOTS_OF_A_SURFACE) if given.rank is None else given.rank
    rank = checked_count("rank", wanted, 1, _CANDIDATES)
    low, centre, high = np.quantile(x, [0.1, 0.5, 0.9], axis=0)
    scale = np.where(high > low, high - low, np.ptp(x, axis=0)) / 2
    # Beside a far outlier, x and its square are the same column.
    trend = 2 if dim == 1 and len(np.unique(x)) > 2 and np.ptp(x) < _FAR_OUTLIER * scale[0] else 1
    pivoted = partial(build_basis, rank=rank, tol=TOLERANCE, trend=trend, n_controls=sample.n_controls)
    first, last = np.arcsinh((np.stack([x.min(0), x.max(0)]) - centre) / scale)
    default = Warped(Matern(3.5, LENGTHSCALE * dim * (last - first)), centre, scale)
    candidates = x[np.lexsort(x.T)[np.linspace(0, len(x) - 1, _CANDIDATES).round().astype(int)]]
    if dim == 1:
        count = max(rank, 2) if given.kernel is None else _CANDIDATES
        candidates = default.unwarp(np.linspace(first, last, count))
    if given.kernel is not None:
        basis = to_host(pivoted(recorded(given.kernel, dim), values_at(candidates)))
        return basis, describe_kernel(given.kernel)
    # Pivots are found at rounded shares of the warped range, or the units of x would break ties among them.
    standard = Warped(Matern(3.5, np.full(dim, LENGTHSCALE * dim)), np.zeros(dim), np.ones(dim))
    shares = np.round((default.warp(candidates) - first) / (last - first), 10)
    basis = to_host(pivoted(standard, values_at(standard.unwarp(shares))))
    carried = basis.carried(
        default, lambda points: default.unwarp(first + (last - first) * standard.warp(points))
    )
    return carried, default_kernel_text(default.kernel.lengthscale)


def _rows(sample: Sample, basis: Basis, y: np.ndarray) -> tuple[Rows, Basis]:
    block = Block(values_at(sample.x), y, sample.weight, sample.controls, sample.counts)
    if (effects := sample.effects) is not None:
        sums = np.zeros(())
        for start in range(0, len(y), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            part = Block(block.obs[rows], controls=None if sample.controls is None else sample.controls[rows])
            sums = sums + effects.sums(np.asarray(basis.before_effects(part)), rows)
        basis = replace(basis, effects=effects_table(effects.solve(sums)))
        block = block._replace(y=effects.removed(y[:, None])[:, 0], levels=effects.levels)
    return Streamed(lambda: [block], len(y), _CHUNK), basis


def _scores(sample: Sample, rows: Rows, scorer: FitScorer, *, printed: bool) -> Scores:
    """Two ways of clustering add their covariances, which errs on the safe side."""
    each = [
        to_host(own.scores(scorer, rows)) for own in sample.dependence.of_scores(rows.size, printed=printed)
    ]
    scores = min(each, key=lambda own: own.n_units)
    restored = 1.0 if sample.clusters is not None else sample.size / (sample.size - sample.absorbed_df)
    units = scores.units if sample.counts is None or sample.clusters is not None else None  # a row is many
    covariance = restored * np.sum([own.covariance for own in each], 0)
    return scores._replace(covariance=covariance, units=units, of_fit=True)


def _with_terms_as_controls(sample: Sample) -> Sample:
    if sample.bends is None or sample.controls is None:
        return sample
    controls = [
        Numeric("a smooth term", own)
        for own in (*sample.controls.T, *sample.bends.products, *sample.bends.columns())
    ]
    regressors = [Numeric(*own) for own in zip(sample.names, sample.x.T, strict=True)]
    lines = independent_controls(controls, regressors, sample.mass, sample.effects, Notes())
    return sample._replace(controls=lines.values, bends=None)


def fit_rows(sample: Sample, given: FitChoices, edf: float, *, printed: bool) -> RowFit:
    """Unless λ is given, the fit gets `edf` degrees of freedom beside those of the controls."""
    sample = _with_terms_as_controls(sample)
    mean, (basis, kernel) = float(np.average(sample.y, weights=sample.mass)), _basis(sample, given)
    rows, basis = _rows(sample, basis, sample.y - mean)
    moments, lam = to_host(moments_of(rows, basis)), given.lam
    if lam is None:
        lams = default_lams(basis, moments, False)
        reach = decompose(basis, moments, False).edf(lams) - basis.n_controls
        lam = float(np.exp(np.nan_to_num(np.interp(-min(edf, 0.95 * reach[0]), -reach, np.log(lams)))))
    model = fit_moments(moments, basis, lam)
    scores = _scores(sample, rows, FitScorer(model, float(not printed)), printed=printed)
    return RowFit(replace(model, basis=replace(basis, effects=None)), scores, mean, kernel)
