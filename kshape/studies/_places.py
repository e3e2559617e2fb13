"""The joint test of the discount factor over places: a grid of returns in each state."""

from typing import Any, NamedTuple

import numpy as np

from kshape import _checks as checks
from kshape._errors import GridWarning
from kshape._null import Constraint
from kshape.studies import _inputs as inputs
from kshape.studies._contrasts import cell_windows, local_polynomials
from kshape.studies._discount import Discount
from kshape.studies._evidence import Estimates, Outcome, pooled_test, printed_test, stacked
from kshape.studies._inputs import Notes, Question

_GRID_POINTS = 32
_TAIL = 0.005
_QUARTILE_CENTRES = (0.125, 0.375, 0.625, 0.875)
_MAX_STATES = 20
_WINDOW_CELLS = 16
# Returns say little about M, so much of the power lies in the window that spans the whole range.
_WHOLE_RANGE_SHARE = 0.4
# M itself is estimated through the sample covariance, which is poor in the tails, so they weigh less still.
_CONCENTRATION = 1.75


class Place(NamedTuple):
    state: float | None
    grid: np.ndarray  # of returns, increasing
    law: tuple[
        np.ndarray, np.ndarray
    ]  # near that state: a lattice of returns, and the risk-neutral CDF on it

    @property
    def mass(self) -> np.ndarray:
        """The probability that each grid point stands for. It stays positive beyond the strikes."""
        edges = np.concatenate([self.grid[:1], (self.grid[1:] + self.grid[:-1]) / 2, self.grid[-1:]])
        mass = np.diff(np.interp(edges, *self.law))
        return mass + 1e-4 * mass.mean() + 1e-12


def _window_slacks(
    discount: Discount, place: Place, constraint: Constraint, bound: float
) -> tuple[Estimates, np.ndarray, np.ndarray]:
    """Averages of the signed derivative, with their prior and the grid points that each covers.

    Weighting by risk-neutral mass makes each average the payoff of least variance that has the right sign.
    """
    mass, windows = place.mass, cell_windows(_WINDOW_CELLS, constraint.order)
    length = np.sqrt(mass)  # between even steps in R and in probability
    position = (np.cumsum(length) - length / 2) / length.sum()
    weight = windows.weight[:, (position * _WINDOW_CELLS).astype(int)]
    prior = (1 - _WHOLE_RANGE_SHARE) * windows.prior + _WHOLE_RANGE_SHARE * windows.weight.all(
        1
    ) / windows.weight.all(1).sum()
    monotone = constraint.order == 1 and bound == 0
    mass = mass if monotone else (mass / mass.max()) ** _CONCENTRATION
    contrasts, precision = local_polynomials(place.grid - 1, mass, weight, constraint.order)
    if not precision.any():
        raise ValueError(
            f"testing {constraint.name!r} needs at least {constraint.order + 1} distinct grid points"
        )
    if constraint.order == 0:
        values = discount.derivative(place.grid, place.state, 0)
    elif monotone:
        values = discount.reciprocal(place.grid, place.state).slack(-1, 0.0)
    else:
        values = discount.unlevelled(place.grid, place.state)
    # Scaled to like variances, so that summing over states weights them alike.
    scale = constraint.sign / np.sqrt(np.where(precision > 0, precision, np.inf))
    averages = values.combined(scale[:, None] * contrasts)
    return (
        averages._replace(values=averages.values - scale * precision * bound),
        prior * (precision > 0),
        weight > 0,
    )


def _smallest(covered: np.ndarray) -> np.ndarray:
    """The points in those windows that hold no smaller one."""
    holds = np.all(covered[:, None] >= covered[None], axis=2)
    return covered[~np.any(holds & ~holds.T, axis=1)].any(0)


def joint_test(question: Question, discount: Discount, places: list[Place]) -> Outcome:
    """The test over all places, whose grids have one length. `flagged` is (shapes, places, points)."""
    pairs, count = list(zip(question.constraints, question.bounds, strict=True)), len(places)
    if question.method == "paper":
        slacks = [
            discount.derivative(p.grid, p.state, c.order).slack(c.sign, bound)
            for c, bound in pairs
            for p in places
        ]
        outcome = printed_test(question, discount.scores, stacked(slacks))
        return outcome._replace(flagged=outcome.flagged.reshape(len(pairs), count, -1))
    slacks, priors, covers = [], list[np.ndarray](), []
    for constraint, bound in pairs:
        own, prior, covered = zip(
            *(_window_slacks(discount, p, constraint, bound) for p in places), strict=True
        )
        slacks += own
        priors += prior
        covers.append(covered)
        if count > 1:  # the same window in all states together, with half of the prior
            slacks.append(Estimates(*(np.sum(part, axis=0) for part in zip(*own, strict=True))))
            priors.append(np.sum(prior, axis=0))
    outcome = pooled_test(question, discount.scores, stacked(slacks), np.concatenate(priors))
    flags = np.split(outcome.flagged, np.cumsum([len(prior) for prior in priors])[:-1])
    by_shape = [
        flags[start : start + len(flags) // len(pairs)]
        for start in range(0, len(flags), len(flags) // len(pairs))
    ]
    flagged = [
        [_smallest(covered[k][found[k] | found[-1]]) for k in range(count)]
        for covered, found in zip(covers, by_shape, strict=True)
    ]
    return outcome._replace(flagged=np.array(flagged))


def chosen_states(discount: Discount, given: Any) -> list[Any]:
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
    discount: Discount, states: list[Any], x_range: Any, grid: Any, notes: Notes
) -> list[Place]:
    """By default, the central 99% of the risk-neutral law near each state."""
    limits, places = inputs.checked_range("x_range", x_range), []
    if grid is not None and x_range is not None:
        raise ValueError("give x_range or grid, not both")
    moneyness = discount.chains.moneyness
    quoted = np.median(moneyness[:, 0]), np.median(np.nanmax(moneyness, axis=1))
    for state in states:
        lattice, mass = discount.law_near(state)
        law = lattice, np.cumsum(mass) - mass / 2
        if grid is not None:
            places.append(Place(state, np.sort(checks.as_grid(grid, 1)[:, 0]), law))
            continue
        central = np.interp([_TAIL, 1 - _TAIL], law[1], lattice)
        low, high = np.where(np.isinf(limits), central, limits)
        if not low < high:
            raise ValueError(
                f"x_range is empty: an open end defaults to {central[0]:.3g} or {central[1]:.3g}"
            )
        places.append(Place(state, np.linspace(low, high, _GRID_POINTS), law))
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
