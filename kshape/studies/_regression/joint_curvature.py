"""A sample's curvature in every direction: its controls taken out, and the errors of each region's bend."""

from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import totals, weighted_gram
from kshape._surfaces import Bend, Judged, Polynomial, Rows, Space, judge_bends, make_space, regional_bends
from kshape._testing import Question
from kshape._uncertainty import Scores, spread
from kshape.studies._regression.neighbours import neighbours_agree
from kshape.studies._regression.partialling import Partialling, independent_units
from kshape.studies._regression.sample import Sample

_MOST_DEGREE, _MOST_TERMS, _UNITS_PER_TERM = 6, 70, 10
_NOTABLE_SHARE = 0.3


class Overall:
    """One polynomial for the whole surface. It sets the controls' effects, and is what the report shows."""

    def __init__(self, sample: Sample, space: Space, units: int) -> None:
        dim, most = sample.x.shape[1], min(_MOST_TERMS, units // _UNITS_PER_TERM)
        degree = max(own for own in range(2, _MOST_DEGREE + 1) if own == 2 or comb(dim + own, dim) <= most)
        self._plain, self._share = Polynomial(space, degree), sample.mass / sample.mass.sum()
        self._partialled, self._terms = Partialling(sample), self._plain.terms(sample.x)[1:]
        self._is_adjusted = sample.controls is not None or sample.effects is not None
        self._apart, y = self._partialled(self._terms), self._partialled(sample.y[None])[0]
        self._gram, self._target = weighted_gram(self._apart.T, self._share), self._apart @ (self._share * y)
        self._inverse = np.linalg.pinv(self._gram, 1e-12, hermitian=True)
        coef = self._inverse @ self._target
        self.residuals, self._level = y - coef @ self._apart, sample.y @ self._share
        self.y = self.residuals + coef @ self._terms  # less the controls, up to a constant
        self.inflation = sample.size / max(sample.size - self._partialled.df + 1, 1)
        self._units, self._dim = units, dim

    def influence(self, weights: Float[np.ndarray, "n rows"]) -> Float[np.ndarray, "n rows"]:
        """From weights on `y` to those on the outcome itself, from which the controls' effects came too."""
        if not self._is_adjusted:
            return weights
        left = self._partialled(weights / self._share) * self._share
        return left + (weights - left) @ self._terms.T @ self._inverse @ self._apart * self._share

    def shown(self) -> Polynomial:
        """The polynomial of the degree that Akaike's criterion picks."""
        noise, fits = self.residuals**2 @ self._share / self._units, []
        for degree in range(2, self._plain.degree + 1):
            own = slice(comb(self._dim + degree, degree) - 1)
            coef = np.linalg.pinv(self._gram[own, own], 1e-12, hermitian=True) @ self._target[own]
            level = self._level - coef @ self._terms[own] @ self._share
            fitted = self._plain._replace(degree=degree, coef=np.append(level, coef))
            fits.append((2 * noise * len(coef) - coef @ self._target[own], fitted))
        return min(fits, key=lambda own: own[0])[1]


class JointCurvature(NamedTuple):
    bends: list[Bend]
    estimate: Float[np.ndarray, " bends"]  # the second derivative, along a whitened step of 1
    z: Float[np.ndarray, " bends"]
    judged: Judged
    leans_on_misfit: bool  # the strongest bend rests on the overall polynomial, and that does not fit


def _sites(x: Float[np.ndarray, "rows d"]) -> np.ndarray:
    return np.unique((x / x.std(0)) @ np.cos(1 + np.arange(x.shape[1])), return_inverse=True)[1]


def overall_surface(sample: Sample) -> tuple[Space, Overall]:
    space, unit = make_space(sample.x), independent_units(sample, "jointly")
    return space, Overall(sample, space, min(unit.max(), _sites(sample.x).max()) + 1)


def _adjusted_share(bend: Bend, overall: Overall) -> float:
    """How much of its weights the controls' effects change."""
    weights = np.zeros((1, len(overall.y)))
    weights[0, bend.region.rows] = bend.weights
    return float(np.linalg.norm(overall.influence(weights) - weights) / np.linalg.norm(weights))


def _z_score(bend: Bend, overall: Overall, unit: np.ndarray, rounding: float) -> tuple[float, float]:
    """The estimate comes first."""
    weights, residuals = np.zeros((1, len(unit))), overall.residuals.copy()
    weights[0, bend.region.rows], residuals[bend.region.rows] = bend.weights, bend.residuals
    count = int(unit.max()) + 1
    parts = np.asarray(totals(overall.influence(weights)[0] * residuals, unit, count))[:, None]
    parts = parts[parts[:, 0] != 0] if parts.any() else parts
    scores = Scores(overall.inflation * len(parts) * parts.T @ parts, len(parts), len(parts), parts)
    estimate = weights @ overall.y
    moments = spread(scores, np.full((1, 1), 1.0 * bend.sign))
    return estimate.item(), moments.z_scores(bend.sign * estimate, rounding * np.abs(weights).sum()).item()


def joint_curvature(
    question: Question, sample: Sample, space: Space, overall: Overall, share: float
) -> JointCurvature:
    unit, signs = (
        independent_units(sample, "jointly"),
        sorted({own.sign for own in question.constraints if own.order == 2}),
    )
    bends = regional_bends(Rows(space.of(sample.x), overall.y, sample.mass, unit, _sites(sample.x)), signs)
    if not bends:
        raise ValueError(
            "the regressors take too few distinct values to show a curvature in every direction: each needs "
            "at least three, in enough combinations"
        )
    rounding = 1e-9 * np.abs(overall.y).max() + 1e-14 * np.abs(sample.y).max()
    estimate, z = np.array([_z_score(own, overall, unit, rounding) for own in bends]).T
    judged = judge_bends(question, bends, z, share)
    leans = _adjusted_share(bends[np.nanargmin(judged.pvalues)], overall) > _NOTABLE_SHARE
    return JointCurvature(
        bends, estimate, z, judged, leans and neighbours_agree(sample.x, overall.residuals, unit)
    )
