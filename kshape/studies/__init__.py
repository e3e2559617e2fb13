"""One call from a table to a verdict.

The studies take NumPy, pandas or polars input, turn float64 on for their own duration, and return a `Report`
of plain values.
"""

from kshape.studies._portfolios import portfolios
from kshape.studies._regression import regression
from kshape.studies._report import Report
from kshape.studies._screen import ScreenReport, screen
from kshape.studies._sdf import sdf

__all__ = ["Report", "ScreenReport", "portfolios", "regression", "screen", "sdf"]
