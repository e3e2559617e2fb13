"""Kernels. Each is a pytree, called on one pair of points: `k(x, y) -> scalar`.

Combine them with `+`, `*` and `.on(coordinates)`:

>>> smooth_then_rough = Gaussian(lengthscale=0.3).on(0) * Matern(nu=0.5).on(1)

Wherever kshape takes a kernel it also takes a plain function of two vectors of length d.
"""

# To the other layers, this one also offers `_gram` (derivative blocks), `_parameters`, and the names without
# an underscore in `_algebra` and `_families`. It knows nothing of data.
from kshape.kernels._algebra import Kernel
from kshape.kernels._families import Gaussian, InverseMultiquadric, Matern, Polynomial

__all__ = ["Gaussian", "InverseMultiquadric", "Kernel", "Matern", "Polynomial"]
