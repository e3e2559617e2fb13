"""The mean-variance and least-squares estimators, over one shared solve."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh

from kshape import _checks as checks
from kshape._checks import MultiIndex, Order
from kshape._errors import Status
from kshape._features import Basis, build_basis
from kshape._functionals import Observations, evaluations
from kshape._limits import MAX_RANK, MAX_TREND_DEGREE, checked_count
from kshape._mesh import flat_mesh
from kshape._moments import Moments, Pass, full_pass
from kshape._pytree import pytree, static
from kshape._rows import Block, InMemory, Rows, sample_rows, sharded, streamed
from kshape.kernels import _as_kernel

Source = Callable[[], Iterable[Any]]
TOLERANCE = 1e-12
_COLLINEAR = 1e-12
_MAX_DENSE_POINTS = 50_000


@pytree
class Fit:
    """A fitted function. Evaluate it with `predict`.

    Attributes:
        lam: the penalty λ.
        n_obs: the number of observations.
        edf: effective degrees of freedom, the trace of (A + λI)⁻¹A.
        rkhs_norm: the norm of the penalised part of the function.
        rank: how many pivots were used.
        residual: the share of the kernel's variance on the data that the pivots miss.
        rank_sufficient: whether `residual` is within the tolerance. If not, a higher rank changes the fit.
        control_coef: the coefficients of the linear controls.
        status: a `Status` code. Under a trace, a failure sets it and makes every estimate NaN.
    """

    lam: jax.Array
    n_obs: jax.Array
    edf: jax.Array
    rkhs_norm: jax.Array
    rank: jax.Array
    residual: jax.Array
    rank_sufficient: jax.Array
    control_coef: jax.Array
    status: jax.Array
    _coef: jax.Array
    _root: jax.Array  # R, with RR' = (A + λI)⁻¹
    _basis: Basis
    _moments: Moments
    _rows: Rows | None
    _centred: bool = static()  # true for the mean-variance objective

    def __repr__(self) -> str:
        shown = (field.name for field in dataclasses.fields(self) if not field.name.startswith("_"))
        return f"Fit({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"

    @property
    def _model(self) -> "Fit":
        """The fit without its data, so that what is compiled for it serves every N."""
        return dataclasses.replace(self, _rows=None)


def penalty_and_floor(basis: Basis, curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The penalty matrix, and a unit ridge that zeroes the trend terms that no observation sees."""
    unseen = (jnp.diag(curvature) == 0) & (basis.penalised == 0)
    return jnp.diag(basis.penalised), jnp.diag(unseen.astype(float))


def solve(basis: Basis, moments: Moments, centred: bool, lam: Any) -> tuple[jax.Array, jax.Array]:
    """The coefficients (A + λI)⁻¹b, and the root of the inverse."""
    curvature, target = moments.quadratic(centred)
    penalty, floor = penalty_and_floor(basis, curvature)
    factor = jnp.linalg.cholesky(curvature + lam * penalty + floor)
    root = solve_triangular(factor, jnp.eye(basis.size), lower=True).T
    return root @ (target @ root), root


def _identified(basis: Basis, curvature: jax.Array) -> jax.Array:
    m = len(basis.centres)
    if m == basis.size:
        return jnp.array(True)
    free = jax.lax.stop_gradient(curvature + penalty_and_floor(basis, curvature)[1])[m:, m:]
    scale = jax.lax.rsqrt(jnp.diag(free))
    return jnp.linalg.eigvalsh(free * jnp.outer(scale, scale))[0] > _COLLINEAR


@partial(jax.jit, static_argnums=2)
def _solved(
    basis: Basis, moments: Moments, centred: bool, lam: Any, status: Any, residual: Any, enough: Any
) -> Fit:
    coef, root = solve(basis, moments, centred, lam)
    curvature, _ = moments.quadratic(centred)
    status = checks.first_failure(
        (status == Status.OK, status),
        ((lam > 0) & jnp.isfinite(lam), Status.INVALID_INPUT),
        (_identified(basis, curvature) & jnp.isfinite(coef).all(), Status.SINGULAR_FIT),
    )
    coef, root = (checks.nan_unless(status == Status.OK, part) for part in (coef, root))
    return Fit(
        lam=lam,
        n_obs=jnp.round(moments.n_obs).astype(int),
        edf=jnp.sum(root * (curvature @ root)),
        rkhs_norm=jnp.linalg.norm(coef[: len(basis.centres)]),
        rank=basis.rank,
        residual=residual,
        rank_sufficient=enough,
        control_coef=coef[basis.size - basis.n_controls :],
        status=status,
        _coef=coef,
        _root=root,
        _basis=basis,
        _moments=moments,
        _rows=None,
        _centred=centred,
    )


