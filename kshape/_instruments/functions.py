"""The functions of the instruments with which the noise must be uncorrelated, from coarse to fine."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import weighted_gram
from kshape._base.linalg import whitening
from kshape._fitting import rank_polynomials

DEGREES = (1, 2, 3, 5, 8, 12)  # of the nested sets
_MOST_FUNCTIONS, _UNITS_PER_FUNCTION = 40, 8
_ALWAYS = 3  # functions, however few the units


class Functions(NamedTuple):
    """Functions of the instruments. They are orthonormal, and the first is the constant."""

    values: Float[np.ndarray, "functions rows"]
    sizes: Int[np.ndarray, " sets"]  # of each set, without the constant
    degree: Int[np.ndarray, " sets"]


def _additions(numeric: Sequence[np.ndarray], dummies: Sequence[np.ndarray], most: int) -> Iterator[list]:
    """What each set adds to the one before. The first comes whatever its size."""
    top = max(own for own in DEGREES if own == 1 or own * len(numeric) <= most)
    each = [np.asarray(rank_polynomials(own, top)) for own in numeric]
    firsts = [own[0] for own in each]
    yield [*firsts, *dummies]
    for low, high in pairwise(DEGREES[: DEGREES.index(top) + 1]):
        products = [one * other for one, other in combinations(firsts, 2)] if high == 2 else []
        yield [term for own in each for term in own[low:high]] + products


def instrument_functions(
    numeric: Sequence[Float[np.ndarray, " rows"]],
    dummies: Sequence[Float[np.ndarray, " rows"]],
    mass: Float[np.ndarray, " rows"],
    units: int,
    partialled: Callable[[np.ndarray], np.ndarray],
) -> Functions:
    """`partialled` takes the controls out of columns. A function that they or the earlier ones explain is
    dropped."""
    most, share = max(min(_MOST_FUNCTIONS, units // _UNITS_PER_FUNCTION), _ALWAYS), mass / mass.sum()
    additions = list(_additions(numeric, dummies, most))
    terms = np.array([term for own in additions for term in own], float)
    terms /= np.sqrt(terms**2 @ share).clip(min=1e-150)[:, None]
    terms = np.vstack([np.ones(len(mass)), partialled(terms)])
    gram = weighted_gram(terms.T, share)
    root = np.asarray(whitening(gram + 1e-11 * np.eye(len(gram))))
    kept = (root @ gram * root).sum(1) > 0.99
    sizes, first = np.unique(kept.cumsum()[np.cumsum(list(map(len, additions)))] - 1, return_index=True)
    usable = (sizes > 0) & ((sizes <= most) | (first == 0))
    count = 1 + sizes[usable].max(initial=0)
    return Functions(root[kept][:count] @ terms, sizes[usable], np.take(DEGREES, first[usable]))
