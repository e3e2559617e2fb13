"""What a regression warns of, once it has been fitted."""

import numpy as np

from kshape._base.errors import Doubt
from kshape._regression import Design, mean_outcome, misfit_doubts, outcome_doubts
from kshape._testing import Question
from kshape.studies._regression.analysis import Analysis, design_for
from kshape.studies._regression.neighbours import neighbours_agree
from kshape.studies._regression.region import Region
from kshape.studies._regression.sample import Sample
from kshape.studies._shared.scope import Inquiry, Notes

_LEAST_OWN_VARIANCE = 0.01


def warn_of_design(question: Question, sample: Sample, design: Design, axis: int, notes: Notes) -> None:
    name, layout = sample.names[axis], design.layout
    if sample.ranked["x"][axis] is not None and question.orders[-1] == 2:
        notes.warn(f"Curvature is tested in the ranks of {name}, and depends on their even spacing.")
    if sample.bends is not None and len(sample.bends.terms) and sample.effects is None:
        rank = layout.position.clip(0.0, 1.0)
        rank = rank - rank @ layout.cell_mass / layout.size
        left = rank @ design.estimator.information @ rank / (rank**2 @ layout.cell_mass)
        if left < _LEAST_OWN_VARIANCE:
            notes.warn(
                f"The controls all but determine {name}: they leave {left:.2%} of its variation. The test "
                f"can show little, and what their curves miss may pass for its effect."
            )


def dependence_doubts(question: Question, sample: Sample) -> list[Doubt]:
    """Signs of forgotten clusters, from the usual test on the sample's first regressor."""
    if sample.clusters is not None:
        return []
    design = design_for(question, sample, Region(0, (-np.inf, np.inf), None))
    doubts = sample.dependence.assess(mean_outcome(design, sample.y).influence).doubts
    return [own for own in doubts if own.applies]


def warn_of_rejection(analysis: Analysis, notes: Notes) -> None:
    """Strips leave a trace of what the terms miss. It matters only where that stands far above the noise."""
    sample, name = analysis.sample, analysis.sample.names[analysis.region.axis]
    if analysis.tested.design is analysis.curve.design:
        return
    unit = np.arange(len(sample.y)) if sample.clusters is None else sample.clusters[:, 0]
    if neighbours_agree(sample.x, np.asarray(analysis.curve.outcome.influence.residuals), unit):
        notes.warn(
            f"The surface has kinks or detail that stand far above the noise, and {name} goes with the other "
            f"regressors. Their effect may then pass for its own. Check that the violation is large enough "
            f"to matter, and does not follow a kink."
        )


def warn_about(inquiry: Inquiry, analysis: Analysis) -> None:
    question, notes, sample, curve = inquiry.question, inquiry.notes, analysis.sample, analysis.curve
    warn_of_design(question, sample, curve.design, analysis.region.axis, notes)
    if sample.ranked["y"][0] is not None and question.orders[-1] == 2:
        notes.warn(
            f"Curvature is that of the mean rank of {sample.response}, and depends on their even spacing."
        )
    doubts = curve.assessment.doubts + misfit_doubts(curve.design, curve.outcome.influence, sample.watched)
    if sample.summaries is None and sample.linked is None:
        doubts += outcome_doubts(question, curve.design, sample.y)
    elif sample.summaries is None and sample.linked is not None:
        doubts += outcome_doubts(
            question, curve.design, sample.linked.observed, curve.outcome.influence.residuals
        )
    notes.warn_of(doubts, sample.response)
