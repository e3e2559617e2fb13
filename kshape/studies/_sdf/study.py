"""The shape of the stochastic discount factor that option prices imply."""

from typing import Any

import numpy as np

from kshape._base.arrays import Numbers
from kshape._base.limits import MAX_GRID_POINTS, MAX_GRIDS, checked_count
from kshape._testing import Shape
from kshape.kernels._algebra import KernelLike
from kshape.options import chains as clean_chains
from kshape.options._calendar import last_trading_day
from kshape.options._chains import Chains
from kshape.studies._report import Answers, Picture, Report, Tables, bounded_shapes, make_report, together
from kshape.studies._sdf.backtest import backtest_tables, can_backtest
from kshape.studies._sdf.discount import estimate
from kshape.studies._sdf.grids import on_random_grids
from kshape.studies._sdf.joint import Joint, joint_test
from kshape.studies._sdf.places import chosen_places, chosen_states
from kshape.studies._sdf.prediction import ByState
from kshape.studies._sdf.tables import by_state, curves_at, filter_table, turns_by_state
from kshape.studies._shared import inputs
from kshape.studies._shared.progress import hide_progress, now
from kshape.studies._shared.scope import Inquiry, open_inquiry, study_scope

_MIN_DATES = 20


def _require_enough(chains: Chains, state_values: object) -> None:
    dates, needed = len(chains.date), _MIN_DATES * (1 if chains.state is None else 2)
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


def _report(
    inquiry: Inquiry,
    predictor: ByState,
    joint: Joint,
    name: str,
    further_tables: Tables,
) -> Report:
    discount, places = predictor.discount, predictor.places
    question, chains, grid = inquiry.question, discount.chains, places[0].grid
    if not can_backtest(chains):
        inquiry.notes.append("There are too few dates for an out-of-sample portfolio.")
    days = (last_trading_day(chains.expiry, chains.date) - chains.date).astype(int)
    maturity = f"{days.min()} to {days.max()}" if days.min() < days.max() else f"{days.max()}"
    where = f"at each of {len(places)} value(s) of {name}"
    if chains.state is None:
        where = f"on [{grid[0]:.4g}, {grid[-1]:.4g}]"
    filters, line = filter_table(chains), np.repeat(np.arange(len(places)), len(grid))
    returns = tuple(chains.gross_return[discount.dates_near(place.state)] for place in places)
    turns = turns_by_state(question, discount, places, joint)
    return make_report(
        inquiry,
        joint.verdict,
        null=f"{question.describe('the discount factor', 'the gross return')} {where}",
        reverse_pvalue=lambda: max(curves_at(discount, place).reverse_pvalue(question) for place in places),
        n_obs=len(chains.date),
        n_dropped=int(filters["dates"].sum()),
        choices={"maturity": f"{maturity} days", **discount.choices, "grid": f"{len(grid)} points a state"},
        tables=lambda: {
            **by_state(question, discount, places, joint, name),
            **further_tables,
            "filters": filters,
        },
        picture=Picture("gross return", "discount factor", line, state_label=name, returns=returns),
        turning=together(turns) if turns else None,
        answers=Answers(None, predictor),
    )


@study_scope
def sdf(
    quotes: Any,
    shape: Shape,
    *,
    settlement: Any = None,
    maturity: Any = None,
    state: Any = None,
    state_values: Numbers | None = None,
    x_range: tuple[float | None, float | None] | None = None,
    bound: Numbers = 0.0,
    grids: int = 0,
    grid_points: int = 100,
    progress: bool = True,
    min_strikes: int = 4,
    time: Any = None,
    hac: bool | int | None = None,
    kernel: KernelLike | None = None,
    lam: float | None = None,
    rank: int | None = None,
    grid: Numbers | None = None,
    method: str = "windows",
    alpha: float = 0.05,
    draws: int | None = None,
    mc_error: float | None = None,
    seed: int = 0,
) -> Report:
    """Test the null that the discount factor M = 1 − h has `shape` in the return R = settlement/forward.

    See `options.chains` for `quotes`, `settlement`, `maturity`, `state`, `min_strikes` and `time`, and
    `regression` for the shared arguments. With a state, `pvalue` is that of the joint null over all
    `state_values`.

    Args:
        state_values: where to test; by default, the middle of each quartile of the state.
        x_range: (low, high) of R; by default, the central 99% of the risk-neutral law in each state.
        grids: also test decreasing, convex and concave on this many random grids of `grid_points` points in
            each state, with a `progress` bar. The paper uses 100. Its test is slow, so with
            method="paper" each grid has 200 draws unless you give `draws` or `mc_error`.
        hac: by default, on when holding periods overlap.
        kernel: a kernel on R, or on (R, the state's rank in [0, 1]).

    The report's tables are "states", "curve", "violations", "windows" and "filters"; "sharpe", "returns" and
    "portfolio" given 60 dates or so; and "acceptance" and "grids" with `grids`.
    """
    inquiry = open_inquiry(
        shape, seed, bound=bound, method=method, alpha=alpha, draws=draws, mc_error=mc_error
    )
    question = inquiry.question
    size = (
        checked_count("grids", grids, 0, MAX_GRIDS),
        checked_count("grid_points", grid_points, 3, MAX_GRID_POINTS),
    )
    if not progress:
        hide_progress()
    chains = clean_chains(
        quotes, settlement=settlement, maturity=maturity, state=state, min_strikes=min_strikes, time=time
    )
    inquiry.notes.extend(chains.notes)
    _require_enough(chains, state_values)
    now("fitting", 0.4)
    discount = estimate(chains, paper=question.printed, kernel=kernel, lam=lam, rank=rank, hac=hac)
    places = chosen_places(discount, chosen_states(discount, state_values), x_range, grid, inquiry.notes)
    if sum(len(place.grid) for place in places) * len(question.constraints) > MAX_GRID_POINTS:
        raise ValueError(f"grid points times states and shapes are limited to {MAX_GRID_POINTS:,}")
    now("testing", 0.9)
    joint = joint_test(question, discount, places)

    on_grids = {}
    if grids:
        few_draws = question.printed and draws is None and mc_error is None
        on_grids = on_random_grids(inquiry, discount, places, size, few_draws=few_draws, progress=progress)
    name = state if isinstance(state, str) else inputs.column_names(state, "state")[0]
    predictor = ByState(
        discount, places, bounded_shapes(question), (x_range, None if grid is None else places[0].grid)
    )
    record = backtest_tables(discount.chains, kernel, rank, places, predictor.bounded)
    return _report(inquiry, predictor, joint, name, {**on_grids, **record})
