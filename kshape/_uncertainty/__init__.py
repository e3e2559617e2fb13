"""Estimates, their scores under each kind of dependence, standard errors and bands. It knows no shapes."""

from kshape._uncertainty.bands import Band, band, confidence_band
from kshape._uncertainty.dependence import (
    Clustered,
    Dependence,
    Independent,
    Serial,
    bartlett_lag,
    checked_dependence,
    cluster_codes,
)
from kshape._uncertainty.estimates import Estimates, Scores, derivative_of, derivative_on_host
from kshape._uncertainty.law import simulate_law
from kshape._uncertainty.sandwich import covariance, deviation_bound, omega_of
from kshape._uncertainty.scorers import FitScorer, RowTerms
from kshape._uncertainty.scores import fit_scores, series_scores, with_smoothing_bias
from kshape._uncertainty.simulation import DEFAULT_DRAWS, Plan, make_plan, report_failures, simulate
from kshape._uncertainty.spread import Spread, matrix_root, plain_spread, spread, t_ratios

__all__ = [
    "DEFAULT_DRAWS",
    "Band",
    "Clustered",
    "Dependence",
    "Estimates",
    "FitScorer",
    "Independent",
    "Plan",
    "RowTerms",
    "Scores",
    "Serial",
    "Spread",
    "band",
    "bartlett_lag",
    "checked_dependence",
    "cluster_codes",
    "confidence_band",
    "covariance",
    "derivative_of",
    "derivative_on_host",
    "deviation_bound",
    "fit_scores",
    "make_plan",
    "matrix_root",
    "omega_of",
    "plain_spread",
    "report_failures",
    "series_scores",
    "simulate",
    "simulate_law",
    "spread",
    "t_ratios",
    "with_smoothing_bias",
]
