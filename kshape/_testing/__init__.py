"""The engine: hypotheses, windows, and the two calibrations. It does not know where estimates come from.

A caller turns its estimates into `Slacks`, which the null says are non-negative, and `decide` does the rest.
"""

from kshape._testing.cell_windows import (
    Windows,
    bumps,
    cell_windows,
    divided_differences,
    innermost,
    local_polynomials,
    rank_bins,
    tail_weights,
    value_ranks,
)
from kshape._testing.cone.wald import WaldTest, chibar_weights, wald_statistic, wald_test
from kshape._testing.engine import decide, decide_on_grid, reverse_pvalue
from kshape._testing.evidence import Slacks, Verdict
from kshape._testing.hypotheses import (
    Constraint,
    Question,
    Shape,
    beyond_signs,
    checked_axis,
    make_question,
    parse_shape,
)
from kshape._testing.turns import Extents, Turn, decide_turns

__all__ = [
    "Constraint",
    "Extents",
    "Question",
    "Shape",
    "Slacks",
    "Turn",
    "Verdict",
    "WaldTest",
    "Windows",
    "beyond_signs",
    "bumps",
    "cell_windows",
    "checked_axis",
    "chibar_weights",
    "decide",
    "decide_on_grid",
    "decide_turns",
    "divided_differences",
    "innermost",
    "local_polynomials",
    "make_question",
    "parse_shape",
    "rank_bins",
    "reverse_pvalue",
    "tail_weights",
    "value_ranks",
    "wald_statistic",
    "wald_test",
]
