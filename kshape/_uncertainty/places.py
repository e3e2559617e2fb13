"""Waves in space: the smoothest eigenvectors of an exponential correlation (Müller and Watson's SCPC)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.arrays import coded_labels, totals
from kshape._uncertainty.spectra import REACHES, Waves

_EARTH = 6371.0  # its radius in km
_FEWEST_PLACES = 6


class Map(NamedTuple):
    """Rows in patches of neighbours, so that no matrix grows with their number."""

    patch: Int[np.ndarray, " rows"]
    sizes: Float[np.ndarray, " patches"]
    distance: Float[np.ndarray, "patches patches"]  # in km. On the diagonal, that between two of its rows


def _points(degrees: Float[np.ndarray, "rows 2"]) -> Float[np.ndarray, "3 rows"]:
    """Distances through the globe are all but those on it, and keep a correlation positive definite."""
    latitude, longitude = np.radians(degrees.T)
    return _EARTH * np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def _patches(points: Float[np.ndarray, "3 rows"]) -> Int[np.ndarray, " rows"]:
    """Each is halved again and again, across its longest extent. Rows at one place stay together."""
    patch, rows = np.zeros(points.shape[1], int), np.arange(points.shape[1])
    for _ in range(constants.PATCHES.bit_length() - 1):
        sizes = np.bincount(patch)
        offsets = points - (totals(points, patch, len(sizes)) / sizes)[:, patch]
        along = points[totals(offsets**2, patch, len(sizes)).argmax(0)[patch], rows]
        median = along[np.lexsort((along, patch))[sizes.cumsum() - (sizes + 1) // 2]][patch]
        below, above = (np.bincount(patch, side) for side in (along < median, along > median))
        upper = (along > median) | ((along == median) & (above <= below)[patch])
        patch = coded_labels(2 * patch + upper)[1]
    return patch


def make_map(degrees: Float[np.ndarray, "rows 2"], counts: Float[np.ndarray, " rows"]) -> Map:
    points = _points(degrees)
    patch = _patches(points)
    sizes = np.bincount(patch, counts)
    if len(sizes) < _FEWEST_PLACES:
        raise ValueError(f"coordinates needs {_FEWEST_PLACES} distinct places or more, and has {len(sizes)}")
    centres = np.stack([np.bincount(patch, counts * own) / sizes for own in points])
    scatter = np.bincount(patch, counts * ((points - centres[:, patch]) ** 2).sum(0)) / sizes
    between = ((centres[:, :, None] - centres[:, None]) ** 2).sum(0)
    return Map(patch, sizes, np.sqrt(between + scatter[:, None] + scatter))


def default_radius(places: Map) -> float:
    """The one at which two rows of different patches have a set mean correlation."""
    apart = np.triu_indices(len(places.sizes), 1)
    distance, pairs = places.distance[apart], np.outer(places.sizes, places.sizes)[apart]
    pairs, edges = np.histogram(np.log(distance), 200, weights=pairs / pairs.sum())
    distance = np.exp((edges[1:] + edges[:-1]) / 2)
    radii = distance[-1] * np.geomspace(1e-5, 1, 100)
    correlations = np.exp2(-distance / radii[:, None]) @ pairs
    return float(np.exp(np.interp(constants.MEAN_CORRELATION, correlations, np.log(radii))))


def waves_in_space(places: Map, radius: float) -> Waves:
    _, sizes, distance = places
    root, count = (
        np.sqrt(sizes),
        int(min(constants.WAVES, len(sizes), sizes.sum() // constants.ROWS_PER_CELL)),
    )
    correlations = root[:, None] * np.exp2(-distance / (REACHES[:, None, None] * radius)) * root
    constant = root / np.linalg.norm(root)
    at_limit, along = correlations[REACHES == 1][0], np.outer(constant, constant)
    at_limit = at_limit - np.outer(constant, constant @ at_limit)
    at_limit = at_limit - np.outer(at_limit @ constant, constant)
    # The constant is given the largest eigenvalue, so that it comes first.
    vectors = np.linalg.eigh(at_limit + 2 * sizes.sum() * along)[1][:, : -count - 1 : -1].copy()
    spectra = (correlations @ vectors * vectors).sum(1).clip(min=0.0)
    return Waves(sizes, vectors.T / root, spectra / spectra.max(1, keepdims=True))
