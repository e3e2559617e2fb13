"""The shape of the discount factor that option prices imply."""

from kshape.studies._sdf.study import sdf

__all__ = ["sdf"]
