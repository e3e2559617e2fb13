"""Places on the tested regressor, as a reader expects to see them."""

from typing import NamedTuple

import numpy as np

from kshape.studies._shared.columns import as_dates

_DIGITS = 4
_DAYS_TOLD_BY_DATE, _DAYS_TOLD_BY_MINUTE = 14, 0.1  # the least spans


class Axis(NamedTuple):
    low: float = 0.0
    high: float = 1.0
    dated: bool = False  # its numbers are years

    def text(self, value: float) -> str:
        """Write a value with enough digits to tell places within the range apart."""
        if self.dated and np.isfinite(value):
            return self._date_text(value)
        size = max(abs(self.low), abs(self.high))
        offset = np.log10(size / (self.high - self.low)) if self.high > self.low else 0.0
        return f"{value:.{_DIGITS + max(int(offset), 0)}g}"

    def _date_text(self, value: float) -> str:
        days = np.ptp(as_dates([self.low, self.high])) / np.timedelta64(1, "D")
        unit = "D" if days >= _DAYS_TOLD_BY_DATE else "m" if days >= _DAYS_TOLD_BY_MINUTE else "s"
        return str(as_dates(value).astype(f"datetime64[{unit}]")).replace("T", " ")

    def interval(self, low: float, high: float) -> str:
        return f"[{self.text(low)}, {self.text(high)}]"
