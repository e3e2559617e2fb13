"""The features of h, and each date's quotes as an observation of it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kshape._base.arrays import MultiIndex
from kshape._base.limits import MAX_RANK, checked_count
from kshape._fitting import TOLERANCE, Basis, Block, Observations, Streamed, build_basis, values_at
from kshape.kernels._algebra import KernelLike, describe_kernel, recorded
from kshape.kernels._families import Gaussian
from kshape.options._chains import Chains
from kshape.options._implied import implied_deviation
from kshape.options._spanning import spanning

_LENGTHSCALE_IN_DEVIATIONS = 2.0
_STATE_LENGTHSCALE = 0.7  # in ranks, which span [0, 1]
_DATES_PER_CHUNK = 64


class Design(NamedTuple):
    """Features of h, chosen from some dates alone."""

    basis: Basis
    states: np.ndarray | None  # on those dates, sorted
    label: str

    def rank_of(self, state: Any) -> Any:
        """The kernel sees the state through its rank, which tames the long tail of a volatility index."""
        if self.states is None:
            return None
        distinct, first, counts = np.unique(self.states, return_index=True, return_counts=True)
        return np.interp(state, distinct, (first + counts / 2) / len(self.states))

    def points(self, returns: np.ndarray, state: float | None, order: int) -> tuple[np.ndarray, MultiIndex]:
        """The kernel's arguments at these returns in one state, and the index of a derivative in R."""
        column = returns.reshape(-1, 1)
        if state is None:
            return column, (order,)
        return np.column_stack([column, np.full(len(column), self.rank_of(state))]), (order, 0)

    def observations(self, chains: Chains) -> Observations:
        return spanning(chains.moneyness, chains.price, chains.gross_return, state=self.rank_of(chains.state))

    def rows(self, chains: Chains) -> Streamed:
        obs = self.observations(chains)
        return Streamed(lambda: [Block(obs)], len(obs), _DATES_PER_CHUNK)


def widened(chains: Chains) -> Chains:
    """Strikes padded to a multiple of 16, so that similar panels share compiled code."""
    pad = partial(np.pad, pad_width=[(0, 0), (0, -chains.price.shape[1] % 16)], constant_values=np.nan)
    return chains._replace(moneyness=pad(chains.moneyness), price=pad(chains.price))


def choose_design(
    chains: Chains, dates: slice, kernel: KernelLike | None, rank: int | None, trend: int | None
) -> Design:
    moneyness = chains.moneyness[dates]
    deviation = np.median(implied_deviation(moneyness, chains.price[dates]))
    lengthscale = _LENGTHSCALE_IN_DEVIATIONS * float(deviation)
    ends = max(np.nanmin(moneyness), 1 - 10 * deviation), min(np.nanmax(moneyness), 1 + 8 * deviation)
    candidates, default = np.linspace(*ends, 96)[:, None], Gaussian(lengthscale)
    label = f"Gaussian, lengthscale {lengthscale:.3g} in R"
    if chains.state is not None:
        candidates = np.stack(np.meshgrid(candidates, np.linspace(0, 1, 9)), axis=-1).reshape(-1, 2)
        default = Gaussian([lengthscale, _STATE_LENGTHSCALE])
        label += f", times Gaussian, {_STATE_LENGTHSCALE} in the state's rank"
    if rank is None:
        rank = 24 if chains.state is None else 64
    rank = checked_count("rank", rank, 1, MAX_RANK)
    used = default if kernel is None else recorded(kernel, candidates.shape[1])
    basis = build_basis(used, values_at(candidates), rank=rank, tol=TOLERANCE, trend=trend, n_controls=0)
    return Design(
        basis,
        None if chains.state is None else np.sort(chains.state[dates]),
        label if kernel is None else describe_kernel(kernel),
    )
