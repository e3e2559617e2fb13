"""Tests of a fitted function's shape, on one grid or on many."""

from kshape._shapes.many_grids import random_grids, shape_test_grids
from kshape._shapes.one_grid import ShapeTest, shape_test

__all__ = ["ShapeTest", "random_grids", "shape_test", "shape_test_grids"]