@jax.jit
def _diagnose(basis: Basis, summary: Pass, tol: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    missed, whole = jax.lax.stop_gradient(summary.unexplained).T
    residual = jnp.max(jnp.maximum(missed, 0) / jnp.where(whole > 0, whole, 1.0))
    status = checks.first_failure(
        ((summary.invalid == 0) & (summary.signal > 0), Status.INVALID_INPUT),
        (basis.valid & jnp.isfinite(summary.moments.second).all(), Status.INVALID_KERNEL),
    )
    return status, residual, residual <= tol


def fit_rows(rows: Rows, basis: Basis, n_terms: int, centred: bool, lam: Any, tol: Any = TOLERANCE) -> Fit:
    summary = full_pass(rows, basis, n_terms)
    fit = _solved(basis, summary.moments, centred, lam, *_diagnose(basis, summary, tol))
    checks.raise_on_failure(fit.status)
    return dataclasses.replace(fit, _rows=rows)


def refit(fit: Fit, lam: Any) -> Fit:
    """The same fit at another λ, from its stored moments: no pass over the data."""
    lam = checks.scalar("lam", lam)
    new = _solved(fit._basis, fit._moments, fit._centred, lam, fit.status, fit.residual, fit.rank_sufficient)
    checks.raise_on_failure(new.status)
    return dataclasses.replace(new, _rows=fit._rows)


def _checked_block(obs: Any, y: Any = None, weight: Any = None, controls: Any = None) -> Block:
    if not isinstance(obs, Observations):
        raise TypeError(f"obs must come from kshape.functional(x, weights), got {type(obs).__name__}")

    def per_row(name: str, value: Any, max_ndim: int) -> Any:
        if value is None:
            return None
        array = checks.finite_array(name, value)
        if not 1 <= array.ndim <= max_ndim or len(array) != len(obs):
            raise ValueError(f"{name} has shape {array.shape}, which does not match {len(obs)} observations")
        return array if max_ndim == 1 else array.reshape(len(obs), -1)

    weight = per_row("sample_weight", weight, 1)
    if weight is not None and checks.is_concrete(weight) and weight.min() < 0:
        raise ValueError("sample_weight must not be negative")
    obs = jax.tree.map(np.asarray, obs) if checks.is_concrete(obs) else obs
    return Block(obs, per_row("y", y, 1), weight, per_row("controls", controls, 2))


def _fit(
    kernel: Any,
    data: Block | Source,
    centred: bool,
    lam: Any,
    rank: int | None,
    tol: Any,
    trend: Any,
    mesh: Any,
) -> Fit:
    kernel, lam, tol = _as_kernel(kernel), checks.scalar("lam", lam), checks.scalar("tol", tol, high=1.0)
    rank = None if rank is None else checked_count("rank", rank, 1, MAX_RANK)
    trend = None if trend is None else checked_count("trend", trend, 0, MAX_TREND_DEGREE)
    mesh = flat_mesh(mesh)
    rows: Rows
    if rank is None and (mesh is not None or callable(data)):
        raise ValueError("the dense path (rank=None) needs all rows on one device: give a rank, such as 100")
    if callable(data):
        if mesh is not None:
            raise ValueError(
                "a source of chunks cannot be combined with mesh=: give each process its own rows"
            )
        (rows, sample), n_controls = streamed(data), 0
    else:
        size, n_controls = len(data.obs), 0 if data.controls is None else data.controls.shape[1]
        if rank is None and (size > MAX_RANK or size * data.obs._points_per_row > _MAX_DENSE_POINTS):
            raise ValueError(
                f"the dense path (rank=None) is limited to {MAX_RANK:,} observations on "
                f"{_MAX_DENSE_POINTS:,} points, and these are {size:,} on "
                f"{size * data.obs._points_per_row:,}: give a rank, such as rank=100, for the low-rank path"
            )
        if mesh is not None:
            rows, sample = sharded(data, mesh)
        else:
            rows, sample = InMemory(data, size), data.obs if rank is None else sample_rows(data.obs)
    basis = build_basis(kernel, sample, rank=rank, tol=tol, trend=trend, n_controls=n_controls)
    fit = fit_rows(rows, basis, len(sample.terms), centred, lam, tol)
    if rank is None:  # exact for whole observations, which the check on single points cannot see
        return dataclasses.replace(fit, residual=jnp.zeros(()), rank_sufficient=jnp.array(True))
    return fit


def fit_mean_variance(
    kernel: Any,
    obs: Observations | Source,
    *,
    lam: Any,
    rank: int | None = 100,
    tol: Any = TOLERANCE,
    trend: int | None = None,
    mesh: Mesh | None = None,
) -> Fit:
    """Minimise −mean R + ½ var R + ½λ‖h‖², where R_i is the i-th observation applied to h.

    Args:
        obs: from `functional`; or a source, a function that yields such chunks anew on every call.
        rank: a static bound on the number of pivots, or None for the exact dense solve.
        tol: pivoting stops when no relative residual exceeds it.
        trend: the degree of a polynomial added to h without penalty.
        mesh: devices over which to split the rows. With several processes, each passes its own rows.
    """
    data = (lambda: map(_checked_block, obs())) if callable(obs) else _checked_block(obs)
    return _fit(kernel, data, True, lam, rank, tol, trend, mesh)


def fit_least_squares(
    kernel: Any,
    obs: Observations | Source,
    y: Any = None,
    *,
    lam: Any,
    rank: int | None = 100,
    tol: Any = TOLERANCE,
    trend: int | None = None,
    sample_weight: Any = None,
    controls: Any = None,
    mesh: Mesh | None = None,
) -> Fit:
    """Minimise ½ mean (y_i − R_i)² + ½λ‖h‖². See `fit_mean_variance` for the shared arguments.

    Args:
        obs: from `functional`; or a source that yields `(obs, y)` or `(obs, y, sample_weight)`.
        sample_weight: (N,) weights of the mean. Their scale does not matter.
        controls: (N, q) regressors that enter linearly and without penalty.

    >>> import kshape as ks
    >>> x = np.linspace(-1, 1, 200)
    >>> fit = ks.fit_least_squares(ks.kernels.Gaussian(0.5), ks.functional(x), x**2, lam=1e-9)
    >>> round(float(ks.predict(fit, [0.25], order=1)[0]), 2)
    0.5
    """
    if not callable(obs):
        if y is None:
            raise ValueError("fit_least_squares needs y")
        return _fit(
            kernel, _checked_block(obs, y, sample_weight, controls), False, lam, rank, tol, trend, mesh
        )
    if not (y is None and sample_weight is None and controls is None):
        raise ValueError(
            "with a source, y and sample_weight come in its chunks, and controls are not supported"
        )

    def read() -> Iterable[Block]:
        for chunk in obs():
            if not isinstance(chunk, tuple | list) or len(chunk) not in (2, 3) or chunk[1] is None:
                raise ValueError("a least-squares source must yield (obs, y) or (obs, y, sample_weight)")
            yield _checked_block(*chunk)

    return _fit(kernel, read, False, lam, rank, tol, trend, mesh)


@partial(jax.jit, static_argnums=2)
def on_grid(model: Fit, grid: jax.Array, order: MultiIndex) -> tuple[jax.Array, jax.Array]:
    """θ̂ on the grid, and the (n, m) loadings that map whitened scores to its error."""
    features = checks.nan_unless(jnp.isfinite(grid).all(), model._basis.features(evaluations(grid, order)))
    return features @ model._coef, features @ model._root


@partial(jax.jit, static_argnums=2)
def _predict(model: Fit, grid: jax.Array, order: MultiIndex) -> jax.Array:
    def at(point: jax.Array) -> jax.Array:
        value = model._basis.mapped(model._coef, evaluations(point[None], order))[0]
        return checks.nan_unless(jnp.isfinite(point).all(), value)

    return jax.lax.map(at, grid, batch_size=4096)


def predict(fit: Fit, grid: Any, *, order: Order = 0) -> jax.Array:
    """θ̂, the derivative `order` of the fitted function on `grid`, which is (n,) or (n, d)."""
    dim = fit._basis.dim
    values = _predict(fit._model, checks.as_points("grid", grid, dim), checks.multi_index(order, dim))
    if checks.is_concrete(values) and not np.isfinite(values).all():
        checks.raise_on_failure(fit.status)
        checks.raise_on_failure(Status.INVALID_KERNEL)
    return values
