"""Distances to the positive orthant, and their chi-bar-squared law."""
