"""The shape of a regression curve E[y | x]."""

from typing import Any

from kshape._base.arrays import Numbers
from kshape._testing import Shape
from kshape.kernels._algebra import KernelLike
from kshape.studies._regression.analysis import analyse, estimate, judge
from kshape.studies._regression.cautions import give_cautions
from kshape.studies._regression.findings import regression_report
from kshape.studies._regression.region import make_region
from kshape.studies._regression.sample import make_sample
from kshape.studies._report import Report
from kshape.studies._shared.scope import open_inquiry, study_scope


@study_scope
def regression(
    x: Any,
    y: Any,
    shape: Shape,
    *,
    data: Any = None,
    axis: int | str = 0,
    x_range: tuple[float | None, float | None] | None = None,
    bound: Numbers = 0.0,
    controls: Any = None,
    absorb: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    clusters: Any = None,
    hac: bool | int = False,
    missing: str = "raise",
    kernel: KernelLike | None = None,
    lam: float | None = None,
    rank: int | None = None,
    grid: Numbers | None = None,
    method: str = "windows",
    alpha: float = 0.05,
    draws: int | None = None,
    mc_error: float | None = None,
    seed: int = 0,
) -> Report:
    """Test the null that E[y | x] has `shape`.

    Args:
        x: (N,), or (N, d) for several regressors, which enter the kernel together. Dates count as years.
        shape: positive, negative, increasing, decreasing, convex or concave; or several, as in
            "decreasing and convex".
        data: a pandas or polars table. Every argument that takes data may then be names of its columns.
        axis: the position or the name of the regressor that the shape refers to.
        x_range: (low, high) of that regressor to test on. All rows still enter the fit.
        bound: replaces zero, so "decreasing" with bound=1 means a slope of at most 1. One for each shape.
        controls: (N, q) regressors that enter linearly. The curve is that at their means. Text, boolean and
            categorical columns become dummies, and collinear ones are dropped and named.
        absorb: (N,) or (N, k) labels of fixed effects.
        weights: (N,) non-negative weights.
        frequencies: (N,) whole numbers; a row stands for this many identical rows.
        clusters: (N,) or (N, 2) labels; rows that share a label may be correlated.
        hac: for rows in time order: True, or a Bartlett lag.
        missing: "drop" leaves out rows with missing values, and counts them in the report.
        kernel, lam, rank, grid: override what the study would choose, in the units of x.
        method: "paper" runs the printed Wald test on the fit's derivative.
        alpha, draws, mc_error: see `kshape.wald_test`. Bands have coverage 1 − alpha.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(-1, 1, 500)
    >>> regression(x, x**2 + 0.3 * rng.standard_normal(500), "increasing").rejected
    True
    """
    inquiry = open_inquiry(
        shape, seed, bound=bound, method=method, alpha=alpha, draws=draws, mc_error=mc_error
    )
    given = {"x": x, "y": y, "controls": controls, "absorb": absorb, "weights": weights}
    given |= {"frequencies": frequencies, "clusters": clusters}
    sample = make_sample(given, data=data, hac=hac, missing=missing, notes=inquiry.notes)
    region = make_region(sample, axis, x_range, grid, inquiry.notes)
    analysis = analyse(inquiry, sample, region, kernel=kernel, lam=lam, rank=rank)
    give_cautions(inquiry, analysis)
    means = estimate(inquiry.question, analysis)
    verdict, violations = judge(inquiry.question, analysis, means)
    return regression_report(inquiry, analysis, means, verdict, violations)
