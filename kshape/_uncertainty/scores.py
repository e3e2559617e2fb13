"""The one place where arguments select a kind of dependence, and the scores of a fit or a series under it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array
from kshape._base.limits import checked_count
from kshape._fitting import Block, Fit, Model, OnHost, Rows, Sharded, model_of, rows_of, values_at
from kshape._uncertainty.clustered_rows import of_clusters
from kshape._uncertainty.clusters import Clustered, cluster_codes
from kshape._uncertainty.dependence import Independent, ScoreDependence
from kshape._uncertainty.estimates import Scores
from kshape._uncertainty.independent_rows import IndependentRows
from kshape._uncertainty.influence import Dependence
from kshape._uncertainty.scorers import FitScorer, MeanScorer
from kshape._uncertainty.serial import Serial
from kshape._uncertainty.serial_rows import SerialRows


def _checked_lag(clusters: object, hac: bool | int, rows: int) -> int | None:
    """None leaves it to the data."""
    if clusters is not None:
        raise ValueError("choose clusters or hac, not both; for a panel over time, use studies.portfolios")
    return None if hac is True else checked_count("hac (the lag)", hac, 0, rows - 1)


def chosen_dependence(clusters: list[Int[Array, " rows"]], hac: bool | int | None, rows: int) -> Dependence:
    """That of a regression's rows. `clusters` holds the codes of each way."""
    if len(clusters) > 2:
        raise ValueError(f"clusters may have one or two ways, but has {len(clusters)}")
    if hac is not False and hac is not None:
        return SerialRows(_checked_lag(clusters or None, hac, rows))
    return of_clusters(clusters) if clusters else IndependentRows()


def checked_dependence(rows: Rows, clusters: Any, hac: bool | int | None) -> ScoreDependence:
    """That of a fit's scores."""
    if hac is False or hac is None:
        return Independent() if clusters is None else Clustered(cluster_codes(clusters, rows.size))
    lag = _checked_lag(clusters, hac, rows.size)
    if isinstance(rows, Sharded):
        raise ValueError("hac needs the rows in order on one device: fit without mesh=, or cluster by period")
    return Serial(lag)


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


def series_scores(series: Float[np.ndarray, "dates k"], dependence: ScoreDependence) -> Scores:
    """Of the mean of `series`."""
    dates = len(series)
    rows = OnHost(Block(values_at(np.arange(dates)[:, None]), series), dates)
    return dependence.scores(MeanScorer(series.mean(0), dates), rows)


def with_smoothing_bias(model: Model, scores: Scores) -> Scores:
    """Adds the variance that the shrinkage bias has if the penalty is read as a prior (Wahba's intervals)."""
    noise = scores.covariance.trace() / model.edf
    return scores._replace(covariance=scores.covariance + noise * model.whitened_penalty)
