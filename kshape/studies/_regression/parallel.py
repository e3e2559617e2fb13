"""Whether several groups have one curve, up to a shift."""

import numpy as np

from kshape._base import constants
from kshape._base.arrays import concatenated
from kshape._testing import Slacks, Windows, cell_windows, decide, local_polynomials
from kshape.studies._regression.analysis import analyse, cell_errors
from kshape.studies._regression.arguments import Arguments, Labels, Numeric
from kshape.studies._regression.cells import Cells, make_cells
from kshape.studies._regression.means import residual_means
from kshape.studies._regression.region import Region
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.smoother import FitChoices
from kshape.studies._shared.scope import Inquiry

_MAX_OWN_CONTROLS = 400  # columns, once each group has its own effect of each control


def pooled_arguments(arguments: Arguments, groups: Labels) -> Arguments:
    """One curve, and for each group its own level, fixed effects and effects of the controls."""
    inside, count = groups.codes[:, None] == np.arange(len(groups.labels)), len(groups.labels)

    def within(way: Labels) -> Labels:
        known = (way.codes >= 0) & (groups.codes >= 0)
        codes = np.full(len(known), -1)
        labels, codes[known] = np.unique((way.codes * count + groups.codes)[known], return_inverse=True)
        return Labels(way.name, codes, labels)

    lines, categories = arguments.numbers["controls"], list(map(within, arguments.labels["controls"]))
    if count * len(lines) > _MAX_OWN_CONTROLS:
        raise ValueError(f"{count} groups with {len(lines)} controls each need too many columns")
    # A control that is constant in a group may be collinear there, and is then dropped as usual.
    own_lines = [Numeric(name, values * own) for name, values in lines for own in inside.T]
    shifts = [Numeric(groups.name, 1.0 * own) for own in inside.T[1:]]
    return arguments._replace(
        numbers=arguments.numbers | {"controls": shifts + own_lines},
        labels=arguments.labels
        | {"controls": categories, "absorb": list(map(within, arguments.labels["absorb"])), "by": [groups]},
    )


def _differences(cells: Cells, group: int) -> Windows:
    """Windows on the slope of one group's distance from the others, as contrasts of all cells."""
    share, others = cells.share, np.arange(len(cells.share)) != group
    rest = share[others].sum(0)
    comparable = (cells.sizes[group] > 0) & (rest > 0)
    precision = comparable * share[group] * rest / share.sum(0)
    rows_per_bin = min(cells.sizes[group].sum(), cells.sizes[others].sum()) / share.shape[1]
    narrowest = int(np.ceil(constants.ROWS_PER_WINDOW[1] / max(rows_per_bin, 0.1)))
    windows = cell_windows(share.shape[1], 1, narrowest, 2.0, "equal")
    weighted, total = local_polynomials(cells.ranks, precision, windows.weight, 1)
    difference = np.where(others[:, None], -share / rest.clip(min=1e-100), 1.0)
    return Windows(
        (weighted[:, None] * difference).reshape(len(total), -1)[total > 0], windows.prior[total > 0]
    )


def parallel_pvalue(inquiry: Inquiry, sample: Sample, region: Region, choices: FitChoices) -> float:
    """Under one curve for all, no group's residuals have a slope against the others'."""
    cells = make_cells(
        sample, region if sample.x.shape[1] == 1 else region._replace(grid=None), 64, sample.group
    )
    analysis = analyse(inquiry, sample, region, choices, cells)
    assert analysis.design is not None
    away = residual_means(cells, analysis.design, analysis.smoother, sample, analysis.residuals)
    means, count = cell_errors(analysis, analysis.design, away), len(cells.share)
    matrix, prior = concatenated([_differences(cells, group) for group in range(count if count > 2 else 1)])
    if not len(prior):
        raise ValueError("the groups share too little of the range of x")
    matrix = np.concatenate([matrix, -matrix])
    slacks = Slacks(
        means.estimates.combined(matrix),
        np.tile(prior, 2),
        sample.rounding(region.axis) * np.abs(matrix).sum(1),
    )
    return float(decide(inquiry.question, slacks, means.scores).pvalue)
