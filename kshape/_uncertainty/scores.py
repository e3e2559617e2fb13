"""The one place where arguments select a kind of dependence, and the scores of a fit or a series under it."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from kshape._base import checks
from kshape._base.arrays import Array, is_concrete
from kshape._base.compiling import program
from kshape._base.errors import Caution
from kshape._base.limits import checked_count
from kshape._base.pytree import pytree
from kshape._fitting import (
    Block,
    Fit,
    InMemory,
    Model,
    OnHost,
    Rows,
    Sharded,
    model_of,
    require_exogenous,
    require_free,
    rows_of,
    values_at,
)
from kshape._uncertainty.clustered_rows import of_clusters
from kshape._uncertainty.clusters import cluster_codes, clustered
from kshape._uncertainty.correlated_rows import SerialRows, SpatialRows
from kshape._uncertainty.dependence import Independent, ScoreDependence
from kshape._uncertainty.estimates import Scores
from kshape._uncertainty.independent_rows import IndependentRows
from kshape._uncertainty.influence import Dependence
from kshape._uncertainty.periods import Persistence
from kshape._uncertainty.places import Maps
from kshape._uncertainty.scorers import FitScorer, MeanScorer
from kshape._uncertainty.seasons import WithSeasons
from kshape._uncertainty.stratified_rows import StratifiedRows

_CLUSTERS_OR_HAC = "choose clusters or hac, not both; for a panel over time, use studies.portfolios"


def persistence_caution(scores: Scores, loadings: Float[Array, "n k"]) -> int | Int[Array, ""]:
    """Whether the noise in the mean of some estimates presses on the limit of persistence."""
    if scores.correlation is None:
        return 0
    return int(Caution.UNIT_ROOT) * (scores.correlation.pressure(loadings.mean(0)) > 1)


def checked_persistence(hac: bool | int | None, half_life: float | None, rows: int) -> Persistence | None:
    """The limit on persistence, or None if the rows are not in time order.

    Giving `half_life` says that they are.
    """
    if half_life is None and (hac is False or hac is None):
        return None
    if half_life is not None and not is_concrete(half_life):
        raise ValueError("half_life must be static under jit")
    lag = None if hac is None or isinstance(hac, bool) else checked_count("hac (the lag)", hac, 0, rows - 1)
    return Persistence(lag, None if half_life is None else float(checks.scalar("half_life", half_life)))


def chosen_dependence(
    clusters: list[Int[Array, " rows"]],
    persistence: Persistence | None,
    strata: Int[np.ndarray, " rows"] | None = None,
    places: Maps | None = None,
    radius: float | None = None,
) -> Dependence:
    """That of a regression's rows. `clusters` holds the codes of each way."""
    if len(clusters) > 2 - (strata is not None):
        ways = "one or two ways" if strata is None else "one way with strata"
        raise ValueError(f"clusters may have {ways}, but has {len(clusters)}")
    if persistence is not None and (clusters or strata is not None):
        raise ValueError(_CLUSTERS_OR_HAC if clusters else "choose strata or hac, not both")
    if places is not None and (clusters or strata is not None or persistence is not None):
        raise ValueError(
            "coordinates cannot be combined with clusters, strata or hac. It already lets the rows at one "
            "place be correlated in any way, as over the years of a panel"
        )
    if places is not None:
        return SpatialRows(places, None if radius is None else float(checks.scalar("radius", radius)))
    if radius is not None:
        raise ValueError("radius needs coordinates")
    if strata is not None:
        return StratifiedRows(strata, np.asarray(clusters[0]) if clusters else None)
    if persistence is not None:
        return SerialRows(persistence)
    return of_clusters(clusters) if clusters else IndependentRows()


def checked_dependence(
    rows: Rows,
    clusters: Any,
    hac: bool | int | None,
    half_life: float | None = None,
    *,
    bartlett: bool,
) -> ScoreDependence:
    """That of a fit's scores."""
    if (persistence := checked_persistence(hac, half_life, rows.size)) is None:
        return Independent() if clusters is None else clustered(cluster_codes(clusters, rows.size))
    if clusters is not None:
        raise ValueError(_CLUSTERS_OR_HAC)
    if isinstance(rows, Sharded):
        raise ValueError("hac needs the rows in order on one device: fit without mesh=, or cluster by period")
    return SerialRows(persistence).of_scores(rows.size, printed=bartlett)[0]


@program(small=True)
def _covariance_at_zero(model: Model) -> Float[Array, "m m"]:
    return model.root.T @ model.quadratic.curvature @ model.root


@pytree
class FitScoring:
    """All that the scores of a fit are made from."""

    model: Model
    rows: Rows
    dependence: ScoreDependence
    leverage: float

    @property
    def is_on_one_device(self) -> bool:
        return isinstance(self.rows, InMemory)

    def scores(self) -> Scores:
        """With the mean-variance objective, noise in ĥ shrinks the very scores that should measure it. Their
        covariance at h = 0 is free of that, and serves as a floor."""
        model = self.model
        scores = self.dependence.scores(FitScorer(model, self.leverage), self.rows)._replace(of_fit=True)
        return scores._replace(under_null=_covariance_at_zero(model)) if model.centred else scores


def fit_scoring(
    fit: Fit,
    leverage: bool,
    clusters: Any,
    hac: bool | int,
    half_life: float | None = None,
    *,
    bartlett: bool,
) -> FitScoring:
    require_free(
        fit, "its errors are not normal, and it obeys its shape whatever the data. Give the free fit"
    )
    if leverage or not bartlett:
        require_exogenous(fit, "use studies.regression(..., instruments=), or covariance without leverage")
    model, rows = model_of(fit), rows_of(fit)
    dependence = checked_dependence(rows, clusters, hac, half_life, bartlett=bartlett)
    return FitScoring(model, rows, dependence, float(leverage))


def series_scores(series: Float[np.ndarray, "dates k"], dependence: ScoreDependence) -> Scores:
    """The scores of the mean of `series`."""
    dates = len(series)
    rows = OnHost(Block(values_at(np.arange(dates)[:, None]), series), dates)
    scores = dependence.scores(MeanScorer(series.mean(0), dates), rows)
    if scores.correlation is None:
        return scores
    return scores._replace(correlation=WithSeasons(scores.correlation, series - series.mean(0)))


def with_smoothing_bias(model: Model, scores: Scores) -> Scores:
    """Adds the variance that the shrinkage bias has if the penalty is read as a prior (Wahba's intervals)."""
    noise = scores.covariance.trace() / model.edf
    return scores._replace(covariance=scores.covariance + noise * model.whitened_penalty)
