"""What is known of each estimate's error, and the way from a t-ratio to a normal score."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Array, Scalar, array_module, quotient, root_or_zero
from kshape._uncertainty.skewness import Skew, beyond_chance, unskewed

INFINITE_DF = 1e9
_BAND_Z = 3.0  # about the critical value of a band
_MOST_SKEWING = 5.0
_UNDERFLOW = 1e-112
_TRIED_FACTORS = np.array([0, 0.75, 1, 1.15, 1.35, 1.6, 2, 2.6, 3.5, 5, 8, 16, 50, 1000])


def quadratic_forms(
    loadings: Float[Array, "... n k"], matrix: Float[Array, "... k k"]
) -> Float[Array, "... n"]:
    return ((loadings @ matrix) * loadings).sum(-1)


def t_ratios(estimate: Float[Array, "... n"], std_error: Float[Array, "... n"], floor: Scalar = 0.0) -> Array:
    """±∞ where only the error is zero. `floor` is the estimates' rounding error, which is no evidence."""
    xp = array_module(estimate, std_error)
    estimate, std_error = xp.where(xp.abs(estimate) < floor, 0.0, estimate), xp.maximum(std_error, floor)
    certain = xp.where(xp.abs(estimate) < _UNDERFLOW, 0.0, xp.where(estimate > 0, np.inf, -np.inf))
    ratio = estimate / xp.where(std_error == 0, 1.0, std_error)
    return xp.where((std_error == 0) & ~xp.isnan(estimate), certain, ratio)


def _normal_scores(t: Float[Array, "... n"], df: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """With the same tail probability as Student's t (Wallace's approximation)."""
    xp = array_module(t, df)
    ratio = xp.maximum(t**2 / df, 1e-30)
    return t * xp.sqrt(xp.log1p(ratio) / ratio) * (8 * df + 1) / (8 * df + 3)


class WindowMoments(NamedTuple):
    """For each estimate: its standard error, that error's degrees of freedom, and its skewness."""

    std_error: Float[Array, "... n"]
    df: Float[Array, "... n"]
    skew: Skew
    earlier: tuple[dict[str, Float[Array, "... n"]], ...] = ()  # the standard error after each named step

    def after(self, step: str) -> "WindowMoments":
        """Put the present standard error on record, under the name of `step`."""
        return self._replace(earlier=(*self.earlier, {step: self.std_error}))

    def scaled(self, factor: Float[Array, "... n"]) -> "WindowMoments":
        """The moments that the estimates have when they are multiplied by a positive factor."""
        std_error, earlier = jax.tree.map(lambda own: own * factor, (self.std_error, self.earlier))
        return self._replace(std_error=std_error, earlier=earlier)

    def correlated(
        self, inflation: Float[Array, "... n"], inverse_df: Float[Array, "... n"]
    ) -> "WindowMoments":
        """With the variance inflated by a correlation, which leaves that many times fewer rows to skew it.

        That is a rough rule, so it is bounded, and skewness then only weakens evidence.
        """
        factor, df = root_or_zero(inflation), (1 / (1 / self.df + inverse_df)).clip(min=1.0)
        gamma, rho = (own * factor.clip(1.0, _MOST_SKEWING) for own in self.skew[:2])
        skew = Skew(gamma, rho, self.skew.margin, trust=0.0)
        return WindowMoments(self.std_error * factor, df, skew, self.earlier)

    def z_scores(self, estimate: Float[Array, "... n"], floor: Scalar = 0.0) -> Float[Array, "... n"]:
        xp, t = array_module(self, estimate), t_ratios(estimate, self.std_error, floor)
        z = _normal_scores(unskewed(xp.where(xp.isinf(t), 0.0, t), self.skew), self.df)
        return xp.where(xp.isinf(t), t, z)

    def trail(self, estimate: Float[np.ndarray, " n"], floor: Scalar = 0.0) -> dict[str, Array]:
        """Columns that lead from the plain t-ratio to `z_scores`."""
        t = t_ratios(estimate, self.std_error, floor)
        steps = {name: own for step in self.earlier for name, own in step.items()}
        return {f"t_{name}": t_ratios(estimate, own, floor) for name, own in steps.items()} | {
            "skewness": np.broadcast_to(self.skew.gamma, t.shape),
            "t_unskewed": np.where(np.isinf(t), t, unskewed(t, self.skew)),
            "df": self.df,
        }

    def error_at(self, z: Scalar) -> Float[np.ndarray, "... n"]:
        """The inverse of `z_scores`, on the host. It is infinite where no error would be so remarkable."""
        target = np.sign(z) * self._replace(std_error=np.ones_like(self.std_error)).half_width(z)
        factors = _TRIED_FACTORS.reshape(-1, *[1] * target.ndim)
        reached = unskewed(factors * target, self.skew) / target
        after = np.argmax(reached >= 1, axis=0)
        below, above = (np.take_along_axis(reached, own[None], 0)[0] for own in (after - 1, after))
        step = _TRIED_FACTORS[after] - _TRIED_FACTORS[after - 1]
        factor = np.where(after > 0, _TRIED_FACTORS[after] - step * (above - 1) / (above - below), np.inf)
        return np.where(self.std_error > 0, factor * target * self.std_error, 0.0)

    def half_width(self, z: Scalar) -> Float[Array, "... n"]:
        """The inverse of `z_scores`, apart from skewness, whose effects on the two ends of a band cancel."""
        xp, scaled = array_module(self, z), z * (8 * self.df + 3) / (8 * self.df + 1)
        return self.std_error * xp.sqrt(self.df * xp.expm1(scaled**2 / self.df))


def raised(
    model: WindowMoments, own: Float[Array, "... n"], own_df: Float[Array, "... n"]
) -> tuple[WindowMoments, Scalar]:
    """A model's moments, raised towards each estimate's `own` variance where chance does not explain the gap.

    The share of the result that is owed to the own variance comes too.
    """
    xp, variance = array_module(model, own), model.std_error**2
    gap = (quotient(own, variance) - 1).clip(0.0, 1e100)
    excess = beyond_chance(gap, constants.DOUBT * 2 / own_df)
    own_share = excess / (1 + excess)
    df = 1 / ((1 - own_share) / model.df + own_share / own_df)
    return model._replace(std_error=model.std_error * xp.sqrt(1 + excess), df=df), own_share


def weaker(first: WindowMoments, second: WindowMoments, estimate: Array | None) -> WindowMoments:
    """The moments that make each estimate the less remarkable, or without one give the wider band."""
    xp = array_module(first, second, estimate)
    if estimate is None:
        take_first = first.half_width(_BAND_Z) >= second.half_width(_BAND_Z)
    else:
        take_first = xp.abs(first.z_scores(estimate)) <= xp.abs(second.z_scores(estimate))
    chosen = jax.tree.map(lambda one, other: xp.where(take_first, one, other), first[:3], second[:3])
    return WindowMoments(*chosen)._replace(earlier=first.earlier)
