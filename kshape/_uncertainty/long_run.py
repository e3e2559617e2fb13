"""Scores whose noise is correlated among neighbours, in any form within a limit on its reach.

As in `correlated_rows`, a least-squares fit's error is split into a part on the slow waves, whose variance
comes from the spectrum of the residuals, and the rest. Any other estimate has only its own scores to go by.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, Scalar, jit_unless_on_host, quotient, root_or_zero
from kshape._base.pytree import pytree
from kshape._fitting import Block, Rows
from kshape._uncertainty.dependence import Independent, pocketed, zero_covariance
from kshape._uncertainty.estimates import Scores
from kshape._uncertainty.scorers import RowTerms, Scorer
from kshape._uncertainty.spectra import (
    Variance,
    Waves,
    presses_on_limit,
    relative_amplitudes,
    slow_variance,
    variance_of_sum,
)

_WAVES_OF_SCALE = 16
_broadcasting = jax.numpy_rank_promotion("allow")


class _OfScores(NamedTuple):
    waves: Waves
    amplitudes: Float[Array, "waves k"]
    gram: Float[Array, "k k"]

    @property
    def covariance(self) -> Float[Array, "k k"]:
        slowest = self.amplitudes * (self.waves.lower_half() & (np.arange(len(self.amplitudes)) > 0))[:, None]
        return slowest.T @ slowest / (self.waves.lower_half().sum() * self.waves.sizes.sum())

    def relative(self, loadings: Float[Array, "n k"]) -> Float[Array, "n waves"]:
        return relative_amplitudes(loadings, self.gram, self.amplitudes)

    @_broadcasting
    def inflation(self, loadings: Float[Array, "n k"]) -> Variance:
        return variance_of_sum(self.waves, self.relative(loadings), constants.WHITE_SHARE).at_least_typical()

    @_broadcasting
    def pressure(self, loading: Float[Array, " k"]) -> Scalar:
        free = 1.0 * (self.waves.present & (np.arange(len(self.amplitudes)) > 0))
        return presses_on_limit(self.waves, self.relative(loading[None])[0] * free, free)


class _OfResiduals(NamedTuple):
    fast: _OfScores
    design: Float[Array, "waves k"]  # the amplitudes of the scores that residuals of 1 would have
    gram: Float[Array, "k k"]
    noise: Float[Array, " waves"]  # those of the residuals, standardised
    kept: Float[Array, " waves"]  # the share of each wave's variance that the fit leaves
    drift: Float[Array, " waves"]  # `noise` on one scale, since a local one would follow a drift and hide it

    @property
    def covariance(self) -> Float[Array, "k k"]:
        return self.fast.covariance

    @_broadcasting
    def inflation(self, loadings: Float[Array, "n k"]) -> Variance:
        slow = slow_variance(
            self.fast.waves, relative_amplitudes(loadings, self.gram, self.design), self.noise, self.kept
        )
        fast = variance_of_sum(self.fast.waves, self.fast.relative(loadings), constants.WHITE_SHARE_OF_SCORES)
        return slow.plus(fast)

    @_broadcasting
    def pressure(self, loading: Float[Array, " k"]) -> Scalar:
        return presses_on_limit(self.fast.waves, self.drift, self.kept)


class _Totals(NamedTuple):
    in_patches: RowTerms
    of_scores: Float[Array, "k k"]  # their Gram matrix
    squares: Float[Array, "patches 1"]  # of the residuals


def _step(scorer: Scorer, carry: _Totals, block: Block) -> tuple[_Totals, None]:
    terms = scorer.terms(block).times(block.counts)
    root = root_or_zero(terms.weight)
    # One root of a row's weight goes with its design, and the other with its residual.
    terms = terms._replace(
        design=quotient(terms.design, root[:, None]), residual=quotient(terms.residual, root)
    )
    sums = jax.tree.map(lambda total, own: pocketed(total, block.extras, own), carry.in_patches, terms)
    squares = pocketed(carry.squares, block.extras, terms.residual[:, None] ** 2)
    return _Totals(sums, carry.of_scores + terms.scores.T @ terms.scores, squares), None


@jit_unless_on_host
def _of_scores(waves: Waves, in_patches: Float[Array, "patches k"], gram: Float[Array, "k k"]) -> _OfScores:
    return _OfScores(waves, waves.sizes.sum() ** 0.5 * waves.basis @ in_patches, gram)


def _local_deviations(waves: Waves, squares: Float[Array, " patches"]) -> Float[Array, " patches"]:
    """The noise may be wider at some times or places. Its size is followed by the slowest waves."""
    slowest = waves.basis[:_WAVES_OF_SCALE]
    smooth = slowest @ root_or_zero(squares * waves.sizes) @ slowest
    smooth = smooth.clip(min=smooth @ waves.sizes / waves.sizes.sum() / 3)
    return smooth * root_or_zero(quotient(squares, smooth**2).sum() / waves.sizes.sum())


@jit_unless_on_host
@_broadcasting
def _of_residuals(waves: Waves, found: _Totals, penalty: Float[Array, "k k"]) -> _OfResiduals:
    size, (scores, design, residuals, _) = waves.sizes.sum(), found.in_patches
    deviation, plain = _local_deviations(waves, found.squares[:, 0]), waves.basis @ design
    kept = (1 - ((plain + plain @ penalty) * plain).sum(1) / size).clip(min=0.0) * waves.present
    drift = quotient(waves.basis @ residuals, root_or_zero(found.squares.sum() / size))
    design, residuals = design * deviation[:, None], quotient(residuals, deviation)
    slow, noise = waves.basis @ design, waves.basis @ residuals
    slow_noise = (noise * waves.lower_half()) @ waves.basis
    fast_noise = residuals - waves.sizes * slow_noise
    fast = scores - slow_noise[:, None] * design - fast_noise[:, None] * (waves.basis.T @ slow)
    return _OfResiduals(_of_scores(waves, fast, found.of_scores), slow, found.of_scores, noise, kept, drift)


@pytree
class LongRun:
    """Scores that are correlated over time. Their covariance takes two passes over the rows."""

    patch: Int[Array, " rows"]
    waves: Waves

    def scores(self, scorer: Scorer, rows: Rows) -> Scores:
        patches = scorer.zeros(len(self.waves.sizes))
        start = _Totals(patches, zero_covariance(scorer), patches.residual[:, None])
        found, independent = (
            rows.fold(_step, scorer, start, self.patch).total,
            Independent().scores(scorer, rows),
        )
        if (penalty := scorer.penalty) is None:
            return independent._replace(
                correlation=_of_scores(self.waves, found.in_patches.scores, found.of_scores)
            )
        return independent._replace(correlation=_of_residuals(self.waves, found, penalty))
