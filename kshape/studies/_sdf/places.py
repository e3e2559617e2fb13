"""Where the discount factor is tested: a grid of returns in each state."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base import checks
from kshape._base.errors import GridWarning
from kshape.studies._sdf.discount import Discount
from kshape.studies._shared import inputs
from kshape.studies._shared.scope import Notes

_GRID_POINTS = 32
_TAIL = 0.005
_QUARTILE_CENTRES = (0.125, 0.375, 0.625, 0.875)
_MAX_STATES = 20


class Place(NamedTuple):
    state: float | None
    grid: Float[np.ndarray, "... n"]  # of returns, increasing; or a stack of such grids
    lattice: Float[np.ndarray, " nodes"]
    cdf: Float[np.ndarray, " nodes"]  # risk-neutral, near that state

    @property
    def label(self) -> dict[str, object]:
        """The columns that name it in a table."""
        return {} if self.state is None else {"state": self.state}

    @property
    def mass(self) -> np.ndarray:
        """The probability that each grid point stands for. It stays positive beyond the strikes."""
        repeated = np.concatenate([self.grid[..., :1], self.grid, self.grid[..., -1:]], -1)
        edges = (repeated[..., 1:] + repeated[..., :-1]) / 2
        mass = np.diff(np.interp(edges, self.lattice, self.cdf))
        return mass + 1e-4 * mass.mean(-1, keepdims=True) + 1e-12


def chosen_states(discount: Discount, given: Any) -> list[float | None]:
    observed = discount.chains.state
    if observed is None:
        return [None]
    if given is None:
        return list(np.unique(np.quantile(observed, _QUARTILE_CENTRES, method="nearest")))
    states = np.atleast_1d(checks.finite_numpy("state_values", given))
    if states.ndim > 1 or not 0 < len(states) <= _MAX_STATES:
        raise ValueError(f"state_values must hold 1 to {_MAX_STATES} numbers")
    if states.min() < observed.min() or states.max() > observed.max():
        raise ValueError(f"state_values must lie within the data, {observed.min():g} to {observed.max():g}")
    return list(states)


def chosen_places(
    discount: Discount,
    states: list[float | None],
    x_range: tuple[float | None, float | None] | None,
    grid: Any,
    notes: Notes,
) -> list[Place]:
    """By default, the central 99% of the risk-neutral law near each state."""
    limits, places = inputs.checked_range("x_range", x_range), []
    if grid is not None and x_range is not None:
        raise ValueError("give x_range or grid, not both")
    moneyness = discount.chains.moneyness
    quoted = np.median(moneyness[:, 0]), np.median(np.nanmax(moneyness, axis=1))
    for state in states:
        lattice, cdf = discount.law.pooled_cdf(discount.dates_near(state))
        if grid is not None:
            places.append(Place(state, np.sort(checks.as_grid(grid, 1)[:, 0]), lattice, cdf))
            continue
        central = np.interp([_TAIL, 1 - _TAIL], cdf, lattice)
        low, high = np.where(np.isinf(limits), central, limits)
        if not low < high:
            raise ValueError(
                f"x_range is empty: an open end defaults to {central[0]:.3g} or {central[1]:.3g}"
            )
        places.append(Place(state, np.linspace(low, high, _GRID_POINTS), lattice, cdf))
    low, high = min(place.grid[0] for place in places), max(place.grid[-1] for place in places)
    if high < np.nanmin(moneyness) or low > np.nanmax(moneyness):
        raise ValueError(
            f"the range {low:g} to {high:g} is outside the strikes: give gross returns, such as (0.9, 1.1)"
        )
    if (grid is not None or x_range is not None) and (low < quoted[0] or high > quoted[1]):
        notes.warn(
            f"The grid reaches outside the strikes of most dates, {quoted[0]:.3g} to {quoted[1]:.3g}.",
            GridWarning,
        )
    returns = discount.chains.gross_return
    if (inside := np.sum((returns >= low) & (returns <= high))) < 5:
        notes.warn(f"The data are sparse: only {inside} return(s) fell in the tested range.", GridWarning)
    return places
