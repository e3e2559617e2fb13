"""What a study returns: the report, its tables and its plots."""

from kshape.studies._report.curves import Curves, curve_table, difference_curves
from kshape.studies._report.picture import Picture, Table, joined, one_row
from kshape.studies._report.report import Report, make_report
from kshape.studies._report.violations import Violations, merged_violations, pointwise_violations

__all__ = [
    "Curves",
    "Picture",
    "Report",
    "Table",
    "Violations",
    "curve_table",
    "difference_curves",
    "joined",
    "make_report",
    "merged_violations",
    "one_row",
    "pointwise_violations",
]
