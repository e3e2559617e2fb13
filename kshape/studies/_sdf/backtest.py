"""The portfolio that h describes, held out of sample."""

from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from kshape._base.arrays import Array, to_host
from kshape._base.compiling import program
from kshape._fitting import Basis, Block
from kshape._obeying import Bounded
from kshape.kernels._algebra import KernelLike
from kshape.options._calendar import trading_days
from kshape.options._chains import Chains
from kshape.options._implied import per_position
from kshape.options._spanning import quadrature_weights
from kshape.studies._report import Table, Tables
from kshape.studies._sdf.design import Design, choose_design
from kshape.studies._sdf.imposed import Imposed, imposed_on
from kshape.studies._sdf.places import Place

_FIRST_DATES = 24  # fix the kernel, and give the first fit
_WARM_UP = 24  # further dates, on which only the choice of λ learns
_LEAST_HELD = 12
_REFITS = 200
_SHRINKAGE = np.logspace(-3, 1, 9)  # λ, over the total variance of the features


def _feature_step(basis: Basis, carry: None, block: Block) -> tuple[None, jax.Array]:
    return None, basis.features(block.obs)


@program()
def _positions(basis: Basis, block: Block, coef: Array) -> list[jax.Array]:
    return [per_position(basis, term, coef[:, None]).ravel() for term in block.obs.terms]


class _Refit(NamedTuple):
    settled: Bool[np.ndarray, " dates"]  # those that it learns from
    dates: slice  # those that it is held on
    warm: bool  # whether enough earlier refits have settled to choose λ


def _schedule(chains: Chains) -> list[_Refit]:
    dates, refits = len(chains.date), []
    step, tried = -(-dates // _REFITS), np.zeros(dates, bool)
    for start in range(_FIRST_DATES, dates, step):
        settled = chains.expiry < chains.date[start]
        if settled.sum() >= _FIRST_DATES // 2:
            refits.append(_Refit(settled, slice(start, start + step), np.sum(settled & tried) >= _WARM_UP))
            tried[start : start + step] = True
    return refits


def can_backtest(chains: Chains) -> bool:
    if chains.state is not None and np.ptp(chains.state[:_FIRST_DATES]) == 0:
        return False
    return sum(len(chains.date[refit.dates]) for refit in _schedule(chains) if refit.warm) >= _LEAST_HELD


def _walk_forward(
    chains: Chains, features: Float[np.ndarray, "dates m"], imposed: Imposed
) -> tuple[Float[np.ndarray, "dates 2"], np.ndarray]:
    """The returns of the free and of the constrained portfolio, which are NaN until they are held, and the
    free one's last coefficients. Both have the same λ, so they differ by the shape alone."""
    trial, held = np.full((len(features), len(_SHRINKAGE)), np.nan), np.full((len(features), 2), np.nan)
    for refit in _schedule(chains):
        past = features[refit.settled]
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(past.T, bias=True)))
        curvature = values[:, None] + values.sum() * _SHRINKAGE
        coefs = vectors @ ((past.mean(0) @ vectors)[:, None] / curvature)
        trial[refit.dates] = features[refit.dates] @ coefs
        if refit.warm:
            record = trial[refit.settled & ~np.isnan(trial[:, 0])]
            best = np.argmax(record.mean(0) - record.var(0) / 2)
            coef, root = coefs[:, best], vectors / curvature[:, best] ** 0.5
            both = np.column_stack([coef, imposed.nearest(coef, root, past.mean(0))])
            held[refit.dates] = features[refit.dates] @ both
    return held, coef


def _last_holdings(chains: Chains, design: Design, coef: Float[np.ndarray, " m"]) -> Table:
    last = Block(design.observations(chains)[len(chains.date) - 1])
    forward, options = to_host(_positions(design.basis, last, coef))
    options = options * quadrature_weights(chains.moneyness[-1:])[0]
    quoted = ~np.isnan(chains.moneyness[-1])
    moneyness = np.append(1.0, chains.moneyness[-1, quoted])
    return {
        "date": np.full(len(moneyness), chains.date[-1]),
        "type": np.array(["forward", *np.where(moneyness[1:] > 1, "call", "put")]),
        "strike": moneyness * chains.forward[-1],
        "moneyness": moneyness,
        "weight": np.append(forward, options[quoted]),
    }


def _backtest(
    chains: Chains, kernel: KernelLike | None, rank: int | None, places: list[Place], bounded: Bounded
) -> dict[str, Table]:
    """On each date h, and its λ, come only from options that expired before it."""
    design = choose_design(chains, slice(_FIRST_DATES), kernel, rank, None)
    features = np.asarray(design.rows(chains).fold(_feature_step, design.basis, None).outputs)
    held, coef = _walk_forward(chains, features[: len(chains.date)], imposed_on(design, places, bounded))
    out = ~np.isnan(held[:, 0])
    returns = {
        "portfolio": held[out, 0],
        "underlying": chains.gross_return[out] - 1,
        "constrained": held[out, 1],
    }
    start, stop, days_in_year = trading_days(chains.date, chains.expiry)
    periods = days_in_year / (stop - start).clip(min=1)[out].mean()
    sharpe = np.sqrt(periods) * np.array([series.mean() / series.std(ddof=1) for series in returns.values()])
    return {
        "sharpe": {
            "strategy": np.array(list(returns)),
            "annual_sharpe": sharpe,
            "dates": np.full(len(returns), out.sum()),
        },
        "returns": {"date": chains.date[out], **returns},
        "portfolio": _last_holdings(chains, design, coef),
    }


def backtest_tables(
    chains: Chains, kernel: KernelLike | None, rank: int | None, places: list[Place], bounded: Bounded
) -> Tables:
    """The backtest runs when the first of them is read. With few dates there are none."""
    made = cache(partial(_backtest, chains, kernel, rank, places, bounded))
    names = ("sharpe", "returns", "portfolio") if can_backtest(chains) else ()
    return {name: partial(lambda own: made()[own], name) for name in names}
