"""Rows that may be correlated in any way within a cluster.

A window's estimate is a sum of one part for each cluster. With residuals taken about a curve that obeys the
null, those parts are independent and have mean zero, and a t-test of them holds its level however unequal
their variances are (Ibragimov and Müller). A window that a few clusters carry then gives little evidence.
"""

import operator
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, array_module, on_host, quotient, root_or_zero, totals
from kshape._base.errors import Caution, Doubt
from kshape._base.loops import scan, varying
from kshape._base.pytree import pytree, static
from kshape._uncertainty.independent_rows import row_model
from kshape._uncertainty.influence import LEAST_KEPT, Assessment, Contrasts, Errors, Influence, Layout
from kshape._uncertainty.moments import WindowMoments, weaker
from kshape._uncertainty.skewness import sample_skew

_FEW_CLUSTERS, _DOMINANT_CLUSTER = 20, 0.3
_CLUSTERS_AT_ONCE, _TRACED_CLUSTERS_AT_ONCE, _MOST_TRACED_PASSES = 2**15, 128, 32
_add = partial(jax.tree.map, operator.add)


@pytree
class Way:
    """One way of clustering the rows."""

    codes: Int[Array, " rows"]  # from 0
    capacity: int = static()  # no fewer than there are clusters

    def total(self, values: Float[Array, "... rows"]) -> Float[Array, "... clusters"]:
        return totals(values, self.codes, self.capacity)


class _Sums(NamedTuple):
    """Over clusters."""

    powers: list[Float[Array, "... n"]]  # the first four, of their parts in each contrast
    members: Float[Array, "... n"]  # how many have a part
    exposure: list[Float[Array, "... n"]]  # the squares and the cubes of what a unit effect in each would add
    covariance: Float[Array, "... cells cells"]  # of the means
    leverages: Float[Array, "... n"]  # their squares, for a contrast that is not of a null


def _restored(influence: Influence, way: Way) -> Float[Array, "... rows"]:
    """The residuals, with what the controls and the fixed effects took from their clusters put back."""
    estimator, mass = influence.estimator, influence.estimator.layout.mass
    residuals = influence.residuals + influence.local_trend
    kept = (1 - estimator.leverage(way.codes, way.capacity)).clip(min=LEAST_KEPT)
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


def _block_sums(layout: Layout, contrasts: Contrasts, misfit: Array, shares: Array, errors: Array) -> _Sums:
    matrix, leverages = contrasts.matrix, 0 * contrasts.matrix[..., 0]
    parts, exposed = errors @ matrix.mT + shares @ (matrix * misfit).mT, shares @ matrix.mT
    if contrasts.null_terms is None:  # few clusters of high leverage leave few degrees of freedom
        of_cells = quotient(matrix**2, layout.cell_mass)
        leverage = shares @ quotient(of_cells, of_cells.sum(-1, keepdims=True)).mT
        leverages = (leverage**2).sum(-2)
    squares, exposed_squares = parts * parts, exposed * exposed
    return _Sums(
        powers=[own.sum(-2) for own in (parts, squares, squares * parts, squares * squares)],
        members=(shares @ (matrix != 0).mT > 0).sum(-2).astype(float),
        exposure=[own.sum(-2) for own in (exposed_squares, exposed_squares * exposed)],
        covariance=errors.mT @ errors,
        leverages=leverages,
    )


