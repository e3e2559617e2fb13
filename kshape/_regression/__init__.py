"""The default test of a regression curve, written once for NumPy on the host and for JAX under a trace.

A `Design` holds what depends on x, the weights and the controls. An estimand turns it and y into an
`Influence`, a `Dependence` turns that into each window's `WindowMoments`, and the engine decides.
"""

from kshape._regression.cells import Binning, Cells, Slabs, cut, most_bins
from kshape._regression.curve import (
    LENGTHSCALE,
    PIVOTS,
    Curve,
    Smoother,
    claimed_bins,
    make_smoother,
    tuned_curve,
)
from kshape._regression.design import Design, Rows, make_design
from kshape._regression.doubts import outcome_doubts, thin_support
from kshape._regression.mean import Outcome, least_variance, mean_outcome
from kshape._regression.partialled import Partialled
from kshape._regression.pure import MIN_ROWS, regression_test
from kshape._regression.weighing import less_own_regressor, measured, window_evidence
from kshape._regression.windows import CellWindows, cell_windows_of

__all__ = [
    "LENGTHSCALE",
    "MIN_ROWS",
    "PIVOTS",
    "Binning",
    "CellWindows",
    "Cells",
    "Curve",
    "Design",
    "Outcome",
    "Partialled",
    "Rows",
    "Slabs",
    "Smoother",
    "cell_windows_of",
    "claimed_bins",
    "cut",
    "least_variance",
    "less_own_regressor",
    "make_design",
    "make_smoother",
    "mean_outcome",
    "measured",
    "most_bins",
    "outcome_doubts",
    "regression_test",
    "thin_support",
    "tuned_curve",
    "window_evidence",
]
