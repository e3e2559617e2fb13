"""The shape of the stochastic discount factor that option prices imply."""

from typing import Any

import numpy as np

from kshape._limits import MAX_GRID_POINTS, MAX_GRIDS, checked_count
from kshape._null import Shape, parse_shape
from kshape._simulation import make_plan
from kshape.options import chains as clean_chains
from kshape.options._table import last_trading_day
from kshape.studies import _inputs as inputs
from kshape.studies._backtest import backtest
from kshape.studies._curves import Table, curve_table, pointwise_violations, reverse_pvalue
from kshape.studies._discount import Discount, estimate
from kshape.studies._evidence import Outcome, curve
from kshape.studies._inputs import Notes, Question
from kshape.studies._places import Place, chosen_places, chosen_states, joint_test
from kshape.studies._report import Picture, Report, make_report

_MIN_DATES = 20
_PAPER_SHAPES = ("decreasing", "convex", "concave")
_PAPER_GRID_DRAWS = 200


def _joined(tables: list[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _on_random_grids(
    question: Question, discount: Discount, places: list[Place], count: int, points: int, progress: bool
) -> dict[str, Table]:
    """The paper's table: each of its three shapes, in each state, on the same random grids."""
    from tqdm import tqdm

    unit = np.sort(np.random.default_rng(question.seed).uniform(size=(count, points)), axis=1)
    summaries, details = [], []
    with tqdm(total=len(_PAPER_SHAPES) * len(places) * count, unit="grid", disable=not progress) as bar:
        for shape in _PAPER_SHAPES:
            asked = question._replace(constraints=parse_shape(shape), bounds=np.zeros(1))
            for place in places:
                outcomes, state = [], place.state
                for returns in place.grid[0] + unit * np.ptp(place.grid):
                    outcomes.append(joint_test(asked, discount, [place._replace(grid=returns)])[:3])
                    bar.update()
                statistic, pvalue, critical = np.array(outcomes).T
                labels = {"shape": shape} | ({} if state is None else {"state": state})
                accepted = np.nan if np.isnan(pvalue).any() else np.mean(pvalue >= question.alpha)
                row = {
                    "acceptance_rate": accepted,
                    "median_statistic": np.median(statistic),
                    "median_critical_value": np.median(critical),
                }
                summaries.append({name: np.array([value]) for name, value in (labels | row).items()})
                details.append(
                    {name: np.full(count, value) for name, value in labels.items()}
                    | {"statistic": statistic, "pvalue": pvalue, "critical_value": critical}
                )
    return {"acceptance": _joined(summaries), "grids": _joined(details)}


def _by_state(
    question: Question, discount: Discount, places: list[Place], joint: Outcome, name: str
) -> dict[str, Table]:
    rows, curves, violations = [], [], []
    for number, (state, grid, _) in enumerate(places):
        own = joint if len(places) == 1 else joint_test(question, discount, [places[number]])
        bands = {
            order: curve(question, discount.scores, discount.derivative(grid, state, order))
            for order in question.orders
        }
        line = np.zeros(len(grid), int)
        found = pointwise_violations(question, grid, line, joint.flagged[:, number])
        table = curve_table(question, grid, line, bands, found)
        row = {
            "low": grid[0],
            "high": grid[-1],
            "statistic": own.statistic,
            "critical_value": own.critical_value,
            "pvalue": own.pvalue,
        }
        row["reverse_pvalue"] = reverse_pvalue(question, bands)
        if state is not None:
            row, table = {"state": state} | row, {"state": np.full(len(grid), state)} | table
            found["where"] = np.full(len(found["low"]), f"{name} = {state:.4g}")
        rows.append({key: np.array([value]) for key, value in row.items()})
        curves.append(table)
        violations.append(found)
    return {"states": _joined(rows), "curve": _joined(curves), "violations": _joined(violations)}


@inputs.study_scope
def sdf(
    quotes: Any,
    shape: Shape,
    *,
    settlement: Any = None,
    maturity: Any = None,
    state: Any = None,
    state_values: Any = None,
    x_range: tuple[float | None, float | None] | None = None,
    bound: Any = 0.0,
    grids: int = 0,
    grid_points: int = 100,
    progress: bool = True,
    min_strikes: int = 4,
    hac: bool | int | None = None,
    kernel: Any = None,
    lam: float | None = None,
    rank: int | None = None,
    grid: Any = None,
    method: str = "windows",
    alpha: float = 0.05,
    draws: int | None = None,
    mc_error: float | None = None,
    seed: int = 0,
) -> Report:
    """Test the null that the discount factor M = 1 − h has `shape` in the return R = settlement/forward.

    See `options.chains` for `quotes`, `settlement`, `maturity`, `state` and `min_strikes`, and `regression`
    for the shared arguments. With a state, `pvalue` is that of the joint null over all `state_values`.

    Args:
        state_values: where to test; by default, the middle of each quartile of the state.
        x_range: (low, high) of R; by default, the central 99% of the risk-neutral law in each state.
        grids: also test decreasing, convex and concave on this many random grids of `grid_points` points in
            each state, with a `progress` bar. The paper uses 100. Its test is slow, so with
            method="paper" each grid has 200 draws unless you give `draws` or `mc_error`.
        hac: by default, on when holding periods overlap.
        kernel: a kernel on R, or on (R, the state's rank in [0, 1]).

    The report's tables are "states", "curve", "violations" and "filters"; "sharpe", "returns" and
    "portfolio" given 60 dates or so; and "acceptance" and "grids" with `grids`.
    """
    question, notes = inputs.make_question(shape, bound, method, alpha, draws, mc_error, seed), Notes()
    grids, grid_points = (
        checked_count("grids", grids, 0, MAX_GRIDS),
        checked_count("grid_points", grid_points, 3, MAX_GRID_POINTS),
    )
    chains = clean_chains(
        quotes, settlement=settlement, maturity=maturity, state=state, min_strikes=min_strikes
    )
    notes += chains.notes
    dates, needed = len(chains.date), _MIN_DATES * (1 if state is None else 2)
    if dates < needed:
        lost = "; ".join(f"{reason}: {count}" for reason, (_, count) in chains.removed.items() if count)
        raise ValueError(
            f"the test needs at least {needed} settled dates, and has {dates}"
            + f". Dates removed: {lost}" * bool(lost)
        )
    if chains.state is None and state_values is not None:
        raise ValueError("state_values needs a state")
    if chains.state is not None and np.ptp(chains.state) == 0:
        raise ValueError("the state is constant, so there is nothing to condition on")
    discount = estimate(chains, paper=method == "paper", kernel=kernel, lam=lam, rank=rank, hac=hac)
    places = chosen_places(discount, chosen_states(discount, state_values), x_range, grid, notes)
    if sum(len(place.grid) for place in places) * len(question.constraints) > MAX_GRID_POINTS:
        raise ValueError(f"grid points times states and shapes are limited to {MAX_GRID_POINTS:,}")
    outcome = joint_test(question, discount, places)

    name = state if isinstance(state, str) else inputs.column_names(state, "state")[0]
    tables = _by_state(question, discount, places, outcome, name)
    if grids:
        if method == "paper" and draws is None and mc_error is None:
            question = question._replace(plan=make_plan(_PAPER_GRID_DRAWS))
        tables |= _on_random_grids(question, discount, places, grids, grid_points, progress)
    tables |= backtest(discount.chains, kernel, rank)
    if "sharpe" not in tables:
        notes.append("There are too few dates for an out-of-sample portfolio.")
    counts = np.array(list(chains.removed.values()), dtype=int).reshape(-1, 2)
    tables["filters"] = {
        "reason": np.array(list(chains.removed), dtype=str),
        "quotes": counts[:, 0],
        "dates": counts[:, 1],
    }
    days = (last_trading_day(chains.expiry, chains.date) - chains.date).astype(int)
    where = (
        f"on [{places[0].grid[0]:.4g}, {places[0].grid[-1]:.4g}]"
        if state is None
        else f"at each of {len(places)} value(s) of {name}"
    )
    return make_report(
        question,
        outcome,
        null=f"{question.describe('the discount factor', 'the gross return')} {where}",
        reverse_pvalue=float(tables["states"]["reverse_pvalue"].max()),
        n_obs=dates,
        n_dropped=int(counts[:, 1].sum()),
        choices={
            "maturity": f"{days.min()} to " * int(days.min() < days.max()) + f"{days.max()} days",
            **discount.choices,
            "grid": f"{len(places[0].grid)} points a state",
        },
        notes=notes,
        tables=tables,
        picture=Picture(
            "gross return",
            "discount factor",
            np.repeat(np.arange(len(places)), len(places[0].grid)),
            None,
            False,
            name,
        ),
    )
