"""Warnings for samples on which no test could hold its level."""

import numpy as np

from kshape._testing import Question
from kshape.studies._regression.analysis import Analysis
from kshape.studies._regression.sample import Sample
from kshape.studies._shared.scope import Inquiry, Notes, warn_of_unit_root

_FEW_CLUSTERS = 20
_DOMINANT_CLUSTER = 0.3
_FEW_EVENTS = 10
_FEW_WEIGHTED_ROWS = 20
_DOMINANT_ROW = 0.5
_STRONG_CORRELATION = 0.2
_PERSISTENT = 0.75


def _about_clusters(sample: Sample, notes: Notes) -> None:
    for clusters in () if sample.clusters is None else sample.clusters.T:
        shares = np.bincount(clusters, sample.mass) / sample.size
        if len(shares) < _FEW_CLUSTERS:
            notes.warn(f"With only {len(shares)} clusters, the p-value is a rough guide.")
        if shares.max() > max(_DOMINANT_CLUSTER, 2 / len(shares)):
            notes.warn(
                f"One dominant cluster holds {shares.max():.0%} of the sample, so the p-value is a rough "
                "guide."
            )


def _about_rows(question: Question, sample: Sample, tested: np.ndarray, notes: Notes) -> None:
    y, repeats, mass = (
        own if tested.all() else own[tested] for own in (sample.raw_y, sample.repeats, sample.mass)
    )
    size, extremes = repeats.sum(), (y.min(), y.max())
    events = int(min(repeats @ (y != extreme) for extreme in extremes))
    level_tested = any(constraint.order == 0 for constraint in question.constraints)
    squares = (mass / repeats * (y - np.average(y, weights=mass))) ** 2
    if (effective := mass.sum() ** 2 / np.sum(mass**2 / repeats)) < min(_FEW_WEIGHTED_ROWS, size / 2):
        notes.warn(
            f"The weights leave the equivalent of {effective:.0f} rows, so the p-value is a rough guide."
        )
    elif events < min(_FEW_EVENTS, size / 2) and (events or (level_tested and extremes[0] in (0, 1))):
        notes.warn(
            f"There are only {events} events (rows where {sample.response} leaves its usual value): too few "
            "for the p-value to be trusted."
        )
    elif events and size >= 30 and squares.max() > _DOMINANT_ROW * (repeats @ squares):
        notes.warn(
            f"One row carries {squares.max() / (repeats @ squares):.0%} of the variance of "
            f"{sample.response}: its tails may be too heavy for a mean, so the p-value is a rough guide."
        )


def _about_neglected_order(along: np.ndarray, residuals: np.ndarray, rounding: float, notes: Notes) -> None:
    """Differences over one row and over two, whose ratio a flexible fit hardly changes, show the
    correlation."""
    centred = along - along.mean()
    if centred[1:] @ centred[:-1] < 0.5 * (centred @ centred):
        return
    one, two = (np.abs(residuals[lag:] - residuals[:-lag]).mean() for lag in (1, 2))
    # A ratio near 2 is that of a smooth error of the fit, on data without noise.
    if one > rounding and max(_STRONG_CORRELATION, 3.5 / np.sqrt(len(along))) < (two / one) ** 2 - 1 < 1.5:
        notes.warn(
            "The rows are in order, and the residuals show serial correlation of about "
            f"{min((two / one) ** 2 - 1, 0.99):.2f}. The test assumes independent rows and will reject too "
            "often: turn hac on."
        )


def _highest_persistence(sample: Sample, rho: float) -> float:
    """A flexible fit in time can pass a random walk off as a curve, so a persistent y is also judged about a
    line."""
    if rho < _PERSISTENT:
        return rho
    design = np.column_stack([np.ones(len(sample.y)), sample.x - sample.x.mean(0)])
    noise = sample.y - design @ np.linalg.lstsq(design, sample.y)[0]
    return max(rho, 1 - float(np.sum(np.diff(noise) ** 2) / max(2 * noise @ noise, 1e-290)))


def give_cautions(inquiry: Inquiry, analysis: Analysis) -> None:
    sample, notes, axis = analysis.sample, inquiry.notes, analysis.region.axis
    _about_clusters(sample, notes)
    _about_rows(inquiry.question, sample, analysis.cells.of_row >= 0, notes)
    if analysis.serial is not None:
        warn_of_unit_root(_highest_persistence(sample, analysis.serial.rho), sample.size, notes)
    elif sample.independent and sample.counts is None:
        _about_neglected_order(sample.x[:, axis], analysis.residuals, 1e3 * sample.rounding(axis), notes)
