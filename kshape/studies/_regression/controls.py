"""A regression's controls: categories as dummies, and none that the others already explain."""

import numpy as np
from jaxtyping import Bool, Float

from kshape._base.arrays import Array, weighted_gram
from kshape._fitting import FixedEffects
from kshape.studies._regression.arguments import Labels, Numeric
from kshape.studies._shared.scope import Notes

MAX_DUMMIES = 100  # a category with more levels is absorbed, which gives the same fit without them
_FEW_WHOLE_NUMBERS = 12
_EXPLAINED = 1e-11


def as_dummies(category: Labels, regressors: list[Numeric]) -> list[Numeric]:
    """The first level is the base. With one level alone, its dummy is constant, and is dropped as such."""
    control, codes, labels = category
    for name, column in regressors:
        some = np.empty(codes.max() + 1)
        some[codes] = column
        if np.array_equal(some[codes], column):
            raise ValueError(
                f"{name} never varies within a level of {control}, so its effect cannot be told from theirs"
            )
    present = np.flatnonzero(np.bincount(codes))
    levels = present[1:] if len(present) > 1 else present
    return [Numeric(f"{control} = {labels[level]}", codes == level) for level in levels]


def note_possible_labels(name: str, values: Float[np.ndarray, " rows"], notes: Notes) -> None:
    head = values[:2000]
    if np.array_equal(head, head.round()) and 2 < len(np.unique(head)) <= _FEW_WHOLE_NUMBERS:
        notes.append(
            f"The control {name} enters as a straight line. If its numbers are labels, make it categorical."
        )


def _unexplained(gram: Float[Array, "n n"], usable: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Gaussian elimination, passing over the columns that earlier ones explain."""
    kept = np.zeros(len(gram), bool)
    for k in np.flatnonzero(usable):
        kept[k] = gram[k, k] > _EXPLAINED
        if kept[k]:
            gram = gram - np.outer(gram[k], gram[k] / gram[k, k])
    return kept


def independent_controls(
    controls: list[Numeric], x: np.ndarray, mass: np.ndarray, effects: FixedEffects | None, notes: Notes
) -> np.ndarray | None:
    """Centred, and less those that the fit's trend, the fixed effects and earlier controls explain."""
    trend = [(column - column.mean()) / column.std() for column in x.T]
    if len(trend) == 1:
        trend.append(trend[0] ** 2)
    names, given = zip(*controls, strict=True)
    columns = np.array([*trend, *given], float).T  # each is contiguous, so sums down it are fast
    varying = np.ptp(columns, axis=0) > 0
    columns -= mass @ columns / mass.sum()
    whole = weighted_gram(columns, mass)
    sizes = np.sqrt(np.diag(whole)).clip(min=1e-150)
    within = whole if effects is None else weighted_gram(effects.removed(columns), mass)
    gram = within / np.outer(sizes, sizes)
    unabsorbed, kept = np.diag(gram) > _EXPLAINED, _unexplained(gram, varying)
    values, varying, unabsorbed, kept = (
        own[..., len(trend) :] for own in (columns, varying, unabsorbed, kept)
    )
    reasons = {
        "are constant": ~varying,
        "the fixed effects absorb": varying & ~unabsorbed,
        "are collinear with other controls, or with x or its square": varying & unabsorbed & ~kept,
    }
    for reason, dropped in reasons.items():
        if dropped.any():
            notes.append(f"Controls that {reason} were dropped: {', '.join(np.array(names)[dropped])}.")
    if not kept.any():
        return None
    return values if kept.all() else values[:, kept]
