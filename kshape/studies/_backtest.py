"""The portfolio that h describes, held out of sample."""

from typing import Any

import jax
import numpy as np

from kshape._features import Basis
from kshape._rows import Block
from kshape.options import Chains
from kshape.options._implied import per_position
from kshape.options._spanning import quadrature_weights
from kshape.options._table import last_trading_day
from kshape.studies._curves import Table
from kshape.studies._discount import choose_design

_FIRST_DATES = 24  # fix the kernel, and give the first fit
_WARM_UP = 24  # further dates, on which only the choice of λ learns
_LEAST_HELD = 12
_REFITS = 200
_SHRINKAGE = np.logspace(-3, 1, 9)  # λ, over the total variance of the features


def _feature_step(basis: Basis, carry: None, block: Block) -> tuple[None, jax.Array]:
    return None, basis.features(block.obs)


@jax.jit
def _positions(basis: Basis, block: Block, coef: jax.Array) -> list[jax.Array]:
    return [per_position(basis, term, coef[:, None]).ravel() for term in block.obs.terms]


def backtest(chains: Chains, kernel: Any, rank: int | None) -> dict[str, Table]:
    """On each date h, and its λ, come only from options that expired before it. Empty with few dates."""
    dates = len(chains.date)
    if dates < _FIRST_DATES + _WARM_UP + _LEAST_HELD or (
        chains.state is not None and np.ptp(chains.state[:_FIRST_DATES]) == 0
    ):
        return {}
    design = choose_design(chains, slice(_FIRST_DATES), kernel, rank, None)
    rows = design.rows(chains)
    features = rows.fold(_feature_step, design.basis, None)[1][:dates]
    trial, held, coef = np.full((dates, len(_SHRINKAGE)), np.nan), np.full(dates, np.nan), None
    step = -(-dates // _REFITS)
    for start in range(_FIRST_DATES, dates, step):
        settled, block = chains.expiry < chains.date[start], slice(start, start + step)
        if settled.sum() < _FIRST_DATES // 2:
            continue
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(features[settled].T, bias=True)))
        coefs = vectors @ (
            (features[settled].mean(0) @ vectors)[:, None] / (values[:, None] + values.sum() * _SHRINKAGE)
        )
        trial[block] = features[block] @ coefs
        record = trial[settled & ~np.isnan(trial[:, 0])]
        if len(record) >= _WARM_UP:
            coef = coefs[:, np.argmax(record.mean(0) - record.var(0) / 2)]
            held[block] = features[block] @ coef
    out = ~np.isnan(held)
    if out.sum() < _LEAST_HELD:
        return {}

    returns = {"portfolio": held[out], "underlying": chains.gross_return[out] - 1}
    trading_days = np.maximum(np.busday_count(chains.date, last_trading_day(chains.expiry, chains.date)), 1)[
        out
    ].mean()
    sharpe = np.array([series.mean() / series.std(ddof=1) for series in returns.values()]) * np.sqrt(
        252 / trading_days
    )
    (block_,) = rows.read()
    forward, options = jax.device_get(_positions(design.basis, Block(block_.obs[dates - 1]), coef))
    quoted, level = ~np.isnan(chains.moneyness[-1]), chains.forward[-1]
    moneyness = np.append(1.0, chains.moneyness[-1, quoted])
    return {
        "sharpe": {
            "strategy": np.array(list(returns)),
            "annual_sharpe": sharpe,
            "dates": np.full(2, out.sum()),
        },
        "returns": {"date": chains.date[out], **returns},
        "portfolio": {
            "date": np.full(len(moneyness), chains.date[-1]),
            "type": np.array(["forward", *np.where(moneyness[1:] > 1, "call", "put")]),
            "strike": moneyness * level,
            "moneyness": moneyness,
            "weight": np.append(forward, (options * quadrature_weights(chains.moneyness[-1:])[0])[quoted]),
        },
    }
