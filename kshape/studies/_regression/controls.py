"""A regression's controls: categories as dummies, and none that the others already explain."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._fitting import FixedEffects
from kshape.studies._shared.scope import Notes

MAX_DUMMIES = 100  # a category with more levels is absorbed, which gives the same fit without them
_FEW_WHOLE_NUMBERS = 12
_EXPLAINED = 1e-11


class Controls(NamedTuple):
    values: Float[np.ndarray, "rows controls"]
    names: list[str]


def require_variation_within(
    codes: Int[np.ndarray, " rows"], x: np.ndarray, names: list[str], control: str
) -> None:
    for name, column in zip(names, x.T, strict=True):
        some = np.empty(codes.max() + 1)
        some[codes] = column
        if np.array_equal(some[codes], column):
            raise ValueError(
                f"{name} never varies within a level of {control}, so its effect cannot be told from theirs"
            )


def as_dummies(name: str, codes: Int[np.ndarray, " rows"], labels: np.ndarray) -> Controls:
    """The first level is the base. With one level alone, its dummy is constant, and is dropped as such."""
    present = np.flatnonzero(np.bincount(codes))
    levels = present[1:] if len(present) > 1 else present
    return Controls(
        (codes[:, None] == levels).astype(float), [f"{name} = {labels[level]}" for level in levels]
    )


def as_line(name: str, values: Float[np.ndarray, " rows"], notes: Notes) -> Controls:
    head = values[:2000]
    if np.array_equal(head, head.round()) and 2 < len(np.unique(head)) <= _FEW_WHOLE_NUMBERS:
        notes.append(
            f"The control {name} enters as a straight line. If its numbers are labels, make it categorical."
        )
    return Controls(values[:, None], [name])


def independent_controls(
    controls: Controls, x: np.ndarray, mass: np.ndarray, effects: FixedEffects | None, notes: Notes
) -> np.ndarray | None:
    """Centred, and less those that the fit's trend, the fixed effects and earlier controls explain."""
    values = controls.values - np.average(controls.values, axis=0, weights=mass)
    varying = np.ptp(controls.values, axis=0) > 0
    trend = (x - x.mean(0)) / x.std(0)
    if x.shape[1] == 1:
        trend = np.hstack([trend, trend**2])
    columns = np.hstack([trend - np.average(trend, axis=0, weights=mass), values])
    columns /= np.sqrt(mass @ columns**2).clip(min=1e-150)
    within = columns if effects is None else effects.removed(columns)
    gram = (within * mass[:, None]).T @ within
    unabsorbed, kept = np.diag(gram)[trend.shape[1] :] > _EXPLAINED, np.zeros(len(gram), bool)
    for k in range(len(gram)):  # Gaussian elimination, passing over what is already explained
        kept[k] = gram[k, k] > _EXPLAINED and (k < trend.shape[1] or varying[k - trend.shape[1]])
        if kept[k]:
            gram -= np.outer(gram[k], gram[k] / gram[k, k])
    kept = kept[trend.shape[1] :]
    reasons = {
        "are constant": ~varying,
        "the fixed effects absorb": varying & ~unabsorbed,
        "are collinear with other controls, or with x or its square": varying & unabsorbed & ~kept,
    }
    for reason, dropped in reasons.items():
        if dropped.any():
            notes.append(
                f"Controls that {reason} were dropped: {', '.join(np.array(controls.names)[dropped])}."
            )
    return values[:, kept] if kept.any() else None
