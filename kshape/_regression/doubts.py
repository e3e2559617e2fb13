"""Samples on which no test of a mean could hold its level."""

from jaxtyping import Float

from kshape._base.arrays import Array, array_module, quotient
from kshape._base.errors import Caution, Doubt
from kshape._regression.design import Design
from kshape._testing import Evidence, Question

_FEW_EVENTS, _FEW_WEIGHTED_ROWS = 10, 20
_DOMINANT_ROW, _ROWS_TO_JUDGE_TAILS = 0.5, 30
_FEWEST_DF = 2.5


def thin_support(evidence: Evidence) -> Doubt:
    """A sample may have many clusters, and yet only a few on one side of every window."""
    most = array_module(evidence).where(evidence.prior > 0, evidence.units, 0.0).max(-1)
    return Doubt(Caution.THIN_SUPPORT, most < _FEWEST_DF, most + 1)


def outcome_doubts(
    question: Question, design: Design, y: Float[Array, "... rows"], noise: Array | None = None
) -> list[Doubt]:
    """Doubts about the outcome's own values, of which at most one applies.

    Its tails are judged by `noise`, if that is given.
    """
    xp, layout = array_module(y), design.layout
    tested = slice(None) if design.cells.untested == (0, 0) else layout.tested[layout.cell]
    y, counts, mass = y[..., tested], layout.counts[tested], layout.mass[tested]
    weight = 1.0 if layout.weight is None else layout.weight[tested]
    size, lowest, highest = counts.sum(), y.min(-1), y.max(-1)
    effective = mass.sum() ** 2 / (mass * weight).sum()
    uneven = xp.broadcast_to((effective < _FEW_WEIGHTED_ROWS) & (effective < size / 2), lowest.shape)

    events = xp.minimum((y != lowest[..., None]) @ counts, (y != highest[..., None]) @ counts)
    never_occurs = any(own.order == 0 for own in question.constraints) & ((lowest == 0) | (lowest == 1))
    rare = (events < _FEW_EVENTS) & (events < size / 2) & ((events > 0) | never_occurs) & ~uneven

    deviations = quotient(y - (y @ mass / mass.sum())[..., None], (highest - lowest)[..., None])
    deviations = deviations if noise is None else noise[..., tested]
    squares = (weight * deviations) ** 2 * (counts > 0)
    largest = quotient(squares.max(-1), squares @ counts)
    heavy = (largest > _DOMINANT_ROW) & (size >= _ROWS_TO_JUDGE_TAILS) & ~uneven & ~rare
    return [
        Doubt(Caution.UNEVEN_WEIGHTS, uneven, effective),
        Doubt(Caution.FEW_EVENTS, rare, events),
        Doubt(Caution.HEAVY_TAILS, heavy, largest),
    ]
