"""What deleting each cluster would do to each contrast.

A window's estimate is a coefficient of a small regression, so deleting a cluster moves it by that cluster's
part in its error, over one minus the cluster's leverage. The sum of the squared moves overstates the variance
however the clusters differ. Hansen's adjustment takes the excess back, and counts the degrees of freedom,
as they would be for independent rows. Both are found window by window.
"""

from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, array_module, on_host, quotient, root_or_zero, totals
from kshape._base.loops import scan, varying
from kshape._base.pytree import pytree, static
from kshape._base.threads import added, summed_in_threads
from kshape._uncertainty.influence import LEAST_KEPT, Contrasts, Influence
from kshape._uncertainty.moments import WindowMoments
from kshape._uncertainty.skewness import Skew

T = TypeVar("T")
_CLUSTERS_AT_ONCE, _TRACED_CLUSTERS_AT_ONCE, _MOST_PASSES = 512, 128, 32
_HELD_ENTRIES = 2**23  # clusters times cells. Beyond them, each set of contrasts takes passes over the rows
_ALONE = 1e-6  # a cluster whose leverage is this near to 1 carries a coefficient alone


@pytree
class Way:
    """One way of clustering the rows."""

    codes: Int[Array, " rows"]  # from 0
    capacity: int = static()  # no fewer than there are clusters

    def total(self, values: Float[Array, "... rows"]) -> Float[Array, "... clusters"]:
        return totals(values, self.codes, self.capacity)


class Deletions(NamedTuple):
    """What deleting each cluster of a block would do."""

    start: int | Array  # the code of the first
    moves: Float[Array, "... clusters n"]
    exposure: Float[Array, "... clusters n"]  # what an effect of 1 on all its rows would add
    inflated: Float[Array, "... clusters n"]  # its squared move over the variance, if rows were independent
    errors: Float[Array, "... clusters cells"]  # its part in the error of each cell's mean


class Sums(NamedTuple):
    """The sums of the `Deletions` over clusters."""

    squares: Float[Array, "... n"]  # of the moves
    exposure_squares: Float[Array, "... n"]
    exposure_cubes: Float[Array, "... n"]
    inflated: Float[Array, "... n"]
    inflated_squares: Float[Array, "... n"]
    covariance: Float[Array, "... cells cells"]  # of the means

    @property
    def df(self) -> Float[Array, "... n"]:
        """Satterthwaite's, less those that the window's own fit takes. It is 0 if one cluster is alone."""
        return quotient(self.inflated, self.inflated_squares)

    @property
    def variance(self) -> Float[Array, "... n"]:
        """Below one degree of freedom, the adjustment fades out."""
        return quotient(self.squares, self.inflated * self.df.clip(max=1.0))

    def moments(self, skew: Skew) -> WindowMoments:
        return WindowMoments(root_or_zero(self.variance), self.df.clip(min=1.0), skew)


def sums_of(block: Deletions) -> Sums:
    exposed = block.exposure * block.exposure
    summed = block.moves * block.moves, exposed, exposed * block.exposure, block.inflated, block.inflated**2
    return Sums._make([*(own.sum(-2) for own in summed), block.errors.mT @ block.errors])


def _restored(influence: Influence, way: Way) -> Float[Array, "... rows"]:
    """The residuals, with what the controls and the fixed effects took from their clusters put back."""
    estimator, mass = influence.estimator, influence.estimator.layout.mass
    residuals = influence.residuals + influence.local_trend
    leverage = quotient((way.total(mass * estimator.basis) ** 2).sum(0), way.total(mass))
    kept = (1 - leverage).clip(min=LEAST_KEPT)
    taken = quotient(way.total(mass * residuals), way.total(mass)) * (kept**-0.5 - 1)
    return residuals / estimator.kept(way.codes) ** 0.5 + taken.take(way.codes, -1)


def _block(
    influence: Influence, residuals: Array, codes: Array, size: int, start: int | Array
) -> tuple[Array, Array]:
    """For `size` clusters: their shares of each cell's weight, and their parts in the error of its mean."""
    layout, cells = influence.estimator.layout, len(influence.estimator.layout.cell_mass)
    group = array_module(codes, start).where((codes >= start) & (codes < start + size), codes - start, size)
    masses = totals(layout.mass, group * cells + layout.cell, (size + 1) * cells).reshape(-1, cells)
    of_effects = totals(layout.mass * influence.effects, group, size + 1)[..., None] / layout.size
    errors = influence.estimator.parts(residuals, group, size + 1) + of_effects
    return quotient(masses[:size], layout.cell_mass), errors[..., :size, :]


def _deleting(influence: Influence, contrasts: Contrasts) -> Callable[[int | Array, Array, Array], Deletions]:
    xp, matrix = array_module(influence.means, contrasts.matrix), contrasts.matrix
    misfit, weight, others = contrasts.fit()
    own = quotient(matrix, weight)  # the regressor whose coefficient the contrast is
    length = root_or_zero((matrix * own).sum(-1, keepdims=True))
    hats = [quotient(matrix * regressor, length) for regressor in (quotient(own, length), *others)]
    estimate = (matrix * influence.means[..., None, :]).sum(-1)[..., None, :]

    def deletions(start: int | Array, shares: Array, errors: Array) -> Deletions:
        share, *crossed = (shares @ hat.mT for hat in hats)
        kept = 1 - share - quotient(sum(cross * cross for cross in crossed), share)
        parts = errors @ matrix.mT + shares @ (matrix * misfit).mT
        # Without such a cluster the coefficient is unknown, and is taken to be zero.
        moves = xp.where(kept < _ALONE, estimate, parts / kept.clip(min=_ALONE))
        return Deletions(start, moves, shares @ matrix.mT, share / kept.clip(min=_ALONE), errors)

    return deletions


def jackknife(influence: Influence, way: Way) -> Callable[[Contrasts, Callable[[Deletions], T]], T]:
    """A function that adds up `summary` over blocks of clusters, which bounds the memory."""
    residuals = _restored(influence, way)
    at_once = _HELD_ENTRIES // influence.means.size if on_host(residuals) else _TRACED_CLUSTERS_AT_ONCE
    size = min(way.capacity, max(at_once, -(-way.capacity // _MOST_PASSES)))
    block, starts = partial(_block, influence, residuals, way.codes, size), range(0, way.capacity, size)
    kept_block = lru_cache(1)(block)

    def summed(contrasts: Contrasts, summary: Callable[[Deletions], T]) -> T:
        deletions = _deleting(influence, contrasts)

        def in_pieces(start: int) -> T:
            shares, errors = kept_block(start)

            def of_piece(first: int) -> T:
                own = slice(first, first + _CLUSTERS_AT_ONCE)
                return summary(deletions(start + first, shares[own], errors[..., own, :]))

            return summed_in_threads(of_piece, range(0, size, _CLUSTERS_AT_ONCE), errors.size)

        if on_host(residuals):
            return reduce(added, map(in_pieces, starts))
        if len(starts) == 1:
            return summary(deletions(0, *kept_block(0)))

        def of_block(start: int | Array) -> T:
            return summary(deletions(start, *block(start)))

        def step(total: T, start: jax.Array) -> tuple[T, None]:
            used = start <= way.codes.max()
            return jax.lax.cond(used, lambda: varying(added(total, of_block(start))), lambda: total), None

        shapes = jax.eval_shape(lambda: of_block(0))
        return scan(step, jax.tree.map(jnp.zeros_like, shapes), np.array(starts))[0]

    return summed
