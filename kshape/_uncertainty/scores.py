"""The scores of a fit, and of a time series."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array
from kshape._fitting import Block, Fit, Model, OnHost, model_of, rows_of, values_at
from kshape._uncertainty.dependence import Dependence, checked_dependence
from kshape._uncertainty.estimates import Scores
from kshape._uncertainty.scorers import FitScorer, MeanScorer


@jax.jit
def _covariance_at_zero(model: Model) -> Float[Array, "m m"]:
    return model.root.T @ model.quadratic.curvature @ model.root


def fit_scores(fit: Fit, leverage: bool, clusters: Any, hac: bool | int) -> Scores:
    """With the mean-variance objective, noise in ĥ shrinks the very scores that should measure it. Their
    covariance at h = 0 is free of that, and serves as a floor."""
    model, rows = model_of(fit), rows_of(fit)
    scores = checked_dependence(rows, clusters, hac).scores(FitScorer(model, float(leverage)), rows)
    scores = scores._replace(of_fit=True)
    return scores._replace(under_null=_covariance_at_zero(model)) if model.centred else scores


def series_scores(series: Float[np.ndarray, "dates k"], dependence: Dependence) -> Scores:
    """Of the mean of `series`."""
    dates = len(series)
    rows = OnHost(Block(values_at(np.arange(dates)[:, None]), series), dates)
    return dependence.scores(MeanScorer(series.mean(0), dates), rows)


def with_smoothing_bias(model: Model, scores: Scores) -> Scores:
    """Adds the variance that the shrinkage bias has if the penalty is read as a prior (Wahba's intervals)."""
    noise = scores.covariance.trace() / model.edf
    return scores.plus(noise * model.whitened_penalty)
