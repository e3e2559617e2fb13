"""A report in the outcome's own units, where the study has chosen a link for the test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._regression import Link, Outcome
from kshape.studies._regression.sample import Sample
from kshape.studies._report import Table

_LEVELS = (np.arange(200) + 0.5) / 200


class Unlinking(NamedTuple):
    """The mean of y over the sample's controls, as a function of the curve on the link's scale."""

    link: Link
    offsets: Float[np.ndarray, " groups"]  # what the controls add, in equal groups of the rows

    def mean(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return self.link.mean(values[:, None] + self.offsets).mean(1)

    def slope(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return self.link.variance(self.link.mean(values[:, None] + self.offsets)).mean(1)

    def derivative(self, on_scale: Callable[[int], np.ndarray], order: int) -> Float[np.ndarray, " n"]:
        """By the chain rule, from the curve's derivatives on the link's scale."""
        values = on_scale(0)
        if order < 2:
            return self.slope(values) * on_scale(1) if order else self.mean(values)
        means = self.link.mean(values[:, None] + self.offsets)
        bend = (self.link.variance(means) * self.link.skewing(means)).mean(1)
        return bend * on_scale(1) ** 2 + self.slope(values) * on_scale(2)

    def curve(self, table: Table) -> Table:
        slope, changed = self.slope(table["fit"]), {}
        # With few values of x, a slope is the difference from the row above.
        between = _quotient_of_steps(self.mean(table["fit"]), table["fit"], slope)
        for name, values in table.items():
            if name in ("fit", "fit_lower", "fit_upper", "nearest"):
                changed[name] = self.mean(values)
            elif name == "fit_std_error":
                changed[name] = values * slope
            elif name.startswith("slope"):
                changed[name] = values * (between if np.isnan(values[0]) else slope)
        return table | changed

    def windows(self, table: Table, x: np.ndarray, curve: np.ndarray) -> Table:
        """Put the windows in y's units, to first order, at the curve's height in the middle of each."""
        order = np.argsort(x)
        heights = np.interp((table["low"] + table["high"]) / 2, x[order], curve[order])
        return table | {"estimate": table["estimate"] * self.slope(heights)}


def _quotient_of_steps(top: np.ndarray, bottom: np.ndarray, limit: np.ndarray) -> np.ndarray:
    rise, run = np.diff(top, prepend=top[0]), np.diff(bottom, prepend=bottom[0])
    return np.where(abs(run) > 1e-9, rise / run, limit)


def unlinking(sample: Sample, outcome: Outcome) -> Unlinking | None:
    if sample.linked is None or not sample.linked.chosen:
        return None
    offsets = sample.y - outcome.centre - outcome.unit * outcome.adjusted
    weights = sample.mass / sample.linked.slope
    return Unlinking(
        sample.linked.link, np.quantile(offsets, _LEVELS, weights=weights, method="inverted_cdf")
    )
