"""The kernel fit of a regression study, with every choice made from the data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kshape._checks import MultiIndex
from kshape._errors import TuningWarning
from kshape._estimators import TOLERANCE, Fit, fit_rows, refit
from kshape._features import Basis, build_basis
from kshape._functionals import Observations, Term
from kshape._limits import MAX_RANK, checked_count
from kshape._moments import moments_by_fold
from kshape._pytree import pytree
from kshape._rows import Block, Streamed
from kshape._spectrum import decompose, default_lams, held_out_losses
from kshape.kernels import Kernel, Matern, _as_kernel
from kshape.studies._contrasts import tail_weights
from kshape.studies._inputs import Notes

LARGE_SAMPLE = 20_000
_FINE_BINS = 1024
_CANDIDATES = 512
_FOLDS = 5
_TUNING_DAMPING = 4
# Bands need less bias than prediction does, so λ is this much below the best for prediction.
_UNDERSMOOTHING = 5.0


@pytree
class _Warped(Kernel):
    """A kernel in asinh((x − centre)/scale): nearly linear in the bulk of x, and logarithmic in tails."""

    kernel: Kernel
    centre: Any
    scale: Any

    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.kernel._pair(*(jnp.arcsinh((point - self.centre) / self.scale) for point in (x, y)))

    def _check_order(self, order: MultiIndex) -> None:
        self.kernel._check_order(order)


class Smoother(NamedTuple):
    fit: Fit
    cell_of_row: np.ndarray  # for the rows that the fit holds, which may be merged ones
    choices: dict[str, Any]


def describe_kernel(kernel: Any) -> str:
    return repr(kernel) if isinstance(kernel, Kernel) else getattr(kernel, "__name__", type(kernel).__name__)


def values_at(x: np.ndarray) -> Observations:
    return Observations((Term(x[:, None, :], np.broadcast_to(1.0, (len(x), 1)), (0,) * x.shape[1]),))


def _merged_rows(
    x: np.ndarray, y: np.ndarray, cell: np.ndarray, cuts: np.ndarray
) -> tuple[Block, np.ndarray]:
    """Rows that are all but equal in x, as two rows each that keep their count, mean and variance of y.

    The fit and its covariance depend on y through those three alone, and the test's cells are not split.
    """
    warped = np.arcsinh((x - cuts[0]) / cuts[1])
    fine = ((warped - warped.min()) * (_FINE_BINS / np.ptp(warped))).astype(int)
    # The cell rises with x inside the tested range, so the sum differs wherever either part does.
    group = fine + np.where(cell >= 0, cell + 1, (x > x[cell.argmax()]) * (cell.max() + 2))
    count = np.bincount(group)
    size = np.maximum(count, 1)
    centre, mean = cuts[0] + np.bincount(group, x - cuts[0]) / size, np.bincount(group, y) / size
    deviation = np.sqrt(np.bincount(group, (y - mean[group]) ** 2) / size)
    cells = np.empty(len(count), int)
    cells[group] = cell
    used = np.tile(np.flatnonzero(count), 2)
    side = np.repeat([1.0, -1.0], len(used) // 2)
    return Block(
        values_at(centre[used, None]), mean[used] + side * deviation[used], repeats=count[used] / 2
    ), cells[used]


def _default_kernel(ordered: np.ndarray) -> _Warped:
    low, centre, high = np.quantile(ordered, [0.1, 0.5, 0.9], axis=0)
    scale = np.where(high > low, high - low, np.ptp(ordered, axis=0)) / 2
    span = np.ptp(np.arcsinh((ordered[[0, -1]] - centre) / scale), axis=0)
    return _Warped(Matern(3.5, 0.35 * len(scale) * span), centre, scale)


@jax.jit
def _path(model: Fit) -> tuple[jax.Array, jax.Array, jax.Array]:
    lams, spectrum = (
        default_lams(model._basis, model._moments, False),
        decompose(model._basis, model._moments, False),
    )
    return lams, spectrum.edf(lams), jax.vmap(partial(model._moments.loss, False))(spectrum.coefs(lams))


def _tuned_lam(fit: Fit, folds: np.ndarray | None, most_edf: float, notes: Notes) -> tuple[float, str]:
    lams, edf, training = jax.device_get(_path(fit._model))
    size, basis = int(fit.n_obs), fit._basis
    losses, rule = (
        training.clip(min=0) / (1 - edf.clip(max=size - 0.5) / size) ** 2,
        "generalised cross-validation",
    )
    if folds is not None:
        assert fit._rows is not None
        held_out = np.asarray(
            held_out_losses(basis, moments_by_fold(fit._rows, basis, folds, _FOLDS), False, False, lams)
        )
        if np.isfinite(held_out).all():  # a control may be constant in a training fold
            losses, rule = held_out, "grouped cross-validation"
    own_edf = edf - basis.n_controls
    allowed = own_edf <= max(most_edf, own_edf[-1])
    # Losses within rounding of the best are ties, and the smoothest of them wins.
    tied = losses <= losses[allowed].min() + 1e-12 * float(fit._moments.y_squared) / size
    best = np.flatnonzero(allowed & tied)[-1]
    if best == 0:
        notes.warn(
            "λ is at the low edge of its range: the curve has finer detail than the bands can follow.",
            TuningWarning,
        )
    least_edf = min((2 + 1.5 * size**0.2) * basis.dim, 0.95 * own_edf[0])
    lam = min(lams[best] / _UNDERSMOOTHING, np.exp(np.interp(-least_edf, -own_edf, np.log(lams))))
    return float(max(lam, lams[allowed][0])), f"{rule}, then undersmoothed"


def _fit_block(block: Block, basis: Basis) -> Fit:
    rows = Streamed(lambda: [block], len(block.y), 1024 if len(block.y) <= LARGE_SAMPLE else 4096)
    return fit_rows(rows, basis, 1, False, np.array(1.0))


def _in_the_bulk(fit: Fit, block: Block, ordered: np.ndarray) -> Fit:
    """The fit to tune on. Far-out rows count less, or λ would be whatever interpolates their noise."""
    deciles = np.quantile(ordered, [0.1, 0.5, 0.9], axis=0)
    if len(block.y) > LARGE_SAMPLE or tail_weights(ordered, *deciles).min() == 1:
        return fit
    damping = tail_weights(block.obs.terms[0].points[:, 0], *deciles).prod(1) ** _TUNING_DAMPING
    repeats = np.maximum(damping, 1e-4) * (1.0 if block.repeats is None else block.repeats)
    return _fit_block(block._replace(repeats=repeats), fit._basis)


def fit_smoother(
    block: Block,
    cell: np.ndarray,
    clusters: Any,
    hac: bool,
    kernel: Any,
    lam: Any,
    rank: int | None,
    notes: Notes,
) -> Smoother:
    x = block.obs.terms[0].points[:, 0]
    size, dim = x.shape
    ordered = np.sort(x, axis=0)
    distinct = 1 + np.count_nonzero(np.diff(ordered, axis=0), axis=0)
    steps = np.linspace(0, size - 1, _CANDIDATES).round().astype(int)
    default = _default_kernel(ordered[steps])
    if dim == 1:
        low, high = np.arcsinh((ordered[[0, -1]] - default.centre) / default.scale)
        even = np.sinh(np.linspace(low, high, _CANDIDATES))
        candidates = default.centre + default.scale * even if distinct[0] > 40 else ordered[steps]
    else:
        candidates = x[np.lexsort(x.T)[steps]]
    rank = (
        (40 if dim == 1 else 100)
        if rank is None
        else checked_count("rank", rank, 1, min(MAX_RANK, _CANDIDATES))
    )
    trend = 2 if dim == 1 and distinct[0] > 2 else 1
    n_controls = 0 if block.controls is None else block.controls.shape[1]
    used = default if kernel is None else _as_kernel(kernel)
    basis = build_basis(
        used, values_at(candidates), rank=rank, tol=TOLERANCE, trend=trend, n_controls=n_controls
    )

    choices: dict[str, Any] = {}
    independent = clusters is None and not hac
    if (
        size > LARGE_SAMPLE
        and independent
        and dim == 1
        and block.weight is None
        and not n_controls
        and kernel is None
    ):
        block, cell = _merged_rows(x[:, 0], block.y, cell, np.concatenate([default.centre, default.scale]))
        choices["merged"] = f"rows at nearly equal x, into {len(cell) // 2:,} groups, for the fit only"
    fit = _fit_block(block, basis)
    rule = "given"
    if lam is None:
        folds, units = None, size
        if hac:
            folds = np.arange(size) * 4 * _FOLDS // size % _FOLDS
        elif clusters is not None and clusters.max() >= _FOLDS - 1:
            folds = clusters % _FOLDS
        if clusters is not None and distinct.min() <= clusters.max() + 1:
            units = int(clusters.max()) + 1  # x may not vary within clusters
        lam, rule = _tuned_lam(_in_the_bulk(fit, block, ordered[steps]), folds, units / 3, notes)
    fit = refit(fit, lam)
    if kernel is None:
        scales = ", ".join(f"{value:.3g}" for value in default.kernel.lengthscale)  # type: ignore[attr-defined]
        label = f"Matérn 7/2 in asinh of standardised x, lengthscale {scales}"
    else:
        label = describe_kernel(kernel)
    choices = {
        "kernel": label,
        "trend": trend,
        "rank": int(fit.rank),
        "lam": float(lam),
        "tuning": rule,
        "edf": float(fit.edf),
        **choices,
    }
    return Smoother(fit, cell, choices)
