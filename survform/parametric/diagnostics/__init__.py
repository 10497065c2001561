"""Checks and comparisons of parametric fits."""
