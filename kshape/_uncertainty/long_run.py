"""Scores whose noise is correlated among neighbours, in any form within a limit on its reach.

As in `correlated_rows`, a least-squares fit's error is split into a part on the slow waves, whose variance
comes from the spectrum of the residuals, and the rest. Any other estimate has only its own scores to go by.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, Scalar, array_module, jit_unless_on_host, quotient, root_or_zero
from kshape._fitting import Block, Rows
from kshape._uncertainty.dependence import Independent, pocketed, zero_covariance
from kshape._uncertainty.estimates import Scores
from kshape._uncertainty.moments import quadratic_forms
from kshape._uncertainty.scorers import RowTerms, Scorer
from kshape._uncertainty.spectra import Variance, Waves, presses_on_limit, slow_variance, variance_of_sum

_broadcasting = jax.numpy_rank_promotion("allow")


def _relative(loadings: Float[Array, "n k"], gram: Float[Array, "k k"], amplitudes: Array) -> Array:
    """Each estimate's amplitudes, in units of the error that it would have with independent rows."""
    return quotient(loadings @ amplitudes.T, root_or_zero(quadratic_forms(loadings, gram))[:, None])


class _OfScores(NamedTuple):
    waves: Waves
    amplitudes: Float[Array, "waves k"]
    gram: Float[Array, "k k"]

    @property
    def covariance(self) -> Float[Array, "k k"]:
        slowest = self.amplitudes * (self.waves.lower_half() & (np.arange(len(self.amplitudes)) > 0))[:, None]
        return slowest.T @ slowest / (self.waves.lower_half().sum() * self.waves.sizes.sum())

    @_broadcasting
    def inflation(
        self, loadings: Float[Array, "n k"], white_share: float = constants.WHITE_SHARE
    ) -> Variance:
        return variance_of_sum(self.waves, _relative(loadings, self.gram, self.amplitudes), white_share)

    @_broadcasting
    def pressure(self, loading: Float[Array, " k"]) -> Scalar:
        free = 1.0 * (self.waves.present & (np.arange(len(self.amplitudes)) > 0))
        return presses_on_limit(
            self.waves, _relative(loading[None], self.gram, self.amplitudes)[0] * free, free
        )


class _OfResiduals(NamedTuple):
    fast: _OfScores
    design: Float[Array, "waves k"]  # the amplitudes of the scores that residuals of 1 would have
    gram: Float[Array, "k k"]
    noise: Float[Array, " waves"]  # those of the residuals, standardised
    kept: Float[Array, " waves"]  # the share of each wave's variance that the fit leaves

    @property
    def covariance(self) -> Float[Array, "k k"]:
        return self.fast.covariance

    @_broadcasting
    def inflation(self, loadings: Float[Array, "n k"]) -> Variance:
        slow = slow_variance(
            self.fast.waves, _relative(loadings, self.gram, self.design), self.noise, self.kept
        )
        return slow.plus(self.fast.inflation(loadings, constants.WHITE_SHARE_OF_SCORES))

    @_broadcasting
    def pressure(self, loading: Float[Array, " k"]) -> Scalar:
        return presses_on_limit(self.fast.waves, self.noise, self.kept)


class _Totals(NamedTuple):
    in_patches: RowTerms
    grams: Float[Array, "2 k k"]  # of the scores, and of the design
    squares: Float[Array, ""]  # of the residuals


def _step(scorer: Scorer, carry: _Totals, block: Block) -> tuple[_Totals, None]:
    terms = scorer.terms(block).times(block.counts)
    xp, root = array_module(terms), root_or_zero(terms.weight)
    # One root of a row's weight goes with its design, and the other with its residual.
    terms = terms._replace(
        design=quotient(terms.design, root[:, None]), residual=quotient(terms.residual, root)
    )
    sums = jax.tree.map(lambda total, own: pocketed(total, block.extras, own), carry.in_patches, terms)
    grams = carry.grams + xp.stack([own.T @ own for own in (terms.scores, terms.design)])
    return _Totals(sums, grams, carry.squares + terms.residual @ terms.residual), None


def _scores_step(
    scorer: Scorer, carry: tuple[Array, Array], block: Block
) -> tuple[tuple[Array, Array], None]:
    scores = scorer.terms(block).times(block.counts).scores
    return (pocketed(carry[0], block.extras, scores), carry[1] + scores.T @ scores), None


@jit_unless_on_host
def _of_scores(waves: Waves, in_patches: Float[Array, "patches k"], gram: Float[Array, "k k"]) -> _OfScores:
    return _OfScores(waves, waves.sizes.sum() ** 0.5 * waves.basis @ in_patches, gram)


@jit_unless_on_host
@_broadcasting
def _of_residuals(waves: Waves, found: _Totals, penalty: Float[Array, "k k"]) -> _OfResiduals:
    size, (scores, design, residuals, _) = waves.sizes.sum(), found.in_patches
    slow, noise = waves.basis @ design, waves.basis @ residuals
    kept = (1 - ((slow + slow @ penalty) * slow).sum(1) / size).clip(min=0.0) * waves.present
    slow_noise = (noise * waves.lower_half()) @ waves.basis
    fast_noise = residuals - waves.sizes * slow_noise
    fast = scores - slow_noise[:, None] * design - fast_noise[:, None] * (waves.basis.T @ slow)
    standardised = quotient(noise, root_or_zero(found.squares / size))
    return _OfResiduals(_of_scores(waves, fast, found.grams[0]), slow, found.grams[1], standardised, kept)


@dataclass(frozen=True)
class LongRun:
    """It takes two passes."""

    patch: Int[Array, " rows"]
    waves: Waves

    def scores(self, scorer: Scorer, rows: Rows) -> Scores:
        zero, patches = zero_covariance(scorer), scorer.zeros(len(self.waves.sizes))
        independent = Independent().scores(scorer, rows)
        if (penalty := scorer.penalty) is None:
            sums = rows.fold(_scores_step, scorer, (patches.scores, zero), self.patch).total
            return independent._replace(correlation=_of_scores(self.waves, *sums))
        found = rows.fold(
            _step, scorer, _Totals(patches, np.stack([zero, zero]), np.zeros(())), self.patch
        ).total
        return independent._replace(correlation=_of_residuals(self.waves, found, penalty))
