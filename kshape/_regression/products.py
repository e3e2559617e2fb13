"""The pair of variables whose product best explains what a model has left."""

from collections.abc import Sequence

from jaxtyping import Float, Int

from kshape._base.arrays import Array, array_module, quotient, summed_over_parts, weighted_gram


def likeliest_pair(
    factors: Sequence[Array], scores: Float[Array, "... rows"], squares: Float[Array, "... rows"]
) -> tuple[Float[Array, "..."], Int[Array, "..."]]:
    """Its t-ratio, and its number: the first's times the count of `factors`, plus the second's.

    The factors are centred. `scores` are the weighted residuals, and `squares` their variances.
    """
    xp = array_module(factors, scores)
    scale = quotient(1.0, xp.stack([xp.ptp(own) for own in factors]))[:, None]

    def sums(rows: slice) -> Array:
        own = scale * xp.stack([factor[rows] for factor in factors])
        return xp.stack(
            [weighted_gram(own.T, scores[..., rows]), weighted_gram(own.T**2, squares[..., rows])]
        )

    total, variance = summed_over_parts(sums, scores.shape[-1], scores)
    t_ratios = xp.triu(abs(total) / (variance + 1e-18) ** 0.5, 1).reshape(*scores.shape[:-1], -1)
    return t_ratios.max(-1), t_ratios.argmax(-1)


def product_of(factors: Sequence[Array], pair: Int[Array, "..."]) -> Float[Array, "... rows"]:
    """Each factor is first scaled to a range of 1."""
    xp, count = array_module(factors, pair), len(factors)
    stacked = xp.stack([quotient(own, xp.ptp(own)) for own in factors])
    return stacked[pair // count] * stacked[pair % count]
