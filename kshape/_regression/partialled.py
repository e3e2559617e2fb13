"""The cells' means at average controls, whose effects are estimated within cells."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import (
    Array,
    array_module,
    quotient,
    root_or_zero,
    stacked_map,
    totals,
    weighted_gram,
)
from kshape._base.linalg import in_turn, whitening
from kshape._uncertainty import LEAST_KEPT, Layout

_RIDGE = 1e-12  # on controls of unit variance: one with less variance within cells is determined by x


class Slopes(NamedTuple):
    """Lines in x within cells. Neighbouring cells form a segment, and share a slope."""

    offset: Float[Array, " rows"]  # x less its cell's mean, in the standard unit
    segment: Int[Array, " rows"]
    spread: Float[Array, " segments"]  # the weighted sum of the squared offsets

    def fitted(self, mass: Array, values: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
        slopes = quotient(totals(mass * self.offset * values, self.segment, len(self.spread)), self.spread)
        return slopes.take(self.segment, -1) * self.offset


class Split(NamedTuple):
    means: Float[Array, "... cells"]
    adjusted: Float[Array, "... rows"]  # the outcome at average controls and fixed effects
    effects: Float[Array, "... rows"] | float


class Partialled:
    """An `Estimator`. Row i's coefficients are its mass times (its cell's dummy/cell mass − basis_i·shift).

    `basis` holds the controls, made orthogonal to the dummies and the slopes, and orthonormal. `shift` holds
    the cells' means of the controls in that basis, and `hidden` those of the combinations that x determines.
    """

    def __init__(self, layout: Layout, slopes: Slopes, controls: Float[Array, "controls rows"]) -> None:
        self.layout, self.controls, self.adjusted = layout, controls, len(controls) > 0
        self.levels: list[Array] = []
        xp, mass = array_module(layout.mass, controls), layout.mass

        def sweep(control: Array) -> tuple[Array, Array]:
            means = layout.mean(control)
            in_cell = control - layout.of_rows(means)
            return means, in_cell - slopes.fitted(mass, in_cell)

        means, swept = stacked_map(sweep, controls) if self.adjusted else (layout.mean(controls), controls)
        gram, identity = weighted_gram(swept.T, mass), np.eye(len(controls))
        scale = quotient(1.0, root_or_zero(gram.diagonal() + means**2 @ layout.cell_mass))
        root = whitening(scale[:, None] * gram * scale + _RIDGE * identity)
        self.to_basis = root * scale
        self.basis, self.shift = self.to_basis @ swept, self.to_basis @ means
        self.hidden = _RIDGE * layout.size**0.5 * root.T @ self.shift
        weighted = self.shift * layout.cell_mass
        of_controls = weighted.T @ in_turn(xp.linalg.solve, identity + weighted @ self.shift.T, weighted)
        self.information = xp.diag(layout.cell_mass) - of_controls  # the inverse of the means' covariance

        # Leverages, as shares of what centring in the cell has left.
        weight = 1.0 if layout.weight is None else layout.weight
        per_unit = weight / (1 - weight / layout.of_rows(layout.cell_mass)).clip(min=1e-9)
        self.of_slopes = per_unit * slopes.offset**2 * quotient(1.0, slopes.spread)[slopes.segment]
        self.of_controls = per_unit * xp.einsum("cr,cr->r", self.basis, self.basis)

    def kept(self, clusters: Array | None = None) -> Float[Array, " rows"]:
        return (1 - self.of_controls - (self.of_slopes if clusters is None else 0.0)).clip(min=LEAST_KEPT)

    def _summed_basis(self, values: Array, group: Array, groups: int) -> Float[Array, "... groups controls"]:
        xp = array_module(values, self.basis)
        if not self.adjusted:
            return xp.zeros((*values.shape[:-1], groups, 0))
        return xp.moveaxis(stacked_map(lambda own: totals(values * own, group, groups), self.basis), 0, -1)

    def means(self, values: Float[Array, "... rows"]) -> Float[Array, "... cells"]:
        return self.layout.mean(values) - (self.layout.mass * values) @ self.basis.T @ self.shift

    def split(self, y: Float[Array, "... rows"]) -> Split:
        coef = (self.layout.mass * y) @ self.basis.T
        return Split(self.layout.mean(y) - coef @ self.shift, y - coef @ self.to_basis @ self.controls, 0.0)

    def parts(self, values: Array, group: Array, groups: int) -> Float[Array, "... groups cells"]:
        layout, weighted, cells = self.layout, self.layout.mass * values, len(self.layout.cell_mass)
        sums = totals(weighted, group * cells + layout.cell, groups * cells)
        own = quotient(sums.reshape(*values.shape[:-1], -1, cells), layout.cell_mass)
        return own - self._summed_basis(weighted, group, groups) @ self.shift

    def sandwich(self, variances: Float[Array, "... rows"]) -> Float[Array, "... cells cells"]:
        layout, cells, squares = self.layout, len(self.layout.cell_mass), self.layout.squared_mass * variances
        own = quotient(layout.total(squares), layout.cell_mass**2)[..., None] * np.eye(cells)
        in_cells = self._summed_basis(squares, layout.cell, cells)
        cross = quotient(in_cells, layout.cell_mass[:, None]) @ self.shift
        return own - cross - cross.mT + self.shift.T @ weighted_gram(self.basis.T, squares) @ self.shift
