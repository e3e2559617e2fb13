"""The covariances on which the cone solver is tested and timed."""

from functools import partial

import numpy as np


def _rotated(spectrum: np.ndarray) -> np.ndarray:
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((len(spectrum),) * 2))[0]
    return rotation * spectrum @ rotation.T


def decaying(n: int = 100) -> np.ndarray:
    """Eigenvalues 1/j."""
    return _rotated(1 / np.arange(1, n + 1))


def spiked(n: int = 100) -> np.ndarray:
    """Eigenvalues 20, 10 and 5, over a bulk evenly spaced from 1.5 to 0.5."""
    return _rotated(np.append([20, 10, 5], np.linspace(1.5, 0.5, n - 3)))


def kernel(ridge: float, n: int = 100) -> np.ndarray:
    """The correlation of the slope of a Gaussian process, with lengthscale 0.3, on [−0.9, 0.9]."""
    grid = np.linspace(-0.9, 0.9, n)
    squared = (np.subtract.outer(grid, grid) / 0.3) ** 2
    return (1 - squared) * np.exp(-squared / 2) + ridge * np.eye(n)


COVARIANCES = {
    "decaying spectrum": decaying,
    "spiked spectrum": spiked,
    "kernel, ε = 1e-2": partial(kernel, 1e-2),
    "kernel, ε = 1e-8": partial(kernel, 1e-8),
}
