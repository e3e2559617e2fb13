"""The shape of a regression curve."""

from kshape.studies._regression.study import regression

__all__ = ["regression"]
