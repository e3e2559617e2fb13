"""Is this unknown function positive, monotone or convex? Kernel shape tests in JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kshape import kernels, options, studies, tables, tuning
    from kshape._bands import confidence_band
    from kshape._cone.wald import WaldTest, chibar_weights, wald_statistic, wald_test
    from kshape._errors import ConvergenceWarning, GridWarning, KshapeWarning, Status, TuningWarning
    from kshape._estimators import Fit, fit_least_squares, fit_mean_variance, predict
    from kshape._functionals import Observations, functional
    from kshape._gram import gram
    from kshape._sandwich import covariance, deviation_bound
    from kshape._shapes import ShapeTest, random_grids, shape_test, shape_test_grids

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "GridWarning",
    "KshapeWarning",
    "Observations",
    "ShapeTest",
    "Status",
    "TuningWarning",
    "WaldTest",
    "chibar_weights",
    "confidence_band",
    "covariance",
    "deviation_bound",
    "fit_least_squares",
    "fit_mean_variance",
    "functional",
    "gram",
    "kernels",
    "options",
    "predict",
    "random_grids",
    "shape_test",
    "shape_test_grids",
    "studies",
    "tables",
    "tuning",
    "wald_statistic",
    "wald_test",
]

# Names load on first use, so that `kshape --help` need not import JAX.
_HOMES = {
    "_bands": ["confidence_band"],
    "_cone.wald": ["WaldTest", "chibar_weights", "wald_statistic", "wald_test"],
    "_errors": ["ConvergenceWarning", "GridWarning", "KshapeWarning", "Status", "TuningWarning"],
    "_estimators": ["Fit", "fit_least_squares", "fit_mean_variance", "predict"],
    "_functionals": ["Observations", "functional"],
    "_gram": ["gram"],
    "_sandwich": ["covariance", "deviation_bound"],
    "_shapes": ["ShapeTest", "random_grids", "shape_test", "shape_test_grids"],
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'kshape' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    value = (
        _import_module(f"kshape.{name}") if home is None else getattr(_import_module(f"kshape.{home}"), name)
    )
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return list(__all__)