def _summing(influence: Influence, way: Way) -> Callable[[Contrasts, Array], _Sums]:
    """Sums for contrasts and their misfit. They are made in blocks of clusters, which bounds the memory."""
    residuals = _restored(influence, way)
    traced_size = max(_TRACED_CLUSTERS_AT_ONCE, -(-way.capacity // _MOST_TRACED_PASSES))
    size = min(way.capacity, _CLUSTERS_AT_ONCE if on_host(residuals) else traced_size)
    block, starts = partial(_block, influence, residuals, way.codes, size), range(0, way.capacity, size)
    kept_block = lru_cache(1)(block)

    def sums(contrasts: Contrasts, misfit: Array) -> _Sums:
        of_block = partial(_block_sums, influence.estimator.layout, contrasts, misfit)
        if on_host(residuals) or len(starts) == 1:
            return reduce(_add, (of_block(*kept_block(start)) for start in starts))

        def step(total: _Sums, start: jax.Array) -> tuple[_Sums, None]:
            used = start <= way.codes.max()
            total = jax.lax.cond(used, lambda: varying(_add(total, of_block(*block(start)))), lambda: total)
            return total, None

        shapes = jax.eval_shape(lambda: of_block(*block(0)))
        return scan(step, jax.tree.map(jnp.zeros_like, shapes), np.array(starts))[0]

    return sums


def _of_parts(sums: _Sums, null_terms: Int[Array, " n"] | None) -> WindowMoments:
    """The t-test that the clusters' parts have mean zero."""
    xp, (first, second, third, fourth), count = array_module(sums), sums.powers, sums.members
    mean, unevenness = quotient(first, count), quotient(fourth, second**2)
    scatter = (second - mean * first).clip(min=1e-12 * second)
    skew = sample_skew(quotient(third - 3 * mean * second + 2 * mean**2 * first, root_or_zero(scatter) ** 3))
    if null_terms is None:
        return WindowMoments(root_or_zero(second), (quotient(1.0, sums.leverages) - 1).clip(min=1.0), skew)
    df = count - 1 - null_terms
    # Unequal parts give the t-ratio lighter tails than Student's. This is the first term of the difference.
    lightness = 1 + (unevenness - quotient(3.0, count)).clip(min=0.0) * quotient(first**2, second) / 12
    variance = xp.where(df > 0, scatter * count / df.clip(min=1.0) / lightness**2, 1e6 * first**2 + second)
    return WindowMoments(root_or_zero(variance), df.clip(min=1.0), skew)


def _of_two_ways(first: WindowMoments, second: WindowMoments, both: _Sums, at: Array | None) -> WindowMoments:
    """Both ways less their intersections (Cameron, Gelbach and Miller), but no less than either alone."""
    one, other = first.std_error**2, second.std_error**2
    common = both.powers[1] - quotient(both.powers[0] ** 2, both.members)
    variance = (one + other - common).clip(min=one).clip(min=other)
    df = quotient(variance**2, one**2 / first.df + other**2 / second.df)
    return WindowMoments(root_or_zero(variance), df.clip(min=1.0), weaker(first, second, at).skew)


class _SharedEffects(NamedTuple):
    """A model in which all that a cluster's rows share is one effect. It guards against noise that is so
    skewed, or so rare, that a window's own clusters have not shown it."""

    correlation: Float[Array, "... 1"]  # of two rows in a cluster
    third: Float[Array, "... 1"]  # the effects' third moment
    alone: Float[Array, " cells"]  # the variance of each cell's mean, for independent rows of variance 1

    def moments(self, rows: WindowMoments, matrix: Array, exposure: list[Array]) -> WindowMoments:
        inflation = 1 + self.correlation * (quotient(exposure[0], matrix**2 @ self.alone) - 1)
        moments = rows.correlated(inflation)
        gamma = quotient(self.third * exposure[1], moments.std_error**3) * (self.correlation > 0)
        larger = partial(array_module(gamma).where, gamma**2 > moments.skew.gamma**2)
        skew = jax.tree.map(larger, sample_skew(gamma), moments.skew)
        return moments._replace(df=(rows.df / inflation.clip(min=1.0)).clip(min=1.0), skew=skew)


def _shared_effects(influence: Influence, way: Way) -> _SharedEffects:
    layout, residuals = influence.estimator.layout, influence.residuals
    size, sums, squares = (way.total(layout.counts * own) for own in (1.0, residuals, residuals**2))
    products = quotient(sums**2 - squares, size - 1).sum(-1)
    correlation = quotient(products, squares @ (1.0 * (size > 1))).clip(0.0, 1.0)
    # A cluster's mean shows its effect the better the more rows it has, and that of one row not at all.
    say, means = quotient(size - 1, size), quotient(sums, size)
    third = quotient((means - quotient(means @ say, say.sum())[..., None]) ** 3 @ say**2, say.sum())
    alone = quotient(layout.total(layout.squared_mass), layout.cell_mass**2)
    return _SharedEffects(correlation[..., None], third[..., None], alone)


def _doubts(layout: Layout, way: Way) -> list[Doubt]:
    shares = way.total(layout.mass) / layout.size
    count, largest = (shares > 0).sum(), shares.max()
    return [
        Doubt(Caution.FEW_CLUSTERS, count < _FEW_CLUSTERS, count),
        Doubt(Caution.DOMINANT_CLUSTER, (largest > _DOMINANT_CLUSTER) & (largest > 2 / count), largest),
    ]


@pytree
class ClusteredRows:
    ways: tuple[Way, ...]  # one; or two, and then their intersections

    def assess(self, influence: Influence) -> Assessment:
        rows, shared = row_model(influence), _shared_effects(influence, self.ways[0])
        summing = [_summing(influence, way) for way in self.ways]

        def errors(contrasts: Contrasts) -> Errors:
            misfit, matrix = contrasts.misfit(), contrasts.matrix
            sums = [of_way(contrasts, misfit) for of_way in summing]
            each = [_of_parts(own, contrasts.null_terms) for own in sums[:2]]
            estimate = None if contrasts.null_terms is None else sums[0].powers[0]
            robust = each[0] if len(each) == 1 else _of_two_ways(each[0], each[1], sums[2], estimate)
            moments = weaker(shared.moments(rows.moments(matrix), matrix, sums[0].exposure), robust, estimate)
            within = (1 - shared.correlation[..., None]) * rows.pooled
            return Errors(moments.after("clustered"), sum((own.covariance for own in sums[:2]), within))

        counts = " and ".join(f"{way.capacity:,}" for way in self.ways[:2])
        text = f"clustered{' two ways' * (len(self.ways) > 1)}, {counts} clusters"
        doubts = [doubt for way in self.ways[:2] for doubt in _doubts(influence.estimator.layout, way)]
        return Assessment(errors, lambda: text, doubts)


def of_clusters(codes: list[Int[Array, " rows"]]) -> ClusteredRows:
    """From the codes of one or two ways. Traced ones may give every row a cluster of its own."""
    rows = len(codes[0])
    if len(codes) == 2:
        unique = np.unique if on_host(codes) else partial(jnp.unique, size=rows)
        codes = [*codes, unique(codes[0].astype(int) * rows + codes[1], return_inverse=True)[1]]
    return ClusteredRows(tuple(Way(own, int(own.max()) + 1 if on_host(own) else rows) for own in codes))
