"""Estimates, their scores under each kind of dependence, standard errors and bands. It knows no shapes."""

from kshape._uncertainty.bands import Band, FitBand, band, confidence_band
from kshape._uncertainty.clusters import Clustered, cluster_codes
from kshape._uncertainty.dependence import Dependence, Independent
from kshape._uncertainty.estimates import (
    Estimates,
    Level,
    Noise,
    NullLaw,
    Scores,
    derivative_of,
    derivative_on_host,
    in_float_range,
)
from kshape._uncertainty.law import Law, simulate_law
from kshape._uncertainty.noise import cell_moments, smooth_noise
from kshape._uncertainty.normals import Stock, normals_of, stock_for
from kshape._uncertainty.roots import canonical_root, matrix_root
from kshape._uncertainty.sandwich import covariance, deviation_bound, omega_of
from kshape._uncertainty.scorers import MAX_LEVERAGE, FitScorer, RowTerms
from kshape._uncertainty.scores import checked_dependence, fit_scores, series_scores, with_smoothing_bias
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
from kshape._uncertainty.skewness import beyond_chance
from kshape._uncertainty.slopes import Sampling, Statistic, with_quantile_gradient, with_tail_gradient
from kshape._uncertainty.spread import Spread, plain_spread, quadratic_forms, spread, t_ratios
from kshape._uncertainty.unequal import Clustering, rebalanced, slope_variance
from kshape._uncertainty.working import (
    Persistence,
    autoregression,
    by_cell,
    cluster_effects,
    level_of_clusters,
    persistence,
)

__all__ = [
    "DEFAULT_DRAWS",
    "MAX_LEVERAGE",
    "Band",
    "Clustered",
    "Clustering",
    "Dependence",
    "Draws",
    "Estimates",
    "FitBand",
    "FitScorer",
    "Independent",
    "Law",
    "Level",
    "Noise",
    "NullLaw",
    "Persistence",
    "Plan",
    "RowTerms",
    "Sampling",
    "Scores",
    "Serial",
    "Spread",
    "Statistic",
    "Stock",
    "autoregression",
    "band",
    "bartlett_lag",
    "beyond_chance",
    "by_cell",
    "canonical_root",
    "cell_moments",
    "checked_dependence",
    "cluster_codes",
    "cluster_effects",
    "confidence_band",
    "covariance",
    "derivative_of",
    "derivative_on_host",
    "deviation_bound",
    "fit_scores",
    "host_key",
    "in_float_range",
    "level_of_clusters",
    "make_plan",
    "matrix_root",
    "normals_of",
    "omega_of",
    "persistence",
    "plain_spread",
    "quadratic_forms",
    "rebalanced",
    "report_failures",
    "series_scores",
    "simulate",
    "simulate_law",
    "slope_variance",
    "smooth_noise",
    "spread",
    "stock_for",
    "t_ratios",
    "typed_key",
    "with_quantile_gradient",
    "with_smoothing_bias",
    "with_tail_gradient",
]
