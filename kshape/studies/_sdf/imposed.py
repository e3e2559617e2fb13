"""The shape of the discount factor, as inequalities on the coefficients of a portfolio."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import MultiIndex, padded, to_host
from kshape._base.compiling import program
from kshape._base.linalg import least_distance
from kshape._fitting import Basis, evaluations
from kshape._obeying import Bounded
from kshape.studies._sdf.design import Design
from kshape.studies._sdf.places import Place

_LEEWAY = 1e-7  # smooth features can meet an equality on a fine grid only to within rounding


@program("order", small=True)
def _features(basis: Basis, points: np.ndarray, order: MultiIndex) -> np.ndarray:
    return basis.features(evaluations(points, order))  # type: ignore[return-value]


def _of_minus_h(design: Design, place: Place, order: int) -> Float[np.ndarray, "n m"]:
    points, index = design.points(place.grid, place.state, order)
    values = -to_host(_features(design.basis, padded(points, 64, edge=True), index))[: len(points)]
    return values - np.average(values, 0, place.mass) * (order == 0)


class Imposed(NamedTuple):
    """The shape's constraints on the grid of each place."""

    bounded: Bounded
    derivatives: dict[int, Float[np.ndarray, "places n m"]]  # of M, by order. Its level is less its mean

    def _inequalities(self, mean_payoff: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self.bounded[0][0]
        if first.turns:  # where the free fit turns
            slopes, turns = self.derivatives[1], (first.sign * self.derivatives[0] @ free).argmax(1)
            rows = (first.sign * np.sign(turns[:, None] - np.arange(slopes.shape[1])))[..., None] * slopes
            return rows.reshape(-1, len(free)), np.zeros(rows[..., 0].size)
        blocks, limits = [], []
        for (_, order, sign), bound in self.bounded:
            blocks.append(
                sign * (self.derivatives[order].reshape(-1, len(free)) + mean_payoff * (order == 0))
            )
            limits.append(np.full(len(blocks[-1]), sign * (bound - (order == 0))))
        return np.vstack(blocks), np.concatenate(limits)

    def nearest(
        self, free: np.ndarray, root: Float[np.ndarray, "m m"], mean_payoff: np.ndarray
    ) -> np.ndarray:
        """The best coefficients that obey the shape, given the `free` ones and the root of the inverse
        curvature."""
        rows, limits = self._inequalities(mean_payoff, free)
        shortfall = limits - rows @ free
        return free + root @ least_distance(rows @ root, shortfall - _LEEWAY * np.abs(shortfall).max())


def imposed_on(design: Design, places: list[Place], bounded: Bounded) -> Imposed:
    orders = {0, *(own.order for own, _ in bounded)}
    return Imposed(
        bounded, {order: np.stack([_of_minus_h(design, own, order) for own in places]) for order in orders}
    )
