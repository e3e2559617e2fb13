"""The shapes of many regression curves in one regressor."""

from kshape.studies._screen.report import ScreenReport
from kshape.studies._screen.study import screen

__all__ = ["ScreenReport", "screen"]
