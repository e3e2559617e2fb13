"""What a study returns."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kshape._base.errors import ConvergenceWarning
from kshape._base.limits import checked_count
from kshape._testing import Distance, Verdict
from kshape.studies._report.extent import Extent
from kshape.studies._report.lazy import LazyField, LazyTables, Tables
from kshape.studies._report.page import Page, Paged, cell_text, plain_values, rows_of_text
from kshape.studies._report.picture import Picture, Scene, Table
from kshape.studies._report.prediction import OneCurve, Predictor
from kshape.studies._report.turning import NO_TURN, Turning, TurningPoint, smooth_turning
from kshape.studies._shared.columns import Data
from kshape.studies._shared.scope import Inquiry, study_scope

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SUMMARISED = {
    "groups": "By group",
    "states": "By state",
    "acceptance": "On random grids",
    "sharpe": "Out of sample",
    "filters": "Removed",
}
_LISTED_VIOLATIONS = 6
_TECHNICAL = (
    "method",
    "grid",
    "merged",
    "kernel",
    "trend",
    "rank",
    "lam",
    "tuning",
    "edf",
    "seed",
)  # come last


class Answers(NamedTuple):
    """Beyond the test."""

    extent: Extent | None = None
    predictor: Predictor | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Report(Paged):
    """A verdict, with what it rests on. Print it, or see `plot`, `to_frame` and `to_dict`.

    Attributes:
        null, alternative: the hypotheses, in words.
        statistic, pvalue, critical_value, mc_error: as in `kshape.wald_test`.
        rejected: whether the p-value is below `alpha`.
        converged: whether the simulation of the p-value met its targets.
        reverse_pvalue: of the null that the shape fails to hold strictly at some grid point. A small value is
            evidence for the strict shape, which a large `pvalue` is not. For a shape that turns, it is
            evidence that the curve really does. NaN for "linear" and "constant", which no sample can show.
        turning_point: for a shape that turns, `(estimate, low, high)` with coverage 1 − alpha; else None.
        smooth_turning_point: the same, if the curve is smooth where it turns. That interval is far narrower.
            Where the data show a kink, it is `turning_point`, and a note says so. NaN if the shape is
            rejected.
        distance: `(estimate, low, high)`, in y's units: the least d such that moving the curve's local
            averages by at most d gives the shape. None for the discount factor, and with `instruments` or
            `jointly`.
        parallel_pvalue: with `by`, of the null that the groups' curves are the same up to a shift; else None.
        n_obs, n_dropped: rows or dates used, and left out.
        choices: the kernel, λ, grid and covariance that were used.
        notes: warnings and remarks.
    """

    null: str
    alternative: str
    statistic: float
    pvalue: float
    critical_value: float
    mc_error: float
    alpha: float
    rejected: bool
    converged: bool
    reverse_pvalue: float  # lazy, see below
    n_obs: int
    n_dropped: int
    choices: dict[str, Any]
    notes: tuple[str, ...]
    _tables: Mapping[str, Table] = field(repr=False)
    _picture: Picture = field(repr=False)
    _limits: tuple[tuple[int, float], ...] = field(repr=False)  # the order and the bound of each shape
    turning_point: TurningPoint | None = None
    parallel_pvalue: float | None = None
    _turn: str = field(default="", repr=False)  # "a U" or "an inverted U"
    _groups: tuple[tuple[str, "Report"], ...] = field(default=(), repr=False)
    _answers: Answers = field(default=Answers(), repr=False)  # lazy
    smooth_turning_point: TurningPoint | None = None

    def __getstate__(self) -> dict[str, object]:
        state = {name: getattr(self, name) for name in vars(self)}
        try:
            pickle.dumps(self._answers.predictor)
        except (pickle.PicklingError, AttributeError, TypeError):  # a kernel that is a local function
            state["_answers"] = self._answers._replace(predictor=None)
        return state

    @property
    def distance(self) -> Distance | None:
        """How far the curve is from the shape, with its limits. It is None for a test that has none."""
        return None if self._answers.extent is None else self._answers.extent.distance

    @property
    def verdict(self) -> str:
        """The conclusion, in whole sentences."""
        extent = None if np.isnan(self.pvalue) else self._answers.extent
        return self._decision() if extent is None else f"{self._decision()} {extent.words}"

    def _decision(self) -> str:
        level = f"{100 * self.alpha:g}%"
        if np.isnan(self.pvalue):
            return "No verdict: the p-value could not be computed."
        if self._turn:
            return self._verdict_on_turn(level)
        if self.rejected:
            return f"Rejected at the {level} level."
        if self.reverse_pvalue < self.alpha:
            return f"Not rejected at the {level} level. The reverse test finds evidence for the strict shape."
        return f"Not rejected at the {level} level. That alone is no evidence that the shape holds."

    def _verdict_on_turn(self, level: str) -> str:
        turns = self.reverse_pvalue < self.alpha
        if self.rejected:
            more = " The curve does turn that way, but more than once." * turns
            return f"Evidence against {self._turn}: rejected at the {level} level.{more}"
        if turns:
            return f"Evidence of {self._turn} at the {level} level: the curve really turns."
        return (
            f"Too little to tell: at the {level} level, {self._turn} is neither rejected nor shown to turn."
        )

    def _with_interval(self, numbers: tuple[float, float, float], text: Callable[[float], str]) -> str:
        estimate, low, high = map(text, numbers)
        return f"{estimate}, {100 * (1 - self.alpha):g}% interval [{low}, {high}]"

    def _further_tests(self) -> list[tuple[str, str]]:
        """What concerns a curve that has the shape is left out once the shape is rejected."""
        facts, place = [], self._picture.axis.text
        if self.distance is not None and not np.isnan(self.distance.estimate):
            facts.append(("distance", self._with_interval(self.distance, "{:.3g}".format)))
        if not np.isnan(self.reverse_pvalue) and (self._turn or not self.rejected):
            facts.append(("reverse p-value", _probability(self.reverse_pvalue)))
        if self.turning_point is not None and not self.rejected:
            facts.append(("turning point", self._with_interval(self.turning_point, place)))
            if (smooth := self.smooth_turning_point) not in (None, self.turning_point):
                facts.append(
                    ("smooth turn", f"{self._with_interval(smooth, place)}, if the curve has no kink there")
                )
        if self.parallel_pvalue is not None:
            facts.append(
                (
                    "parallel p-value",
                    f"{_probability(self.parallel_pvalue)}, of one curve up to a shift",
                )
            )
        return facts

    def _failing_places(self) -> list[str]:
        found, places = self._tables["violations"], []
        for row, shape in enumerate(found["shape"]):
            where = f" ({found['where'][row]})" if "where" in found else ""
            places.append(
                f"{shape} on {self._picture.axis.interval(found['low'][row], found['high'][row])}{where}"
            )
        if len(places) > _LISTED_VIOLATIONS:
            places[_LISTED_VIOLATIONS:] = [f"{len(places) - _LISTED_VIOLATIONS} more"]
        return places

    def _facts(self) -> list[tuple[str, str]]:
        places = self._failing_places()
        choices = sorted(self.choices.items(), key=lambda item: item[0] in _TECHNICAL)
        return [
            ("verdict", self.verdict),
            ("null", self.null),
            ("alternative", self.alternative),
            ("p-value", f"{_probability(self.pvalue)} (Monte Carlo error {self.mc_error:.1g})"),
            *([("fails", "; ".join(places))] if places else []),
            *self._further_tests(),
            *(("note", note) for note in self.notes),
            ("observations", f"{self.n_obs:,}"),
            ("statistic", f"{self.statistic:.4g} (critical value {self.critical_value:.4g})"),
            *((name, cell_text(value)) for name, value in choices),
        ]

    def _page(self) -> Page:
        tables = ((title, self._tables.get(name)) for name, title in _SUMMARISED.items())
        return Page(self._facts(), [(title, rows_of_text(table)) for title, table in tables if table])

    to_html = Paged.to_html  # so that it is listed as its own

    def to_frame(self, table: str | None = None) -> "pd.DataFrame":
        """One of the report's tables. The default is "curve"; or "groups" with `by`, "surface" with
        `jointly`, and "states" for the discount factor."""
        import pandas as pd

        if table is not None and table not in self._tables:
            raise ValueError(f"this report has no table {table!r}; it has {', '.join(self._tables)}")
        return pd.DataFrame(self._tables[table or next(iter(self._tables))])

    def to_dict(self) -> dict[str, Any]:
        """Everything, in plain Python types. NaN becomes None, and infinities the strings "Infinity" and
        "-Infinity", so the result is valid JSON."""
        public = {name: getattr(self, name) for name in vars(self) if not name.startswith("_")}
        return plain_values(
            {**public, "distance": self.distance, "verdict": self.verdict, "tables": dict(self._tables)}
        )

    def _curve(self, group: object = None, state: float | None = None) -> OneCurve:
        if self._groups or group is not None:
            groups = dict(self._groups)
            if str(group) not in groups:
                raise ValueError(
                    f"give group=, as one of {', '.join(groups)}" if groups else "this test had no groups"
                )
            return groups[str(group)]._curve(state=state)
        if self._answers.predictor is None:
            raise ValueError("this report's kernel could not be pickled, so its copy cannot predict")
        return self._answers.predictor.curve(state)

    @study_scope
    def predict(
        self,
        x: Data,
        order: int = 0,
        constrained: bool = False,
        *,
        group: object = None,
        state: float | None = None,
    ) -> np.ndarray:
        """The curve at `x`, or its derivative of `order` 1 or 2. Outside the data's range it warns.

        It is on the scale of `to_frame("curve")`, and at average controls and fixed effects.

        Args:
            x: (n,), or (n, d) for several regressors. Dates and ordered categories are taken as in the study.
            constrained: the curve then has the shape at every x of the tested range, and is smoothed for
                prediction. It has that shape even if the test rejected it.
            group, state: which curve, with `by`, and for a discount factor that depends on a state.
        """
        curve = self._curve(group, state)
        points, order = curve.points(x), checked_count("order", order, 0, 2)
        curve.warn_outside(points, constrained=constrained)
        return curve.at(points, order, constrained=constrained)

    def plot(self, kind: str = "curve", *, constrained: bool = False, log_x: bool = False) -> "Figure":
        """The data, the fit and each tested derivative, with bands and the violations marked.

        With `kind="evidence"`, every window by its place and width, coloured by its evidence. For the
        discount factor, `kind` may also be "ecdf" or "portfolio". `constrained` adds the curve that obeys the
        shape. `log_x` gives x a logarithmic axis, which has a place for zero too.
        """
        from kshape.studies._report.plots import draw

        return draw(self._scene(constrained=constrained, log_x=log_x), kind)

    @study_scope
    def _shaped(self, x: np.ndarray, order: int, state: float | None) -> np.ndarray:
        return self._curve(state=state).at(x[:, None], order, constrained=True)

    def _scene(self, *, constrained: bool = False, log_x: bool = False) -> Scene:
        title = f"Null: {self.null}\n{'rejected' if self.rejected else 'not rejected'}, p = {self.pvalue:.2g}"
        if self._turn:
            title += f"; that it turns, p = {self.reverse_pvalue:.2g}"
        groups = tuple((name, own._scene(constrained=constrained, log_x=log_x)) for name, own in self._groups)
        if self._picture.surface is not None and (constrained or log_x):
            raise ValueError("a surface is plotted without constrained or log_x")
        turn, shaped = None if self.rejected else self.turning_point, self._shaped if constrained else None
        return Scene(
            self._tables, self._picture, title, self.alpha, self._limits, turn, groups, shaped, log_x
        )


for _name in ("reverse_pvalue", "_answers"):
    setattr(Report, _name, LazyField(_name))


def _probability(value: float) -> str:
    return "< 1e-10" if value < 1e-10 else f"{value:.3g}"


def make_report(
    inquiry: Inquiry,
    verdict: Verdict,
    *,
    null: str,
    reverse_pvalue: Callable[[], float],
    n_obs: int,
    n_dropped: int,
    choices: dict[str, Any],
    tables: Callable[[], Tables],
    picture: Picture,
    turning: Turning | None = None,
    answers: Answers | Callable[[], Answers],
) -> Report:
    question, notes = inquiry.question, inquiry.notes
    rejected, smooth = bool(verdict.pvalue < question.alpha), None
    if turning is not None:
        answers = answers() if callable(answers) else answers
        assert answers.predictor is not None
        smooth = NO_TURN if rejected else smooth_turning(question, turning, answers.predictor.pieces, notes)
    target = question.plan.target
    precise = target is None or verdict.mc_error <= target
    if question.printed:
        notes.append("The paper's printed test can reject true nulls far more often than its level.")
    elif not precise:
        notes.warn("The Monte Carlo error is above its target: allow more draws.", ConvergenceWarning)
    return Report(
        null=null,
        alternative="it fails somewhere in that range",
        statistic=float(verdict.statistic),
        pvalue=float(verdict.pvalue),
        critical_value=float(verdict.critical_value),
        mc_error=float(verdict.mc_error),
        alpha=float(question.alpha),
        rejected=rejected,
        converged=bool(verdict.converged and (precise or question.printed)),
        reverse_pvalue=reverse_pvalue if turning is None else turning.reverse_pvalue,  # type: ignore[arg-type]
        n_obs=n_obs,
        n_dropped=n_dropped,
        choices={"method": question.method, **choices, "seed": inquiry.seed},
        notes=tuple(notes),
        _tables=LazyTables(tables),
        _picture=picture,
        _limits=tuple((c.order, float(bound)) for c, bound in question.bounded),
        turning_point=None if turning is None else turning.point,
        _turn="" if turning is None else "a U" if question.constraints[0].sign < 0 else "an inverted U",
        _answers=answers,  # type: ignore[arg-type]
        smooth_turning_point=smooth,
    )
