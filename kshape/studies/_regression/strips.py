"""Strips: thin parts of each slab, within which x hardly goes with the other regressors.

Where x goes with the others, a slab's rows of high x lie elsewhere in it than its rows of low x. Terms in the
others make up for that only if they follow the surface, and at a kink none do. Rows with like predictions of
x can be compared on any surface (Rosenbaum and Rubin), so the test compares rows within strips of those.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import coded_labels
from kshape._regression import Slabs
from kshape._testing import rank_bins
from kshape.studies._regression.others import Others, placed_in, shared_columns, stacked
from kshape.studies._regression.sample import Sample

_MOST_STRIPS, _FEWEST_ROWS = 16, 24  # in all slabs together, and in each strip
_ROWS_PER_PREDICTOR = 10
_CLEAR_PREDICTION = 1.5  # standard deviations of a chi-square


class Strips(NamedTuple):
    slabs: Slabs  # each strip stands for one
    firsts: Int[np.ndarray, " slabs"]  # the first strip of each of the sample's slabs
    columns: Float[np.ndarray, "columns rows"]


def _normal_scores(values: np.ndarray, counts: np.ndarray) -> Float[np.ndarray, " rows"]:
    from scipy.special import ndtri

    tie = np.unique(values, return_inverse=True)[1]
    sizes = np.bincount(tie, counts)
    return ndtri((sizes.cumsum() - sizes / 2) / sizes.sum())[tie]


def _prediction(
    x: Float[np.ndarray, " rows"], others: Float[np.ndarray, "k rows"], counts: np.ndarray
) -> tuple[Float[np.ndarray, " rows"], float, int]:
    """Predict x within one slab, by a quadratic if the rows can bear one. Its chi-square and df come too."""
    terms = np.vstack([others, *(a * b for a, b in itertools.combinations_with_replacement(others, 2))])
    terms = terms if len(terms) * _ROWS_PER_PREDICTOR <= counts.sum() else others
    terms, x = terms - (terms @ counts / counts.sum())[:, None], x - x @ counts / counts.sum()
    coef, _, df, _ = np.linalg.lstsq(terms * counts @ terms.T, terms @ (counts * x), rcond=1e-10)
    df = int(df) * bool(np.abs(terms).max() > 1e-9)
    explained = counts.sum() * ((coef @ terms) ** 2 @ counts) / max(x**2 @ counts, 1e-100)
    # One other regressor needs no index. The sign makes the strips the same for −x.
    index = terms[0] if len(others) == 1 else np.sign(coef @ np.cos(np.arange(len(coef)))) * coef @ terms
    return index.round(9), explained * bool(df), df


def _slopes_across(
    index: np.ndarray, x: np.ndarray, strip: np.ndarray, counts: np.ndarray, order: int
) -> list[np.ndarray]:
    """Each strip has its own. For a curvature it varies with x, since a twist of the surface looks like a
    bend along a slanting path. For a slope it does not, or a kink's twist would reach where it is flat.
    """
    sizes = np.bincount(strip, counts)
    across, along = (own - (np.bincount(strip, counts * own) / sizes)[strip] for own in (index, x))
    sloped = [across, across * along] if order == 2 else [across]
    return [own * (strip == number) for number in range(len(sizes)) for own in sloped]


def strips_of(sample: Sample, axis: int, others: Others, order: int) -> Strips | None:
    """None where the slabs serve: the other regressors do not predict x within them, or rows are too few.

    `order` is that of the highest derivative tested.
    """
    slabs, slab = len(others.lines), others.slabs.of_row
    each = min(_MOST_STRIPS, sample.size // _FEWEST_ROWS) // slabs
    if slabs == 1 or each < 2:
        return None
    scores = np.array([_normal_scores(own, sample.repeats) for own in sample.x.T])
    index, part, chi_square, df = np.zeros(len(sample.x)), np.zeros(len(sample.x), int), 0.0, 0
    for rows in (np.flatnonzero(slab == number) for number in range(slabs)):
        counts = sample.repeats[rows]
        own, explained, terms = _prediction(scores[axis, rows], np.delete(scores[:, rows], axis, 0), counts)
        index[rows], part[rows] = own, rank_bins(own, each, counts).of(own)
        chi_square, df = chi_square + explained, df + terms
    if chi_square <= df + _CLEAR_PREDICTION * (2 * df) ** 0.5:
        return None
    present, strip = coded_labels(slab * each + part)
    placed, owner = placed_in(strip, sample), present // each
    columns = shared_columns(sample, axis, placed)
    across = placed.rows[:, 1 - axis] if len(scores) == 2 else index
    columns += _slopes_across(across, placed.rows[:, axis], strip, sample.repeats, order)
    firsts = np.searchsorted(owner, np.arange(slabs))
    return Strips(Slabs(strip, others.slabs.groups[:, owner]), firsts, stacked(columns, len(strip)))
