"""One pass over the rows gives the moments from which either objective is solved, at any λ."""

import operator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, Scalar, array_module, is_concrete
from kshape._base.compiling import program
from kshape._fitting.features import Basis
from kshape._fitting.rows import Block, Rows

_MANY_ROWS = 100_000
_MOST_MAGNIFICATION = 1e6
_MEASURED_STEP = 17  # where rows are not whitened, what the pivots miss is measured on one in so many


class Quadratic(NamedTuple):
    """A and b of the loss ½ h'Ah − b'h."""

    curvature: Float[Array, "m m"]
    target: Float[Array, " m"]


class Moments(NamedTuple):
    """Weighted sums over rows, of the features ψ and the response y."""

    n_obs: Float[Array, ""]
    weight: Float[Array, ""]  # Σ w
    second: Float[Array, "m m"]  # Σ w ψψ'
    target: Float[Array, " m"]  # Σ w ψ y; the mean-variance objective has y = 1
    y_squared: Float[Array, ""]  # Σ w y²

    def quadratic(self, centred: bool) -> Quadratic:
        """`centred` gives the mean-variance objective."""
        mean = self.target / self.weight
        return Quadratic(self.second / self.weight - centred * mean[:, None] * mean[None, :], mean)

    def loss(self, centred: bool, coef: Float[Array, "... m"]) -> Array:
        """The unpenalised objective at `coef`."""
        curvature, target = self.quadratic(centred)
        constant = 0.0 if centred else 0.5 * self.y_squared / self.weight
        return 0.5 * (coef @ curvature * coef).sum(-1) - coef @ target + constant


class Constant(NamedTuple):
    """Sums with a, the observations of the function 1."""

    with_features: Float[Array, " m"]  # Σ w a ψ
    with_y: Scalar  # Σ w a y
    squared: Float[Array, ""]  # Σ w a²


class Pass(NamedTuple):
    moments: Moments
    unexplained: Float[Array, "terms 2"]  # see Basis.unexplained
    invalid: Scalar  # how many chunks held a non-finite value or a negative weight
    signal: Scalar  # Σ |functional weights|
    constant: Constant


def row_weights(block: Block) -> Float[Array, " rows"]:
    return block.counts if block.weight is None else block.counts * block.weight


def _counted(block: Block, columns: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
    """Both sides of a sum take the root of each row's count, so that Σ ψψ' needs one copy of the features."""
    return columns * array_module(block.counts).sqrt(block.counts)[:, None]


def _weighted_products(block: Block, left: Array, right: Array) -> Float[Array, "left right"]:
    """The weighted products of two sets of `_counted` columns.

    Weights stay whole, since a root has no gradient at zero.
    """
    return (left if block.weight is None else left * block.weight[:, None]).T @ right


def _sum_with_features(block: Block, values: Float[Array, " rows"], counted: Array) -> Float[Array, " m"]:
    return _weighted_products(block, _counted(block, values[:, None]), counted)[0]


def _block_moments(block: Block, features: Array) -> Moments:
    weight, counted = row_weights(block), _counted(block, features)
    y = array_module(weight).ones_like(weight) if block.y is None else block.y
    second, target = _weighted_products(block, counted, counted), _sum_with_features(block, y, counted)
    return Moments(block.counts.sum(), weight.sum(), second, target, weight @ y**2)


def _zeros(size: int, lead: tuple[int, ...] = ()) -> Moments:
    return Moments(*(np.zeros(lead + shape) for shape in ((), (), (size, size), (size,), ())))


def _pass_step(whitened: bool, basis: Basis, total: Pass, block: Block) -> tuple[Pass, None]:
    features = basis.features(block.obs, block.controls, whitened=whitened)
    measured = block, features
    if not whitened:
        some = jax.tree.map(lambda leaf: leaf[::_MEASURED_STEP], block)
        measured = some, features[::_MEASURED_STEP, : len(basis.centres)] @ basis.whitening
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(block)]).all()
    constant = block.obs._of_constant
    weighted = row_weights(block) * constant
    with_features = _sum_with_features(block, constant, _counted(block, features))
    part = Pass(
        _block_moments(block, basis.within(features, block)),
        basis.unexplained(*jax.lax.stop_gradient(measured)),
        1.0 - (finite & jnp.all(row_weights(block) >= 0)),
        sum(row_weights(block) @ jnp.abs(term.weights).sum(1) for term in block.obs.terms),
        Constant(with_features, 0.0 if block.y is None else weighted @ block.y, weighted @ constant),
    )
    return jax.tree.map(jnp.add, total, part), None


_PASS_STEPS = {whitened: partial(_pass_step, whitened) for whitened in (False, True)}


def _can_whiten_sums(rows: Rows, basis: Basis) -> bool:
    """Whitening the sums, in place of each row, halves the work. It magnifies their rounding error by the
    square of the whitening, so it suits only pivots that are far from dependent."""
    if rows.size < _MANY_ROWS or not is_concrete(basis):
        return False
    return bool(np.square(basis.whitening).sum(0).max() < _MOST_MAGNIFICATION)


@program(small=True)
def _whitened(basis: Basis, raw: Pass) -> Pass:
    pivots = len(basis.centres)
    matrix = jnp.eye(basis.size).at[:pivots, :pivots].set(basis.whitening)
    second = matrix.T @ raw.moments.second @ matrix
    return raw._replace(
        moments=raw.moments._replace(second=(second + second.T) / 2, target=raw.moments.target @ matrix),
        constant=raw.constant._replace(with_features=raw.constant.with_features @ matrix),
    )


def full_pass(rows: Rows, basis: Basis, n_terms: int) -> Pass:
    zero = np.zeros(())
    start = Pass(
        _zeros(basis.size), np.zeros((n_terms, 2)), zero, zero, Constant(np.zeros(basis.size), zero, zero)
    )
    if _can_whiten_sums(rows, basis):
        return _whitened(basis, rows.fold(_PASS_STEPS[False], basis, start).total)
    return rows.fold(_PASS_STEPS[True], basis, start).total


def _moment_step(basis: Basis, total: Moments, block: Block) -> tuple[Moments, None]:
    return jax.tree.map(operator.add, total, _block_moments(block, basis.of_rows(block))), None


def moments_of(rows: Rows, basis: Basis) -> Moments:
    """Without the checks of `full_pass`, for rows that are known to be valid."""
    return rows.fold(_moment_step, basis, _zeros(basis.size)).total


def _fold_step(basis: Basis, total: Moments, block: Block) -> tuple[Moments, None]:
    features = basis.of_rows(block)

    def of_fold(fold: jax.Array) -> Moments:
        return _block_moments(block._replace(repeats=block.counts * (block.extras == fold)), features)

    parts = jax.lax.map(of_fold, np.arange(len(total.weight)))
    return jax.tree.map(operator.add, total, parts), None


def moments_by_fold(rows: Rows, basis: Basis, folds: Int[Array, " rows"], n_folds: int) -> Moments:
    """Moments with a leading axis for the folds."""
    return rows.fold(_fold_step, basis, _zeros(basis.size, (n_folds,)), folds).total
