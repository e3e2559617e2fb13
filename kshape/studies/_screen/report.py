"""What a screen returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from kshape._base.limits import checked_count
from kshape.studies._report import Page, Paged, Report, Table, plain_values, rows_of_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_PLOTTED, _LISTED = 24, 10


def qvalues(pvalues: Float[np.ndarray, " outcomes"]) -> Float[np.ndarray, " outcomes"]:
    """Benjamini and Yekutieli's, which hold the false discovery rate under any dependence. NaN stays NaN."""
    count = np.count_nonzero(~np.isnan(pvalues))
    order, ranks, adjusted = (
        np.argsort(pvalues)[:count],
        np.arange(1, count + 1),
        np.full(len(pvalues), np.nan),
    )
    scaled = pvalues[order] * count / ranks * np.sum(1 / ranks)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1].clip(max=1.0)
    return adjusted


def strongest_first(table: Table) -> Int[np.ndarray, " tested"]:
    order = np.lexsort((-table["statistic"], table["pvalue"]))
    return order[~np.isnan(table["pvalue"][order])]


@dataclass(frozen=True, repr=False, eq=False)
class ScreenReport(Paged):
    """A verdict on each outcome. Print it, or see `to_frame`, `plot` and `to_dict`.

    Attributes:
        null: each outcome's hypothesis, in words.
        alpha: the false discovery rate.
        n_obs: the rows of an outcome that lacks none.
        notes: warnings and remarks on the whole screen. Those on one outcome are in its row.
    """

    null: str
    alpha: float
    n_obs: int
    notes: tuple[str, ...]
    _table: Table = field(repr=False)
    _strongest: tuple[Callable[[], Report], ...] = field(repr=False)

    @property
    def verdict(self) -> str:
        """The conclusion, in one sentence."""
        tested, rejected = np.count_nonzero(~np.isnan(self._table["pvalue"])), self._table["rejected"].sum()
        rate = f"{100 * self.alpha:g}%"
        return f"Rejected for {rejected:,} of {tested:,} outcomes, at a false discovery rate of {rate}."

    def _page(self) -> Page:
        facts = [("null", self.null), ("verdict", self.verdict)]
        if shown := np.sum(self._table["reverse_qvalue"] < self.alpha):
            facts.append(("reverse test", f"Evidence for the strict shape in {shown:,}, at the same rate."))
        facts += [("observations", f"{self.n_obs:,}"), *(("note", note) for note in self.notes)]
        rows = strongest_first(self._table)[:_LISTED]
        listed = {
            name: self._table[name][rows]
            for name in ("outcome", "pvalue", "qvalue", "low", "high", "distance", "n_obs")
        }
        return Page(facts, [("Strongest evidence against the null", rows_of_text(listed))])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each outcome, in their order."""
        import pandas as pd

        return pd.DataFrame(self._table).infer_objects()

    def to_dict(self) -> dict[str, Any]:
        """Everything, in plain Python types, as in `Report.to_dict`."""
        names = [
            own if isinstance(own, str | int | float) else str(own) for own in self._table["outcome"].tolist()
        ]
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return plain_values(
            public | {"verdict": self.verdict, "tables": {"outcomes": self._table | {"outcome": names}}}
        )

    def plot(self, *, count: int = 8, constrained: bool = False, log_x: bool = False) -> "Figure":
        """The data and the fit of the `count` outcomes with the smallest p-values; 24 at most. See
        `Report.plot` for the rest."""
        from kshape.studies._report.plots import draw_strongest

        if not self._strongest:
            raise ValueError("no outcome could be tested, so there is nothing to plot")
        reports = [make() for make in self._strongest[: checked_count("count", count, 1, MOST_PLOTTED)]]
        adjusted = self._table["qvalue"][strongest_first(self._table)]
        titled = []
        for own, scene in zip(
            adjusted,
            (report._scene(constrained=constrained, log_x=log_x) for report in reports),
            strict=False,
        ):
            curve = scene.tables["curve"]
            marked = curve | {"violation": curve["violation"] & (own < self.alpha)}
            titled.append((f"q = {own:.2g}", scene._replace(tables={"curve": marked})))
        return draw_strongest(f"Null: {self.null}\n{self.verdict}", titled)
