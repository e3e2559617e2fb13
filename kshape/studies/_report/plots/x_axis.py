"""The scale and the ticks of the tested regressor."""

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, FuncFormatter, Locator, LogLocator, NullFormatter, ScalarFormatter

from kshape.studies._report.picture import Scene
from kshape.studies._shared.columns import as_dates, in_years

_FEW_DECADES = 100.0
_DATE_UNITS = ("Y", "M", "D", "m", "s", "ms")


class _YearLocator(Locator):
    """Round dates, on an axis that counts years."""

    def __call__(self) -> list[float]:
        assert self.axis is not None
        ends = matplotlib.dates.num2date(
            matplotlib.dates.date2num(as_dates(sorted(self.axis.get_view_interval())))
        )
        days = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7).tick_values(*ends)
        return in_years([own.replace(tzinfo=None) for own in matplotlib.dates.num2date(days)]).tolist()


class _YearFormatter(Formatter):
    def format_ticks(self, values: list[float]) -> list[str]:
        """Label the ticks in the coarsest unit that all of them are whole in."""
        ticks = as_dates(values)
        unit = next(own for own in _DATE_UNITS if (ticks.astype(f"datetime64[{own}]") == ticks).all())
        return [str(own).replace("T", " ") for own in ticks.astype(f"datetime64[{unit}]")]

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]


def _logarithmic(axes: Axes, scene: Scene) -> None:
    """A zero stands a short way left of the least positive value."""
    data = () if scene.picture.data is None else scene.picture.data[0]
    x = np.append(scene.tables["curve"]["x"], data)
    if scene.picture.axis.dated or x.min() < 0:
        held = "dates" if scene.picture.axis.dated else f"negative values, down to {x.min():.4g}"
        raise ValueError(f"log_x needs numbers from zero upwards, and {scene.picture.x_label} has {held}")
    least = x[x > 0].min()
    if x.min() > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if x.max() < _FEW_DECADES * least else (1,)))
    else:
        decade = 10 ** np.floor(np.log10(least))
        axes.set_xscale("symlog", linthresh=decade, linscale=0.5)
        axes.set_xlim(-decade / 4, 1.3 * x.max())
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))


def dress_x_axis(axes: Axes, scene: Scene) -> None:
    if scene.log_x:
        _logarithmic(axes, scene)
    elif scene.picture.axis.dated:
        axes.xaxis.set_major_locator(_YearLocator())
        axes.xaxis.set_major_formatter(_YearFormatter())
        for label in axes.get_xticklabels():
            label.set(rotation=30, ha="right")
    else:
        axes.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
