"""A conditional quantile, as pseudo-outcomes that the regression of a mean can take.

From a pilot estimate q and the sparsity s = 1/density there, y* = q + s·(τ − 1{y < q}) has the true quantile
as its mean, to first order (Firpo, Fortin and Lemieux). That gives the curve, the controls' effects and the
dependence. The test's own evidence comes from `lobes`, which needs no density and is safe with ties.
"""

import numpy as np
from jaxtyping import Float

from kshape.studies._regression.sample import Quantile, Sample
from kshape.studies._shared.scope import Inquiry

_PILOT_ROWS = 20_000
_STEPS = 30
_SCALE_TERMS = 4
_TIED = 0.02  # the share of rows at one value, from which ties matter
_NEAR_EDGE = 0.2  # in standard deviations of whether one row lies below the quantile
_FEW_BEYOND = 10


def _design(sample: Sample, terms: int) -> Float[np.ndarray, "rows terms"]:
    """Cosines of x's rank, and then a line and the controls."""
    which = np.unique(sample.x[:, 0], return_inverse=True)[1]
    counts = np.bincount(which, sample.repeats)
    cosines = np.cos(np.pi * ((np.cumsum(counts) - counts / 2) / sample.size)[which, None] * np.arange(terms))
    columns = sample.x if sample.controls is None else np.hstack([sample.x, sample.controls])
    return np.hstack([cosines, (columns - columns.mean(0)) / columns.std(0)])


def _least_squares(design: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    weighted = design.T * weight
    gram = weighted @ design
    return np.linalg.solve(gram + 1e-11 * np.diag(np.diag(gram) + 1e-100), weighted @ y)


def _typical_size(values: np.ndarray) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 1e-50


def _pilot(design: np.ndarray, y: np.ndarray, mass: np.ndarray, level: float) -> np.ndarray:
    """Fit the quantile by reweighted least squares.

    It need not converge fully, since y* takes one more Newton step.
    """
    residuals = y
    for _ in range(_STEPS):
        sizes = np.maximum(np.abs(residuals), 0.01 * _typical_size(residuals))
        coef = _least_squares(design, y, mass * np.where(residuals > 0, level, 1 - level) / sizes)
        residuals = y - design @ coef
    return coef


def _sparsity(
    cosines: np.ndarray, residuals: np.ndarray, mass: np.ndarray, level: float, used: np.ndarray
) -> Float[np.ndarray, " rows"]:
    """A smooth scale, times the slope of the standardised residuals' quantiles."""
    sizes = np.log(np.abs(residuals[used]) + 0.1 * _typical_size(residuals[used]))
    scale = np.exp(cosines @ _least_squares(cosines[used], sizes, mass[used]))
    tail = min(level, 1 - level)
    reach = tail * min(0.8, 2 * (tail * len(residuals)) ** -0.25)
    low, high = np.quantile(
        residuals / scale, [level - reach, level + reach], weights=mass, method="inverted_cdf"
    )
    return scale * (high - low) / (2 * reach)


def _dithered(sample: Sample, seed: int) -> np.ndarray:
    """Each value is spread evenly, up to half way to its nearest neighbour."""
    y, x = sample.y, sample.x[:, 0]
    values, which = np.unique(y, return_inverse=True)
    gaps = np.diff(values) if len(values) > 1 else np.zeros(1)
    nearest = np.minimum(np.append(gaps, gaps[-1]), np.append(gaps[0], gaps))
    # The draws go to the rows in an order that depends on neither the rows' own order nor the sign of x.
    keys = [abs(x - np.median(x)), *(() if sample.controls is None else sample.controls.T.round(9)), y]
    shifts = np.empty(len(y))
    shifts[np.lexsort(keys)] = np.random.default_rng(seed).uniform(-0.5, 0.5, len(y))
    return y + nearest[which] * shifts


def _require_support(inquiry: Inquiry, sample: Sample) -> None:
    if sample.effects is not None:
        raise ValueError(
            "quantile cannot be combined with absorb, nor with a control of over 100 levels: a quantile's "
            "fixed effects cannot be differenced out. If each level has many rows, give it as a "
            "categorical control"
        )
    if sample.x.shape[1] > 1:
        raise ValueError("quantile takes one regressor as x: give the others as controls")
    if inquiry.question.printed:
        raise ValueError("the paper has no test of a quantile: use the default method")


def _note_limits(inquiry: Inquiry, sample: Sample, level: float) -> None:
    if (beyond := sample.size * min(level, 1 - level)) < _FEW_BEYOND:
        inquiry.notes.warn(
            f"Only about {beyond:.0f} rows lie beyond this quantile, so the test can show little."
        )


def _spreads_ties(
    inquiry: Inquiry, sample: Sample, level: float, counts: Float[np.ndarray, " values"]
) -> bool:
    """Whether the test is of the interpolated quantile. Near the edge of a tie, the exact one jumps at the
    least shift, and its test has next to no power. Deep inside one, the exact one stays put."""
    name, spread = sample.response, "spread evenly between neighbouring values"
    edges = counts.cumsum()[:-1] / sample.size
    if sample.controls is not None:
        inquiry.notes.warn(
            f"{name} has many ties, which no linear control can shift. They were {spread}, and the test is "
            "of that outcome's quantile."
        )
    elif np.any(np.abs(edges - level) < _NEAR_EDGE * np.sqrt(level * (1 - level))):
        inquiry.notes.append(
            f"{name} has many ties, and this quantile lies near the edge of one. They were {spread}, so the "
            "test is of an interpolated quantile, which moves whenever the shares of the values do."
        )
    else:
        inquiry.notes.append(
            f"{name} has many ties. The test keeps them, but the curve, its bands and the reverse test are "
            f"of an outcome whose ties are {spread}."
        )
        return False
    return True


def of_quantile(inquiry: Inquiry, sample: Sample, level: float) -> Sample:
    _require_support(inquiry, sample)
    _note_limits(inquiry, sample, level)
    counts = np.bincount(np.unique(sample.y, return_inverse=True)[1], sample.repeats)
    tied = bool(counts.max() > max(_TIED * sample.size, 2))
    y = _dithered(sample, inquiry.seed) if tied else sample.y
    terms, step = round(3 + 2 * (4 * level * (1 - level) * sample.size) ** 0.2), -(-len(y) // _PILOT_ROWS)
    used = np.argsort(y)[step // 2 :: step]
    design, centre = _design(sample, terms), np.quantile(y, level)
    fitted_on = (
        design[used] if sample.bends is None else np.hstack([design[used], sample.bends.columns(used).T])
    )
    coef, of_bends = np.split(_pilot(fitted_on, y[used] - centre, sample.mass[used], level), design.shape[1:])
    pilot = centre + design @ coef + (0.0 if sample.bends is None else sample.bends.combined(of_bends))
    sparsity = _sparsity(design[:, :_SCALE_TERMS], y - pilot, sample.mass, level, used)
    pseudo = pilot + sparsity * (level - (y < pilot))
    if tied and _spreads_ties(inquiry, sample, level, counts):
        return sample._replace(y=pseudo, quantile=Quantile(level, y, False, sample.y))
    return sample._replace(y=pseudo, quantile=Quantile(level, sample.y, tied, None))
