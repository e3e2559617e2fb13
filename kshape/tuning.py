"""Choosing λ and lengthscales. Each function takes a fit, at any λ, and reuses its features and its data.

The best λ for prediction smooths too much for a test of the true function's shape: see `shape_test`.
"""

import dataclasses
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kshape import _checks as checks
from kshape._checks import Order
from kshape._errors import ConvergenceWarning, TuningWarning
from kshape._estimators import Fit, fit_least_squares, fit_mean_variance, refit, solve
from kshape._functionals import Observations, evaluations
from kshape._limits import checked_count
from kshape._moments import Moments, moments_by_fold
from kshape._scores import cluster_codes
from kshape._spectrum import decompose, default_lams, held_out_losses, held_out_pairs
from kshape.kernels import Kernel, _as_kernel, _Scaled

__all__ = ["cross_validate", "cv_loss", "lam_for_edf", "lambda_path", "optimize", "refit"]

_LOG_RANGE = {"lam": np.log(1e6), "lengthscale": np.log(30.0)}


class CrossValidation(NamedTuple):
    lam: jax.Array
    fit: Fit  # at `lam`
    lams: jax.Array
    losses: jax.Array
    at_edge: jax.Array


class Path(NamedTuple):
    lams: jax.Array
    edf: jax.Array
    values: jax.Array  # (λ, grid)


class Optimum(NamedTuple):
    lam: jax.Array
    kernel: Kernel
    fit: Fit
    losses: jax.Array  # at each step
    at_edge: bool


