"""Estimates, their errors under each kind of dependence, and bands. It knows no shapes."""

from kshape._uncertainty.bands import Band, Derivative, band, confidence_band, with_errors
from kshape._uncertainty.clusters import cluster_codes
from kshape._uncertainty.dependence import Independent, ScoreDependence
from kshape._uncertainty.estimates import (
    Estimates,
    NullLaw,
    Scores,
    derivative_of,
    derivative_on_host,
    in_float_range,
)
from kshape._uncertainty.independent_rows import IndependentRows
from kshape._uncertainty.influence import (
    LEAST_KEPT,
    Assessment,
    Contrasts,
    Dependence,
    Errors,
    Influence,
    KnownNoise,
    Layout,
    LocalFit,
)
from kshape._uncertainty.law import Law, simulate_law
from kshape._uncertainty.moments import WindowMoments, quadratic_forms, t_ratios
from kshape._uncertainty.periods import Persistence
from kshape._uncertainty.places import make_maps
from kshape._uncertainty.roots import canonical_root, matrix_root, row_space
from kshape._uncertainty.sandwich import covariance, deviation_bound, omega_of
from kshape._uncertainty.scorers import FitScorer, RowTerms
from kshape._uncertainty.scores import (
    FitScoring,
    checked_dependence,
    checked_persistence,
    chosen_dependence,
    fit_scoring,
    persistence_caution,
    series_scores,
    with_smoothing_bias,
)
from kshape._uncertainty.serial import Serial, bartlett_lag
from kshape._uncertainty.simulation import (
    DEFAULT_DRAWS,
    Draws,
    Plan,
    host_key,
    make_plan,
    report_failures,
    simulate,
    typed_key,
)
from kshape._uncertainty.skewness import NO_SKEW, beyond_chance
from kshape._uncertainty.slopes import Sampling, Statistic, with_quantile_gradient, with_tail_gradient
from kshape._uncertainty.spread import plain_spread, spread
from kshape._uncertainty.trends import smooth_terms

__all__ = [
    "DEFAULT_DRAWS",
    "LEAST_KEPT",
    "NO_SKEW",
    "Assessment",
    "Band",
    "Contrasts",
    "Dependence",
    "Derivative",
    "Draws",
    "Errors",
    "Estimates",
    "FitScorer",
    "FitScoring",
    "Independent",
    "IndependentRows",
    "Influence",
    "KnownNoise",
    "Law",
    "Layout",
    "LocalFit",
    "NullLaw",
    "Persistence",
    "Plan",
    "RowTerms",
    "Sampling",
    "ScoreDependence",
    "Scores",
    "Serial",
    "Statistic",
    "WindowMoments",
    "band",
    "bartlett_lag",
    "beyond_chance",
    "canonical_root",
    "checked_dependence",
    "checked_persistence",
    "chosen_dependence",
    "cluster_codes",
    "confidence_band",
    "covariance",
    "derivative_of",
    "derivative_on_host",
    "deviation_bound",
    "fit_scoring",
    "host_key",
    "in_float_range",
    "make_maps",
    "make_plan",
    "matrix_root",
    "omega_of",
    "persistence_caution",
    "plain_spread",
    "quadratic_forms",
    "report_failures",
    "row_space",
    "series_scores",
    "simulate",
    "simulate_law",
    "smooth_terms",
    "spread",
    "t_ratios",
    "typed_key",
    "with_errors",
    "with_quantile_gradient",
    "with_smoothing_bias",
    "with_tail_gradient",
]