def _fold_labels(size: int, folds: int, groups: Any, forward: bool, seed: int) -> np.ndarray:
    if not checks.is_concrete(groups):
        raise ValueError("groups must be concrete: close over them under jit")
    codes = np.arange(size) if groups is None else cluster_codes("groups", groups, size)
    count = int(codes.max()) + 1
    folds = checked_count("folds", folds, 2)
    if folds > count:
        raise ValueError(
            f"{folds} folds need as many {'rows' if groups is None else 'groups'}, but there are {count}"
        )
    place = np.arange(count) if forward else np.random.default_rng(seed).permutation(count)
    return (place * folds // count)[codes]


def _by_fold(fit: Fit, folds: int, groups: Any, forward: bool, seed: int) -> Moments:
    checks.require_float64()
    assert fit._rows is not None
    return moments_by_fold(
        fit._rows, fit._basis, _fold_labels(fit._rows.size, folds, groups, forward, seed), folds
    )


def _checked_lams(fit: Fit, lams: Any) -> Any:
    if lams is None:
        return default_lams(fit._basis, fit._moments, fit._centred)
    lams = checks.finite_array("lams", lams)
    if lams.ndim != 1 or not lams.size or (checks.is_concrete(lams) and lams.min() <= 0):
        raise ValueError("lams must be a non-empty vector of positive numbers")
    return checks.nan_unless(lams > 0, lams)


def cross_validate(
    fit: Fit, *, lams: Any = None, folds: int = 5, groups: Any = None, forward: bool = False, seed: int = 0
) -> CrossValidation:
    """The λ with the lowest held-out loss under the fit's own objective, in one pass over the data.

    Args:
        lams: candidates; by default 53, over 13 orders of magnitude suited to the kernel's scale.
        groups: (N,) labels; rows with the same label stay in the same fold.
        forward: rows (or sorted groups) are in time order, and each block is predicted from those before it.
        seed: of the assignment to folds.

    Returns `lam`, the `fit` at it, `lams`, `losses`, and `at_edge`, which also gives a `TuningWarning`.
    """
    lams = _checked_lams(fit, lams)
    losses = held_out_losses(
        fit._basis, _by_fold(fit, folds, groups, forward, seed), fit._centred, forward, lams
    )
    usable = jnp.isfinite(losses).all()
    if checks.is_concrete(usable) and not usable:
        raise ValueError("a training fold is singular: use fewer folds, a lower trend or fewer controls")
    lam = checks.nan_unless(usable, lams[jnp.argmin(losses)])
    at_edge = (lam == lams.min()) | (lam == lams.max())
    if checks.is_concrete(at_edge) and at_edge:
        advice = "the data show little for the kernel to fit" if lam == lams.max() else "try smaller values"
        warnings.warn(
            f"lam = {lam:.3g} is at the edge of the range searched: {advice}", TuningWarning, stacklevel=2
        )
    return CrossValidation(lam, refit(fit, lam), lams, losses, at_edge)


def cv_loss(
    fit: Fit, *, folds: int = 5, groups: Any = None, forward: bool = False, seed: int = 0
) -> jax.Array:
    """The held-out loss at the fit's λ. It is differentiable in whatever the fit was made from."""
    loss = _loss_at(fit._model, _by_fold(fit, folds, groups, forward, seed), forward)
    if checks.is_concrete(loss) and not np.isfinite(loss):
        raise ValueError("a training fold is singular: use fewer folds, a lower trend or a larger lam")
    return loss


@partial(jax.jit, static_argnums=2)
def _loss_at(model: Fit, by_fold: Moments, forward: bool) -> jax.Array:
    def one_split(train: Moments, test: Moments) -> jax.Array:
        return test.loss(model._centred, solve(model._basis, train, model._centred, model.lam)[0])

    train, test = held_out_pairs(by_fold, forward)
    return checks.nan_unless(
        model.status == 0, test.weight @ jax.vmap(one_split)(train, test) / test.weight.sum()
    )


def lambda_path(fit: Fit, grid: Any, *, lams: Any = None, order: Order = 0) -> Path:
    """`lams`, the `edf` at each, and the `values` of a derivative on `grid`, from one decomposition."""
    basis, lams = fit._basis, _checked_lams(fit, lams)
    grid, index = checks.as_points("grid", grid, basis.dim), checks.multi_index(order, basis.dim)
    spectrum = decompose(basis, fit._moments, fit._centred)
    values = basis.mapped(spectrum.coefs(lams).T, evaluations(grid, index)).T
    return Path(lams, *(checks.nan_unless(fit.status == 0, part) for part in (spectrum.edf(lams), values)))


@jax.jit
def _lam_for_edf(model: Fit, edf: Any) -> tuple[jax.Array, jax.Array]:
    spectrum = jax.lax.stop_gradient(
        decompose(*jax.lax.stop_gradient((model._basis, model._moments)), model._centred)
    )
    ends = jnp.log(spectrum.reference * np.array([1e-8, 1e10]))

    def halve(_: Any, bounds: jax.Array) -> jax.Array:
        middle = bounds.mean(keepdims=True)
        return jnp.where((spectrum.edf(jnp.exp(middle)) > edf) == np.array([True, False]), middle, bounds)

    lam, reach = jnp.exp(jax.lax.fori_loop(0, 50, halve, ends)[:1]), spectrum.edf(jnp.exp(ends))
    # One Newton step changes nothing, but carries the gradient of the solution.
    slope = jax.jvp(spectrum.edf, (lam,), (jnp.ones(1),))[1][0]
    miss = refit(model, lam[0]).edf - edf
    lam = lam[0] - (miss - jax.lax.stop_gradient(miss)) / slope
    return checks.nan_unless((edf < reach[0]) & (edf > reach[1]), lam), reach


def lam_for_edf(fit: Fit, edf: Any) -> jax.Array:
    """The λ at which the fit has `edf` effective degrees of freedom."""
    lam, reach = _lam_for_edf(fit._model, checks.scalar("edf", edf))
    if checks.is_concrete(lam) and np.isnan(lam):
        raise ValueError(
            f"edf = {edf} is out of reach: this fit spans {reach[1]:.2f} to {reach[0]:.2f}. "
            "A shorter lengthscale or a higher rank raises the top"
        )
    return lam


def _rescaled(kernel: Any, log_factors: Any) -> Any:
    """`kernel` with every lengthscale multiplied, taking the factors from an iterator."""
    if isinstance(kernel, _Scaled):
        return dataclasses.replace(kernel, lengthscale=kernel.lengthscale * jnp.exp(next(log_factors)))  # type: ignore[type-var]
    parts = {
        name: _rescaled(part, log_factors) for name, part in vars(kernel).items() if isinstance(part, Kernel)
    }
    return dataclasses.replace(kernel, **parts)


def optimize(
    kernel: Any,
    obs: Observations,
    y: Any = None,
    *,
    lam: float = 1e-3,
    steps: int = 100,
    optimizer: Any = None,
    folds: int = 5,
    groups: Any = None,
    forward: bool = False,
    seed: int = 0,
    **fit_options: Any,
) -> Optimum:
    """Descend `cv_loss` in log λ and in the log of each built-in kernel's lengthscales, with optax.

    The objective is least squares if `y` is given, and mean-variance if not. λ stays within a factor of a
    million of its start and each lengthscale within 30; ending on such a limit gives a `TuningWarning`.

    Returns the best `lam` and `kernel` seen, the `fit` at them, the `losses` by step, and `at_edge`.
    """
    import optax

    kernel, steps = _as_kernel(kernel), checked_count("steps", steps, 1)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.3, steps, 0.05), b2=0.9, eps=1e-30)
    scaled = jax.tree.leaves(kernel, is_leaf=lambda node: isinstance(node, _Scaled))
    start = {
        "lam": 0.0,
        "lengthscale": [np.zeros(np.shape(k.lengthscale)) for k in scaled if isinstance(k, _Scaled)],
    }

    def fit_at(shift: dict[str, Any]) -> Fit:
        moved, options = (
            _rescaled(kernel, iter(shift["lengthscale"])),
            {**fit_options, "lam": lam * jnp.exp(shift["lam"])},
        )
        return (
            fit_mean_variance(moved, obs, **options)
            if y is None
            else fit_least_squares(moved, obs, y, **options)
        )

    def loss(shift: dict[str, Any]) -> jax.Array:
        return cv_loss(fit_at(shift), folds=folds, groups=groups, forward=forward, seed=seed)

    def step(state: tuple[Any, Any], _: None) -> tuple[Any, Any]:
        shift, memory = state
        value, gradient = jax.value_and_grad(loss)(shift)
        updates, memory = optimizer.update(gradient, memory, shift)
        moved = optax.apply_updates(shift, updates)
        moved = {
            name: jax.tree.map(partial(jnp.clip, min=-top, max=top), moved[name])
            for name, top in _LOG_RANGE.items()
        }
        return (moved, memory), (value, shift)

    loss(start)  # outside the trace, so that bad input raises
    start = jax.tree.map(np.float64, start)
    losses, shifts = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)[1]
    if not np.isfinite(losses).all():
        warnings.warn(
            "the loss stopped being finite: the best earlier step is returned",
            ConvergenceWarning,
            stacklevel=2,
        )
    best = jax.tree.map(lambda history: history[np.nanargmin(losses)], shifts)
    edges = [
        name
        for name, top in _LOG_RANGE.items()
        if any(np.abs(s).max() >= top for s in jax.tree.leaves(best[name]))
    ]
    if edges:
        warnings.warn(
            f"{' and '.join(edges)} ended at the edge of the range searched", TuningWarning, stacklevel=2
        )
    fit = fit_at(best)
    return Optimum(fit.lam, fit._basis.kernel, fit, losses, bool(edges))
